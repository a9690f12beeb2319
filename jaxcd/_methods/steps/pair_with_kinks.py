"""The exact pair step with penalties.

Along x_i - c_j t, x_j + c_i t the model's slope is S t - G + σ(t), where σ is a staircase with a
riser at each knot of either block. Left of a riser at b, σ is at most its value just before b.
So the root with that value, cut off at b, is a point where the model has not begun to rise. The
minimizer is the last such point. That takes no sorting, and O(K²) comparisons.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import quotient
from jaxcd._model.kinks import Kinks
from jaxcd._trees import select

_FEW_KNOTS = 2  # up to here each knot gets its own code, which a scalar loop keeps in registers


class Risers(NamedTuple):
    """Some knots of one block. The last axis lists them."""

    knots: Array
    at: Array  # in t
    height: Array


class Staircase(NamedTuple):
    """One block's part of σ."""

    risers: list[Risers]
    first: Array
    last: Array

    @classmethod
    def along(cls, kinks: Kinks, x: Array, rate: Any) -> "Staircase":
        """For a block that moves by `rate` times t."""
        count = kinks.knots.shape[-1]
        ends = (rate * kinks.slopes[..., 0], rate * kinks.slopes[..., -1])

        def risers(first: int, end: int) -> Risers:
            knots, slopes = kinks.knots[..., first:end], kinks.slopes[..., first : end + 1]
            at = jnp.where(
                rate == 0, jnp.inf, (knots - x[..., None]) / jnp.where(rate == 0, 1, rate)
            )
            return Risers(knots, at, abs(rate) * (slopes[..., 1:] - slopes[..., :-1]))

        spans = [(k, k + 1) for k in range(count)] if count <= _FEW_KNOTS else [(0, count)]
        return cls([risers(*span) for span in spans], *select(rate > 0, ends, ends[::-1]))

    def landed(self, x: Array, t: Array) -> Array:
        """x, or the knot itself if t is at a riser: x has missed it by a rounding."""
        for knots, at, _ in self.risers:
            there = at == t[..., None]
            x = jnp.where(there.any(-1), jnp.where(there, knots, -jnp.inf).max(-1), x)
        return x


def best_kinked_trade(slope: Array, stiffness: Array, one: Staircase, other: Staircase) -> Array:
    """`slope` is G and `stiffness` S."""
    risers, pull = one.risers + other.risers, slope - (one.first + other.first)

    def cut_off_root(at: Array) -> Array:
        passed = (
            jnp.where(r.at[..., None, :] < at[..., None], r.height[..., None, :], 0) for r in risers
        )
        left = pull[..., None] - sum(heights.sum(-1) for heights in passed)
        root = quotient(left, stiffness)
        return jnp.where(at < root, at, root).max(-1)

    def later(t: Array, other: Array) -> Array:  # one instruction, and a NaN in t gets through
        return jnp.where(other > t, other, t)

    # With an axis like the others', it shares their one division.
    beyond = quotient((slope - (one.last + other.last))[..., None], stiffness)[..., 0]
    return functools.reduce(later, (cut_off_root(riser.at) for riser in risers), beyond)
