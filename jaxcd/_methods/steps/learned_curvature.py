"""The same rule for problems that give no constants: it learns each block's curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import clip, epsilon, huge, quotient, ratio, tiny
from jaxcd._arrays.loops import bounded_while
from jaxcd._arrays.reductions import per_block
from jaxcd._execution.block_rule import BlockRule, DrawnBlocks, Updated
from jaxcd._methods.steps.given_curvature import GivenCurvature, Shared
from jaxcd._methods.steps.models import Move, Parts, QuadraticModel
from jaxcd._methods.steps.within_sum import WithinTotal, over_blocks
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, gradients
from jaxcd._solve.projection.feasible import rebalance
from jaxcd._trees import PyTree, select, struct, u32

# A model is this far above the measured curvature, so that steps on a quadratic are never retried.
CURVATURE_MARGIN = 1.1
_FASTEST_FALL = 0.25  # of a curvature in one step: a flat stretch may be followed by a bend
_UNMOVED_FALL = 0.9  # a block that did not move measures nothing, and is loosened until it does
_LONGEST_MOVE = 16  # in units of the drawn blocks' size
_SHORT_OF_ROOT = 0.95  # a retry aims just short of the line's minimum, so that it is accepted
_SHRINK_RANGE = (0.1, 0.9)  # of a retry, against a secant that is misled
_MAX_RETRIES = 49


class _Learned(NamedTuple):
    x: Array
    gradient: Array
    curvature: Array


class _Attempt(NamedTuple):
    fraction: Array  # of the model's step
    point: Parts
    gradient: Parts
    slope: Array  # of f along the step, just before the point
    retries: Array


@struct
class LearnedCurvature(GivenCurvature):
    """Step with each block's last secant curvature, and shorten the step until f slopes down.

    If f still slopes down at the end of a step, by convexity it has not risen. Slopes stay
    accurate long after differences of values have drowned in rounding.
    """

    def begin(self, flat: FlatProblem, x: Array) -> tuple[PyTree, PyTree]:
        gradient, curvature = flat.curvature_guess(x)
        shared = super().begin(flat, x)[1]._replace(retries=jnp.asarray(0, u32))
        return _Learned(x, _bounded(gradient), CURVATURE_MARGIN * curvature), shared

    def iterate(self, rows: PyTree, shared: PyTree) -> Array:
        return rows.x

    def repeats(self, shared: PyTree) -> Array:
        return shared.retries

    def refresh(self, flat: FlatProblem, rows: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        return rows._replace(x=rebalance(flat, rows.x, shared.levels)), shared

    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: PyTree) -> Updated:
        x, gradient, curvature = (tuple(part) for part in zip(*rows, strict=True))
        trusted = _trusted(blocks, x, gradient, curvature, isinstance(self.minimize, WithinTotal))
        models = tuple(map(QuadraticModel, blocks, x, gradient, trusted))
        line = _Line(blocks, x, self.minimize(models, shared.levels), shared.levels)

        def attempt(fraction: Array, point: Parts, retries: Array) -> _Attempt:
            found = tuple(map(_bounded, gradients(blocks, point)))
            return _Attempt(fraction, point, found, line.slope(point, found, side=-1), retries)

        def shorter(last: _Attempt) -> tuple[Array, Parts, Array]:
            before = line.slope(x, gradient, side=1)
            root = quotient(_SHORT_OF_ROOT * before, before - last.slope)
            fraction = last.fraction * clip(jnp.where(jnp.isnan(root), 0, root), *_SHRINK_RANGE)
            return fraction, line.at(fraction), last.retries + 1

        def rejected(last: _Attempt) -> Array:
            return ~(last.slope <= 0) & (last.retries < _MAX_RETRIES)

        def next_attempt(carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
            return attempt(*select(carry[1], whole, shorter(carry[0]))), jnp.asarray(False)

        whole = jnp.ones((), x[0].dtype), line.end.x, jnp.zeros((), u32)
        if blocks[0].has_many_costs:
            none = _Attempt(whole[0], x, gradient, whole[0], whole[2]), jnp.asarray(True)
            last = bounded_while(lambda c: rejected(c[0]), next_attempt, none, _MAX_RETRIES + 1)[0]
        else:  # retries are rare, so all that only they need stays in their loop
            last = bounded_while(
                rejected, lambda a: attempt(*shorter(a)), attempt(*whole), _MAX_RETRIES
            )
        # In an unbounded problem, stop short of overflow.
        moves = (last.slope <= 0) & (_sum(jax.tree.map(jnp.abs, last.point)) < 4 * huge(x[0]))
        learned = tuple(
            _learn(block, row, jnp.where(moves, y, row.x), jnp.where(moves, g, row.gradient))
            for block, row, y, g in zip(blocks, rows, last.point, last.gradient, strict=True)
        )
        levels = line.levels_at(jnp.where(moves, last.fraction, 0))
        return learned, Shared(levels, shared.retries + last.retries)


class _Line(NamedTuple):
    """The segment from the drawn blocks' x to the model's minimizer."""

    blocks: DrawnBlocks
    start: Parts
    end: Move
    levels: Array | None

    @property
    def move(self) -> Parts:
        return jax.tree.map(jnp.subtract, self.end.x, self.start)

    def at(self, fraction: Array) -> Parts:
        each = zip(self.blocks, self.start, self.move, strict=True)
        return tuple(block.limits.clip(start + fraction * move) for block, start, move in each)

    def levels_at(self, fraction: Array) -> Array | None:
        if self.levels is None or self.end.levels is None:
            return None
        partly = self.levels + fraction * (self.end.levels - self.levels)
        return jnp.where(fraction == 1, self.end.levels, partly)

    def slope(self, point: Parts, gradient: Parts, side: int) -> Array:
        """Return the slope of f along the line, just after a point (side 1) or just before it (-1).

        Taking the prices out first keeps the move's rounding error out of the slope.
        """
        blocks = self.blocks
        move = self.move
        end = self.end
        if blocks[0].kinks is not None:
            gradient = tuple(map(_with_penalty, blocks, point, gradient, (side * d for d in move)))
        if end.slopes is not None:
            return (
                _sum(jax.tree.map(lambda g, s, d: (g - s) * d, gradient, end.slopes, move))
                + end.priced_change
            )
        spread, price = _minus_price(blocks, gradient, jax.tree.map(jnp.abs, move))
        along = _sum(jax.tree.map(jnp.multiply, spread, move))
        if end.levels is None:
            return along
        taken = (per_block(b.coefficient, d) * d for b, d in zip(blocks, move, strict=True))
        return (
            along
            + jnp.where(end.levels == self.levels, 0, price * over_blocks(blocks, taken)).sum()
        )


def _with_penalty(block: Any, x: Array, gradient: Array, side: Array) -> Array:
    return gradient + jnp.where(side > 0, block.kinks.slope_above(x), block.kinks.slope_below(x))


def _learn(block: Block, row: _Learned, x: Array, gradient: Array) -> _Learned:
    def inner(a: Array, b: Array) -> Array:
        return (a * b).sum(-1) if a.ndim > row.curvature.ndim else a * b

    move = x - row.x
    change = gradient - row.gradient
    length = inner(move, move)
    if x.ndim > row.curvature.ndim:
        secant = quotient(inner(change, move), jnp.where(length > 0, length, 1))
    else:
        secant = jnp.where(length > 0, quotient(change, move), 0)
    # A secant from an infinite slope says nothing. From just inside a limit that is merely huge.
    singular = inner(change, change) >= huge(x) ** 2 / 4
    if block.limits:
        on_limit = jnp.where(block.limits.room(row.x) == 0, row.gradient, 0)
        singular |= epsilon(x) * inner(on_limit, on_limit) > inner(gradient, gradient)
    decayed = row.curvature * jnp.where(length > 0, _FASTEST_FALL, _UNMOVED_FALL)
    measured = CURVATURE_MARGIN * secant
    usable = (measured > decayed) & (measured < jnp.inf) & ~singular
    return _Learned(x, gradient, jnp.where(usable, measured, decayed))


def _trusted(
    blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts, keeps_sum: bool
) -> Parts:
    """Raise the curvatures enough that flat costs take a long step, not an infinite one."""
    if blocks[0].kinks is not None:
        gradient = tuple(map(_with_penalty, blocks, x, gradient, jax.tree.map(jnp.ones_like, x)))
    spread = (
        _minus_price(blocks, gradient, jax.tree.map(jnp.ones_like, x))[0] if keeps_sum else gradient
    )
    reach = _LONGEST_MOVE * (_sum(jax.tree.map(jnp.abs, x)) + 1)
    floor = _sum(jax.tree.map(jnp.abs, spread)) / reach + tiny(reach) ** 0.5
    return tuple(jnp.where(floor > part, floor, part) for part in curvature)


def _minus_price(blocks: DrawnBlocks, gradient: Parts, emphasis: Parts) -> tuple[Parts, Array]:
    """Return g_i - c_i λ for the λ that fits the gradients best, and that λ."""
    if len(blocks) == 2 and blocks[0].weight is None:  # the commonest case needs no division
        half = (gradient[0] - gradient[1]) / 2
        return (half, -half), gradient[1] + half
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
    return clip(gradient, -huge(gradient), huge(gradient))


def descent_rule(
    flat: FlatProblem, minimize: Callable[..., Move], size: int | None = None
) -> BlockRule:
    """Return the rule that calls `minimize` on the models of a pair, or of a stack of `size`."""
    kind = LearnedCurvature if flat.lipschitz is None else GivenCurvature
    return kind(minimize, size or 2, flat.constraint.has_slack)
