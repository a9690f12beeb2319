"""The exact pair step with weights, limits and penalties.

The trade x_i - c_j t, x_j + c_i t keeps the total. Along it the upper model has the slope
S t - G + σ(t), where G = c_j g_i - c_i g_j and S = c_j² L_i + c_i² L_j. The model is convex in t
for each good, so clipping its minimizer to the limits is exact.

The penalties' slope σ is a step function, with a breakpoint at each knot of either block. Left of
a breakpoint b, σ is at most its value just before b. So the root with that value, cut off at b, is
a point where the model has not begun to rise. The minimizer is the last such point. That takes no
sorting, and O(K²) comparisons.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import clip, quotient, tiny
from jaxcd._methods.steps.models import Parts
from jaxcd._model.kinks import Kinks
from jaxcd._model.table import Block
from jaxcd._trees import select

_FEW_KNOTS = 2  # up to here each knot gets its own code, which a scalar loop keeps in registers


def constrained_pair_step(
    blocks: tuple[Block, Block], x: tuple[Array, Array]
) -> tuple[Array, Array]:
    (i, j), (x_i, x_j) = blocks, x
    c_i, c_j, (slope, curvature) = i.coefficient, j.coefficient, along_the_trade(blocks, x)
    if i.kinks is None or j.kinks is None:
        t = quotient(slope, curvature)
    else:
        of_i, of_j = _PenaltySlope.along(i.kinks, x_i, -c_j), _PenaltySlope.along(j.kinks, x_j, c_i)
        t = _best_with_kinks(slope, curvature, of_i, of_j)
    if i.limits:
        t = clip(t, *_span(x_i - i.upper, x_i - i.lower, j.weight))
        t = clip(t, *_span(j.lower - x_j, j.upper - x_j, i.weight))
    y_i, y_j = x_i - c_j * t, x_j + c_i * t
    if i.kinks is not None:
        y_i, y_j = of_i.landed(y_i, t), of_j.landed(y_j, t)
    if not i.limits:
        return y_i, y_j
    # Clipping again keeps rounding from leaving a block just outside.
    return clip(y_i, i.lower, i.upper), clip(y_j, j.lower, j.upper)


def along_the_trade(blocks: tuple[Any, ...], x: Parts) -> tuple[Array, Array]:
    """Return G and S, the slope and the curvature of the model along the trade."""
    (i, j), (x_i, x_j) = blocks, x
    c_i, c_j = i.coefficient, j.coefficient
    slope = c_j * i.gradient(x_i) - c_i * j.gradient(x_j)
    curvature = c_j**2 * i.lipschitz + c_i**2 * j.lipschitz
    # Linear costs have S = 0. A tiny S leaves equal slopes alone, and sends others to a limit.
    return slope, curvature if i.is_plain else curvature + tiny(slope)


def _span(least: Array, most: Array, factor: Array | None) -> tuple[Array, Array]:
    """Return the range of t in which least ≤ factor · t ≤ most. No factor means 1."""
    if factor is None:
        return least, most
    least, most = jnp.where(factor > 0, least, most), jnp.where(factor > 0, most, least)
    free, factor = factor == 0, jnp.broadcast_to(factor, least.shape)
    return (
        jnp.where(free, -jnp.inf, quotient(least, factor)),
        jnp.where(free, jnp.inf, quotient(most, factor)),
    )


class _Breakpoints(NamedTuple):
    """Knots of one block's penalty, listed along the last axis, and where the trade meets them."""

    knots: Array
    at: Array  # the t at which the block is on each knot
    jump: Array  # the rise of σ there


class _PenaltySlope(NamedTuple):
    """One block's part of σ, as a step function of t."""

    breakpoints: list[_Breakpoints]
    first: Array  # the value before the first breakpoint
    last: Array  # the value after the last

    @classmethod
    def along(cls, kinks: Kinks, x: Array, rate: Any) -> "_PenaltySlope":
        """Return the part of a block that moves by `rate` times t."""
        count = kinks.knots.shape[-1]
        ends = (rate * kinks.slopes[..., 0], rate * kinks.slopes[..., -1])

        def breakpoints(first: int, end: int) -> _Breakpoints:
            knots, slopes = kinks.knots[..., first:end], kinks.slopes[..., first : end + 1]
            at = jnp.where(
                rate == 0, jnp.inf, (knots - x[..., None]) / jnp.where(rate == 0, 1, rate)
            )
            return _Breakpoints(knots, at, abs(rate) * (slopes[..., 1:] - slopes[..., :-1]))

        spans = [(k, k + 1) for k in range(count)] if count <= _FEW_KNOTS else [(0, count)]
        return cls([breakpoints(*span) for span in spans], *select(rate > 0, ends, ends[::-1]))

    def landed(self, x: Array, t: Array) -> Array:
        """Return x, or the knot itself if t is its breakpoint, since rounding would miss it."""
        for knots, at, _ in self.breakpoints:
            there = at == t[..., None]
            x = jnp.where(there.any(-1), jnp.where(there, knots, -jnp.inf).max(-1), x)
        return x


def _best_with_kinks(
    slope: Array, curvature: Array, one: _PenaltySlope, other: _PenaltySlope
) -> Array:
    """Return the minimizer t, where `slope` is G and `curvature` is S."""
    breakpoints, pull = one.breakpoints + other.breakpoints, slope - (one.first + other.first)

    def cut_off_root(at: Array) -> Array:
        passed = (
            jnp.where(r.at[..., None, :] < at[..., None], r.jump[..., None, :], 0)
            for r in breakpoints
        )
        left = pull[..., None] - sum(jumps.sum(-1) for jumps in passed)
        root = quotient(left, curvature)
        return jnp.where(at < root, at, root).max(-1)

    def later(t: Array, other: Array) -> Array:
        """Return the maximum in one instruction. A NaN in t gets through."""
        return jnp.where(other > t, other, t)

    # The root past the last breakpoint gets an axis too, so that all roots share one division.
    beyond = quotient((slope - (one.last + other.last))[..., None], curvature)[..., 0]
    return functools.reduce(later, (cut_off_root(some.at) for some in breakpoints), beyond)
