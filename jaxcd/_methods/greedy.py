"""Pair steps that always take the pair that most violates the optimality conditions.

A block can give up some of the total, which saves its marginal cost g_i / c_i, or take some, which
costs that, unless a limit is in the way. At a kink the two differ. The best pair is the block that
saves most and the one that costs least. A tournament tree keeps both, so that a step, which
changes two leaves, takes O(log N) for each good.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import put, take
from jaxcd._arrays.reductions import per_block
from jaxcd._compat import control
from jaxcd._execution.block_rule import BlockRule, DrawnBlocks, Updated
from jaxcd._model.flat import FlatProblem
from jaxcd._model.kinks import Kinks
from jaxcd._model.limits import Limits
from jaxcd._model.table import gradients
from jaxcd._sampling.draws import Drawn
from jaxcd._sampling.ticks import Tick
from jaxcd._trees import PyTree, struct, u32


class Tournament(NamedTuple):
    """A tree of maxima, in which node 1 is the root and node k has the children 2k and 2k + 1.

    Each column is a contest.
    """

    scores: Array
    winners: Array

    @classmethod
    def among(cls, scores: Array) -> "Tournament":
        count = len(scores)
        size = 1 << (len(scores) - 1).bit_length()
        blocks = jnp.minimum(jnp.arange(size, dtype=u32), count - 1)[:, None]
        scores = jnp.pad(scores, ((0, size - count), (0, 0)), constant_values=-jnp.inf)
        levels = [cls(scores, jnp.broadcast_to(blocks, scores.shape))]
        while len(levels[0].scores) > 1:
            halves = (cls(*(array[side::2] for array in levels[0])) for side in (0, 1))
            levels.insert(0, _match(*halves))
        return cls(*map(jnp.concatenate, zip(levels[0], *levels, strict=True)))

    def with_scores(self, block: Array, scores: Array) -> tuple["Tournament", "Tournament"]:
        """Return the tree and, apart from it, its root, since a read would copy the tree."""

        def climb(carry: Any, _: None) -> tuple[Any, None]:
            tree, node, best = carry
            # Each trip writes before it reads, which keeps the tree in place.
            tree = Tournament(
                *(put(array, node, row) for array, row in zip(tree, best, strict=True))
            )
            rival = Tournament(*(take(array, node ^ u32(1)) for array in tree))
            return (tree, node >> 1, _match(best, rival)), None

        size = len(self.scores) // 2
        own = Tournament(scores, jnp.full(scores.shape, block, u32))
        leaf = (self, block + u32(size), own)
        depth = size.bit_length() - 1
        tree, _, root = control.scan(climb, leaf, length=depth)[0]
        return tree, root

    @property
    def first_root(self) -> "Tournament":
        return Tournament(self.scores[1], self.winners[1])


def _match(a: Tournament, b: Tournament) -> Tournament:
    first = (a.scores > b.scores) | ((a.scores == b.scores) & (a.winners < b.winners))
    return Tournament(jnp.where(first, a.scores, b.scores), jnp.where(first, a.winners, b.winners))


def _scores(
    x: Array, gradient: Array, weight: Array | None, limits: Limits, kinks: Kinks | None
) -> list[Array]:
    """Return the gain for each unit given, for each unit taken, and for a move with no weight."""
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


class _Shared(NamedTuple):
    inner: PyTree  # the shared part of the rule that takes the steps
    tree: Tournament
    root: Tournament
    heaviest: Array  # The block with the largest weight is the partner of any that has none.
    steps: Array


@struct
class Greedily(BlockRule):
    """Another rule, on greedy pairs."""

    inner: BlockRule

    @property
    def is_local(self) -> bool:
        return False

    @property
    def asks_for(self) -> tuple[str, ...]:
        return self.inner.asks_for

    def at(self, tick: Tick | None) -> "Greedily":
        return Greedily(self.inner.at(tick))

    def begin(self, flat: FlatProblem, x: Array) -> tuple[PyTree, _Shared]:
        rows, inner = self.inner.begin(flat, x)
        tree = _tournament(flat, x)
        zero = jnp.asarray(0, u32)
        weight = flat.constraint.weight
        heaviest = zero if weight is None else jnp.abs(weight).argmax().astype(u32)
        return rows, _Shared(inner, tree, tree.first_root, heaviest, zero)

    def choose(self, flat: FlatProblem, shared: _Shared, drawn: Drawn) -> Drawn:
        """Return the block that gives, and the block that takes."""
        scores, winners = (
            array.reshape(-1, flat.constraint.bounds[0].size) for array in shared.root
        )
        gains = jnp.nan_to_num(scores[0] + scores[1], nan=-jnp.inf)
        if (levels := self.inner.levels(shared.inner)) is not None:
            # The slack can take the other side of a trade.
            lower, upper = flat.constraint.bounds
            gains = jnp.maximum(gains, jnp.where(levels > lower, scores[0], -jnp.inf))
            gains = jnp.maximum(gains, jnp.where(levels < upper, scores[1], -jnp.inf))
        giver, taker = winners[:2, _best(gains)]
        if len(scores) > 2:
            alone = scores[2].max() > jnp.maximum(gains.max(), 0)
            giver = jnp.where(alone, winners[2, _best(scores[2])], giver)
            taker = jnp.where(alone, shared.heaviest, taker)
        return giver, jnp.where(giver == taker, (giver == 0).astype(u32), taker)

    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: _Shared) -> Updated:
        rows, inner = self.inner.update(blocks, rows, shared.inner)
        x = tuple(self.inner.iterate(row, inner) for row in rows)
        tree = shared.tree
        for block, own, gradient in zip(blocks, x, gradients(blocks, x), strict=True):
            scores = _scores(own, gradient, block.weight, block.limits, block.kinks)
            tree, root = tree.with_scores(block.index, jnp.stack(scores).ravel())
        return rows, shared._replace(inner=inner, tree=tree, root=root, steps=shared.steps + 1)

    def iterate(self, rows: PyTree, shared: _Shared) -> Array:
        return self.inner.iterate(rows, shared.inner)

    def memory(self, rows: PyTree, shared: _Shared) -> PyTree:
        return self.inner.memory(rows, shared.inner)

    def repeats(self, shared: _Shared) -> Array:
        """Each step takes the pair's gradients once more, for their new scores."""
        repeats = self.inner.repeats(shared.inner)
        return shared.steps if repeats is None else shared.steps + repeats

    def period(self, flat: FlatProblem) -> int | None:
        return self.inner.period(flat)

    def refresh(self, flat: FlatProblem, rows: PyTree, shared: _Shared) -> tuple[PyTree, PyTree]:
        rows, inner = self.inner.refresh(flat, rows, shared.inner)
        tree = _tournament(flat, self.inner.iterate(rows, inner))
        return rows, shared._replace(inner=inner, tree=tree, root=tree.first_root)


def _tournament(flat: FlatProblem, x: Array) -> Tournament:
    scores = _scores(x, flat.gradient(x), flat.constraint.weight, flat.limits, flat.kinks)
    return Tournament.among(jnp.stack(scores, 1).reshape(len(x), -1))


def _best(by_good: Array) -> Any:
    return by_good.argmax() if len(by_good) > 1 else 0
