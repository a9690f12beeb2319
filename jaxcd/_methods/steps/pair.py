"""The exact pair step with weights, limits and penalties.

The trade x_i - c_j t, x_j + c_i t keeps the total. Along it the upper model has the slope
S t - G + σ(t), where G = c_j g_i - c_i g_j and S = c_j² L_i + c_i² L_j. The model is convex in t
for each good, so clipping its minimizer to the limits is exact.

The penalties' slope σ is a step function, with a breakpoint at each knot of either block. Left of
a breakpoint b, σ is at most its value just before b. So the root with that value, cut off at b, is
a point where the model has not begun to rise. The minimizer is the last such point. That takes no
sorting, and O(K²) comparisons.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import clip, quotient, tiny
from jaxcd._methods.steps.models import Parts
from jaxcd._model.kinks import Kinks
from jaxcd._model.table import Block
from jaxcd._trees import select


def constrained_pair_step(
    blocks: tuple[Block, Block], x: tuple[Array, Array]
) -> tuple[Array, Array]:
    i, j = blocks
    x_i, x_j = x
    c_i = i.coefficient
    c_j = j.coefficient
    slope, curvature = along_the_trade(blocks, x)
    if i.kinks is None or j.kinks is None:
        t = quotient(slope, curvature)
    else:
        of_i = _PenaltySlope.along(i.kinks, x_i, -c_j)
        of_j = _PenaltySlope.along(j.kinks, x_j, c_i)
        t = _best_with_kinks(slope, curvature, of_i, of_j)
    if i.limits:
        t = clip(t, *_span(x_i - i.upper, x_i - i.lower, j.weight))
        t = clip(t, *_span(j.lower - x_j, j.upper - x_j, i.weight))
    y_i = x_i - c_j * t
    y_j = x_j + c_i * t
    if i.kinks is not None:
        y_i = of_i.landed(y_i, t)
        y_j = of_j.landed(y_j, t)
    if not i.limits:
        return y_i, y_j
    # Clipping again keeps rounding from leaving a block just outside.
    return clip(y_i, i.lower, i.upper), clip(y_j, j.lower, j.upper)


def along_the_trade(blocks: tuple[Any, ...], x: Parts) -> tuple[Array, Array]:
    """Return G and S, the slope and the curvature of the model along the trade."""
    i, j = blocks
    x_i, x_j = x
    c_i = i.coefficient
    c_j = j.coefficient
    slope = c_j * i.gradient(x_i) - c_i * j.gradient(x_j)
    curvature = c_j**2 * i.lipschitz + c_i**2 * j.lipschitz
    # Linear costs have S = 0. A tiny S leaves equal slopes alone, and sends others to a limit.
    return slope, curvature if i.is_plain else curvature + tiny(slope)


def _span(least: Array, most: Array, factor: Array | None) -> tuple[Array, Array]:
    """Return the range of t in which least ≤ factor · t ≤ most. No factor means 1."""
    if factor is None:
        return least, most
    least, most = jnp.where(factor > 0, least, most), jnp.where(factor > 0, most, least)
    free = factor == 0
    factor = jnp.broadcast_to(factor, least.shape)
    return (
        jnp.where(free, -jnp.inf, quotient(least, factor)),
        jnp.where(free, jnp.inf, quotient(most, factor)),
    )


class _PenaltySlope(NamedTuple):
    """One block's part of σ, as a step function of t. Its knots are along the last axis."""

    knots: Array
    breakpoints: Array  # the t at which the block is on each knot
    jumps: Array  # the rise of σ there
    first: Array  # the value before the first breakpoint
    last: Array  # the value after the last

    @classmethod
    def along(cls, kinks: Kinks, x: Array, rate: Any) -> "_PenaltySlope":
        """Return the part of a block that moves by `rate` times t."""
        knots = kinks.knots
        slopes = kinks.slopes
        ends = (rate * slopes[..., 0], rate * slopes[..., -1])
        distances = (knots - x[..., None]) / jnp.where(rate == 0, 1, rate)
        jumps = abs(rate) * (slopes[..., 1:] - slopes[..., :-1])
        breakpoints = jnp.where(rate == 0, jnp.inf, distances)
        return cls(knots, breakpoints, jumps, *select(rate > 0, ends, ends[::-1]))

    def rise_before(self, t: Array) -> Array:
        """Return the sum of the jumps to the left of each t, which are along the last axis."""
        passed = self.breakpoints[..., None, :] < t[..., None]
        return jnp.where(passed, self.jumps[..., None, :], 0).sum(-1)

    def landed(self, x: Array, t: Array) -> Array:
        """Return x, or the knot itself if t is its breakpoint, since rounding would miss it."""
        there = self.breakpoints == t[..., None]
        return jnp.where(there.any(-1), jnp.where(there, self.knots, -jnp.inf).max(-1), x)


def _best_with_kinks(
    slope: Array, curvature: Array, one: _PenaltySlope, other: _PenaltySlope
) -> Array:
    """Return the minimizer t, where `slope` is G and `curvature` is S."""
    pull = slope - (one.first + other.first)

    def cut_off_root(at: Array) -> Array:
        left = pull[..., None] - (one.rise_before(at) + other.rise_before(at))
        root = quotient(left, curvature)
        return jnp.where(at < root, at, root).max(-1)

    def later(t: Array, other: Array) -> Array:
        """Return the maximum in one instruction. A NaN in t gets through."""
        return jnp.where(other > t, other, t)

    # The root past the last breakpoint gets an axis too, so that all roots share one division.
    beyond = quotient((slope - (one.last + other.last))[..., None], curvature)[..., 0]
    return later(later(beyond, cut_off_root(one.breakpoints)), cut_off_root(other.breakpoints))
