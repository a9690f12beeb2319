"""Pair steps that always take the pair that most violates the optimality conditions.

A block can give up some of the total, which saves its marginal cost g_i / c_i, or take some, which
costs that, unless a limit is in the way. At a kink the two differ. The best pair is the block that
saves most and the one that costs least. A tournament tree keeps both, so that a step, which
changes two leaves, takes O(log N) for each good.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import put, take
from jaxcd._arrays.loops import bounded_while
from jaxcd._arrays.reductions import per_block
from jaxcd._arrays.row_updates import Rows
from jaxcd._compat import control
from jaxcd._compat.settings import conventional
from jaxcd._execution.block_rule import BlockRule
from jaxcd._model.flat import FlatProblem
from jaxcd._model.kinks import Kinks
from jaxcd._model.limits import Limits
from jaxcd._model.table import Block, BlockTable
from jaxcd._trees import PyTree, struct, u32


class Tournament(NamedTuple):
    """Node 1 is the root, and node k has the children 2k and 2k + 1. Each column is a contest."""

    scores: Array
    winners: Array

    @classmethod
    def among(cls, scores: Array) -> "Tournament":
        count, size = len(scores), 1 << (len(scores) - 1).bit_length()
        blocks = jnp.minimum(jnp.arange(size, dtype=u32), count - 1)[:, None]
        scores = jnp.pad(scores, ((0, size - count), (0, 0)), constant_values=-jnp.inf)
        levels = [cls(scores, jnp.broadcast_to(blocks, scores.shape))]
        while len(levels[0].scores) > 1:
            halves = (cls(*(array[side::2] for array in levels[0])) for side in (0, 1))
            levels.insert(0, _match(*halves))
        return cls(*map(jnp.concatenate, zip(levels[0], *levels, strict=True)))

    def with_scores(self, block: Array, scores: Array) -> tuple["Tournament", "Tournament"]:
        """The tree, and apart from it its root: a read of that would have XLA copy the tree."""

        def climb(carry: Any, _: None) -> tuple[Any, None]:
            tree, node, best = carry
            # Each trip writes before it reads, which keeps the tree in place.
            tree = Tournament(
                *(put(array, node, row) for array, row in zip(tree, best, strict=True))
            )
            rival = Tournament(*(take(array, node ^ u32(1)) for array in tree))
            return (tree, node >> 1, _match(best, rival)), None

        size, own = len(self.scores) // 2, Tournament(scores, jnp.full(scores.shape, block, u32))
        leaf, depth = (self, block + u32(size), own), size.bit_length() - 1
        tree, _, root = control.scan(climb, leaf, length=depth)[0]
        return tree, root

    @property
    def first_root(self) -> "Tournament":
        return Tournament(self.scores[1], self.winners[1])


def _match(a: Tournament, b: Tournament) -> Tournament:
    first = (a.scores > b.scores) | ((a.scores == b.scores) & (a.winners < b.winners))
    return Tournament(jnp.where(first, a.scores, b.scores), jnp.where(first, a.winners, b.winners))


def _scores(
    x: Array, gradient: Array, weight: Any, limits: Limits, kinks: Kinks | None
) -> list[Array]:
    """What is gained for each unit given, for each unit taken, and with no weight by any move."""
    lower, upper = limits.box
    falling = gradient if kinks is None else gradient + kinks.slope_below(x)
    rising = -gradient if kinks is None else -gradient - kinks.slope_above(x)
    falling = jnp.where(x > lower, falling, -jnp.inf)
    rising = jnp.where(x < upper, rising, -jnp.inf)
    if weight is None:
        return [falling, rising]
    c = per_block(weight, x)
    sides = (
        jnp.where(c > 0, *both) / jnp.abs(c) for both in ((falling, rising), (rising, falling))
    )
    alone = jnp.where(c == 0, jnp.maximum(falling, rising), -jnp.inf)
    return [*(jnp.where(c == 0, -jnp.inf, side) for side in sides), alone]


@struct
class GreedyState:
    rule: BlockRule
    table: BlockTable
    rows: Rows
    shared: PyTree
    tree: Tournament
    root: Tournament
    heaviest: Array  # the block with the largest weight, which is the partner of one with none
    steps: Array
    phase: Array  # steps since the last refresh

    @classmethod
    def at(cls, rule: BlockRule, flat: FlatProblem, x: Array) -> "GreedyState":
        rows, shared = rule.begin(flat, x)
        zero = jnp.asarray(0, u32)
        weight = flat.constraint.weight
        heaviest = zero if weight is None else jnp.abs(weight).argmax().astype(u32)
        rows, tree = Rows.of(rows, (zero, zero + u32(1))), _tournament(flat, x)
        table = BlockTable.of(flat)
        return cls(rule, table, rows, shared, tree, tree.first_root, heaviest, zero, zero)

    @property
    @conventional
    def x(self) -> PyTree:
        return self.table.flat.layout.split(self.rule.iterate(self.rows.arrays, self.shared))

    @property
    def repeats(self) -> Array:
        """Each step takes the pair's gradients once more, for their new scores."""
        retries = self.rule.repeats(self.shared)
        return self.steps if retries is None else self.steps + retries

    @property
    def pair(self) -> tuple[Array, Array]:
        """The next one: the block that gives, and the block that takes."""
        flat, levels = self.table.flat, self.rule.levels(self.shared)
        scores, winners = (array.reshape(-1, flat.constraint.bounds[0].size) for array in self.root)
        gains = jnp.nan_to_num(scores[0] + scores[1], nan=-jnp.inf)
        if levels is not None:  # the slack can take the other side of a trade
            lower, upper = flat.constraint.bounds
            gains = jnp.maximum(gains, jnp.where(levels > lower, scores[0], -jnp.inf))
            gains = jnp.maximum(gains, jnp.where(levels < upper, scores[1], -jnp.inf))
        giver, taker = winners[:2, _best(gains)]
        if len(scores) > 2:
            alone = scores[2].max() > jnp.maximum(gains.max(), 0)
            giver = jnp.where(alone, winners[2, _best(scores[2])], giver)
            taker = jnp.where(alone, self.heaviest, taker)
        return giver, jnp.where(giver == taker, (giver == 0).astype(u32), taker)

    def stepped(self) -> "GreedyState":
        pair, tree = self.pair, self.tree
        blocks = tuple(Block(self.table, index, branch=True) for index in pair)
        rows, shared = self.rows.updated(
            pair, lambda rows: self.rule.update(blocks, rows, self.shared)
        )
        for block, row in zip(blocks, rows.pending, strict=True):
            x = self.rule.iterate(row, shared)
            scores = _scores(x, block.gradient(x), block.weight, block.limits, block.kinks)
            tree, root = tree.with_scores(block.index, jnp.stack(scores).ravel())
        steps, phase = self.steps + 1, self.phase + 1
        state = replace(
            self, rows=rows, shared=shared, tree=tree, root=root, steps=steps, phase=phase
        )
        if (period := self.rule.period(self.table.flat)) is None:
            return state
        return bounded_while(lambda state: state.phase == period, GreedyState._refreshed, state, 1)

    def _refreshed(self) -> "GreedyState":
        arrays, shared = self.rule.refresh(self.table.flat, self.rows.arrays, self.shared)
        tree = _tournament(self.table.flat, self.rule.iterate(arrays, shared))
        rows = Rows.of(arrays, self.rows.places)
        root, phase = tree.first_root, jnp.zeros_like(self.phase)
        return replace(self, rows=rows, shared=shared, tree=tree, root=root, phase=phase)


def _tournament(flat: FlatProblem, x: Array) -> Tournament:
    scores = _scores(x, flat.gradient(x), flat.constraint.weight, flat.limits, flat.kinks)
    return Tournament.among(jnp.stack(scores, 1).reshape(len(x), -1))


def _best(by_good: Array) -> Any:
    return by_good.argmax() if len(by_good) > 1 else 0
