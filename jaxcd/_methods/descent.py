"""Rules that minimize a quadratic model on the drawn blocks, with given or learned curvature."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import (
    PyTree,
    bounded_while,
    epsilon,
    huge,
    per_block,
    quotient,
    ratio,
    static,
    struct,
    tiny,
    u32,
)
from jaxcd._methods.block_method import follows_its_scheme
from jaxcd._methods.block_rule import BlockRule, DrawnBlocks
from jaxcd._methods.local_step import Move, Parts, WithinTotal, over_blocks
from jaxcd._methods.method import Method
from jaxcd._methods.traits import Descent, Traits
from jaxcd._model.flat import FlatProblem
from jaxcd._model.projection import rebalance
from jaxcd._model.table import Block

# In float32 the total is restored after this many updates a block, which hides the O(N) cost.
_UPDATES_PER_REBALANCE = 32
_FEWEST_UPDATES, _FEWEST_STEPS = 8192, 32  # in small problems a rebalancing has a fixed cost
_MARGIN = 1.1  # above the measured curvature, so that steps on a quadratic are never retried
_FASTEST_FALL = 0.25  # of a curvature in one step: a flat stretch may be followed by a bend
_IDLE_FALL = 0.9  # a block that did not move measures nothing, and is loosened until it does
_LONGEST_MOVE = 16  # in units of the drawn blocks' size
_SHORT_OF_ROOT = 0.95  # a retry aims just short of the line's minimum, so that it is accepted
_SHRINK_RANGE = (0.1, 0.9)  # of a retry, against a secant that is misled
_MAX_TRIES = 50


def descent_rule(
    flat: FlatProblem, minimize: Callable[..., Move], size: int | None = None
) -> BlockRule:
    """For steps on a pair, or on a stack of `size`. `minimize` is as in `local_step.py`."""
    kind = _LearnedCurvature if flat.lipschitz is None else _GivenCurvature
    return kind(minimize, size or 2, flat.constraint.has_slack, size is not None)


def descent_traits(method: Method, traits: Traits) -> Traits:
    if not follows_its_scheme(method):
        return traits
    return dataclasses.replace(traits, keeps_feasible=True, theorems=Descent())


class _Shared(NamedTuple):
    levels: Array | None
    retries: Array | None = None


@struct
class _GivenCurvature(BlockRule):
    minimize: Callable[..., Move]
    size: int = static()
    has_slack: bool = static()
    stacked: bool = static()  # whether the blocks come as one stack, and not as a pair

    @property
    def commutes(self) -> bool:
        return not self.has_slack

    def begin(self, flat: FlatProblem, x: Array) -> tuple[PyTree, PyTree]:
        return x, _Shared(flat.constraint.levels(x) if self.has_slack else None)

    def levels(self, shared: Any) -> Array | None:
        return shared.levels

    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: PyTree) -> Any:
        gradient = tuple(block.gradient(x) for block, x in zip(blocks, rows, strict=True))
        move = self.minimize(
            blocks, rows, gradient, tuple(b.lipschitz for b in blocks), shared.levels
        )
        return move.x, _Shared(move.levels)

    def searches(self, flat: FlatProblem) -> bool:
        bounded = bool(flat.limits) or flat.kinks is not None or (flat.has_rows and self.has_slack)
        return bounded and self.stacked

    def period(self, flat: FlatProblem) -> int | None:
        if flat.dtype != jnp.float32:
            return None  # in float64 the total drifts too little to matter
        updates = max(_UPDATES_PER_REBALANCE * flat.num_blocks, _FEWEST_UPDATES)
        return max(updates // self.size, _FEWEST_STEPS)

    def refresh(self, flat: FlatProblem, rows: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        return rebalance(flat, rows, shared.levels), shared


class _Learned(NamedTuple):
    x: Array
    gradient: Array
    curvature: Array


class _Attempt(NamedTuple):
    fraction: Array  # of the model's step, to try next
    point: Parts
    gradient: Parts
    taken: Array | None  # the fraction that led to the point, where there are levels to move too
    accepted: Any
    tries: Array


@struct
class _LearnedCurvature(_GivenCurvature):
    """Step with each block's last secant curvature, and shorten the step until f slopes down.

    If f still slopes down at the end of a step, by convexity it has not risen. Slopes stay
    accurate long after differences of values have drowned in rounding. The shared part counts
    the retries.
    """

    def searches(self, flat: FlatProblem) -> bool:
        return True

    def begin(self, flat: FlatProblem, x: Array) -> tuple[PyTree, PyTree]:
        gradient, curvature = flat.curvature_guess(x)
        shared = super().begin(flat, x)[1]._replace(retries=jnp.asarray(0, u32))
        return _Learned(x, _bounded(gradient), _MARGIN * curvature), shared

    def iterate(self, rows: PyTree, shared: PyTree) -> Array:
        return rows.x

    def repeats(self, shared: Any) -> Array:
        return shared.retries

    def refresh(self, flat: FlatProblem, rows: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        return rows._replace(x=rebalance(flat, rows.x, shared.levels)), shared

    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: PyTree) -> Any:
        x, gradient, curvature = (tuple(part) for part in zip(*rows, strict=True))
        trusted = _trusted(blocks, x, gradient, curvature, isinstance(self.minimize, WithinTotal))
        target, levels, slopes, paid = self.minimize(blocks, x, gradient, trusted, shared.levels)
        move = jax.tree.map(jnp.subtract, target, x)

        def slope(point: Parts, gradient: Parts, side: int) -> Array:
            """Along the move, just after a point (side 1) or just before it (-1)."""
            if blocks[0].kinks is not None:
                sides = (side * part for part in move)
                gradient = tuple(map(_with_penalty, blocks, point, gradient, sides))
            # Taking the price out first keeps the move's rounding error out of the slope.
            if slopes is not None:
                return (
                    _sum(jax.tree.map(lambda g, s, d: (g - s) * d, gradient, slopes, move)) + paid
                )
            spread, price = _minus_price(blocks, gradient, jax.tree.map(jnp.abs, move))
            along = _sum(jax.tree.map(jnp.multiply, spread, move))
            if levels is None:
                return along
            taken = over_blocks(
                blocks, (per_block(b.coefficient, d) * d for b, d in zip(blocks, move, strict=True))
            )
            return along + jnp.where(levels == shared.levels, 0, price * taken).sum()

        def attempt(last: _Attempt) -> _Attempt:
            fraction = last.fraction
            point = tuple(
                block.limits.clip(jnp.where(fraction == 1, end, start + fraction * (end - start)))
                for block, start, end in zip(blocks, x, target, strict=True)
            )
            found = tuple(_bounded(b.gradient(y)) for b, y in zip(blocks, point, strict=True))
            now = slope(point, found, -1)
            root = jnp.nan_to_num(quotient(_SHORT_OF_ROOT * before, before - now))
            shorter = fraction * jnp.clip(root, *_SHRINK_RANGE)
            return _Attempt(
                shorter,
                point,
                found,
                fraction if self.has_slack else None,
                now <= 0,
                last.tries + 1,
            )

        before = slope(x, gradient, 1)
        whole = jnp.ones_like(before)
        first = _Attempt(
            whole,
            x,
            gradient,
            whole if self.has_slack else None,
            jnp.asarray(False),
            jnp.zeros((), u32),
        )
        last = bounded_while(
            lambda last: ~last.accepted & (last.tries < _MAX_TRIES), attempt, first, _MAX_TRIES
        )
        # In an unbounded problem, stop short of overflow.
        moves = last.accepted & (_sum(jax.tree.map(jnp.abs, last.point)) < 4 * huge(before))
        learned = tuple(
            _learn(block, row, jnp.where(moves, y, row.x), jnp.where(moves, g, row.gradient))
            for block, row, y, g in zip(blocks, rows, last.point, last.gradient, strict=True)
        )
        if levels is not None and last.taken is not None:
            partly = shared.levels + jnp.where(moves, last.taken, 0) * (levels - shared.levels)
            levels = jnp.where(moves & (last.taken == 1), levels, partly)
        return learned, _Shared(levels, shared.retries + last.tries - 1)


def _with_penalty(block: Any, x: Array, gradient: Array, side: Array) -> Array:
    return gradient + jnp.where(side > 0, block.kinks.slope_above(x), block.kinks.slope_below(x))


def _learn(block: Block, row: _Learned, x: Array, gradient: Array) -> _Learned:
    def inner(a: Array, b: Array) -> Array:
        return (a * b).sum(-1) if a.ndim > row.curvature.ndim else a * b

    move, change = x - row.x, gradient - row.gradient
    length = inner(move, move)
    secant = quotient(inner(change, move), jnp.where(length > 0, length, 1))
    # A secant from an infinite slope says nothing. From just inside a limit that is merely huge.
    singular = inner(change, change) >= huge(x) ** 2 / 4
    if block.limits:
        on_limit = jnp.where(block.limits.room(row.x) == 0, row.gradient, 0)
        singular |= epsilon(x) * inner(on_limit, on_limit) > inner(gradient, gradient)
    decayed = row.curvature * jnp.where(length > 0, _FASTEST_FALL, _IDLE_FALL)
    curvature = jnp.maximum(_MARGIN * secant, decayed)
    return _Learned(x, gradient, jnp.where(singular | ~jnp.isfinite(curvature), decayed, curvature))


def _trusted(
    blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts, keeps_sum: bool
) -> Parts:
    """Curvatures raised enough that flat costs take a long step instead of an infinite one."""
    if blocks[0].kinks is not None:
        gradient = tuple(map(_with_penalty, blocks, x, gradient, jax.tree.map(jnp.ones_like, x)))
    spread = (
        _minus_price(blocks, gradient, jax.tree.map(jnp.ones_like, x))[0] if keeps_sum else gradient
    )
    reach = _LONGEST_MOVE * (_sum(jax.tree.map(jnp.abs, x)) + 1)
    floor = _sum(jax.tree.map(jnp.abs, spread)) / reach + tiny(reach) ** 0.5
    return tuple(jnp.maximum(part, floor) for part in curvature)


def _minus_price(blocks: DrawnBlocks, gradient: Parts, emphasis: Parts) -> tuple[Parts, Array]:
    """g_i - c_i λ for the λ that fits the gradients best, and that λ."""
    weights = [per_block(b.coefficient, g) for b, g in zip(blocks, gradient, strict=True)]
    price = ratio(
        over_blocks(
            blocks, (e * c * g for e, c, g in zip(emphasis, weights, gradient, strict=True))
        ),
        over_blocks(blocks, (e * c * c for e, c in zip(emphasis, weights, strict=True))),
    )
    return tuple(g - c * price for g, c in zip(gradient, weights, strict=True)), price


def _sum(parts: Parts) -> Any:
    return sum(part.sum() for part in parts)


def _bounded(gradient: Array) -> Array:
    return jnp.clip(gradient, -huge(gradient), huge(gradient))
