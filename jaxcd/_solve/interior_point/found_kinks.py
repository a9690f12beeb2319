"""Kinks that are written in a cost, found as the steps cross them.

Where an entry's gradient has changed by more than its curvature explains, bisection closes in on
the jump. From then on the jump is taken out of the cost and treated as a penalty's is. That
changes nothing in f, so a kink may also be forgotten again. It needs goods that do not interact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._arrays.reductions import anywhere, block_sum
from jaxcd._compat import control
from jaxcd._model.family import may_have_kinks
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._trees import select, u32

_WIDTH = 4  # in units of ε times an entry's scale: nearer to a knot, either slope may be returned
_MAX_HALVINGS = 120  # enough for a move of 1/ε scales


class _Reading(NamedTuple):
    x: Array
    gradient: Array
    curvature: Array


class FoundKinks(NamedTuple):
    """The kinks found so far, which the last axis lists for each entry.

    A place that is not in use has a jump of 0.
    """

    knots: Array
    jumps: Array
    widths: Array

    @classmethod
    def none_yet(cls, flat: FlatProblem) -> "FoundKinks | None":
        """Return an empty list of kinks, or None if there can be none or they are of no use."""
        if not flat.separable or not any(may_have_kinks(f.function) for f in flat.families):
            return None
        return cls(*[jnp.zeros((*flat.shape, tuning.KINKS_KEPT), flat.dtype)] * 3)

    def uncertainty(self, x: Array) -> Array:
        """Return, for an entry on one of these knots, how far away the cost's own kink may be."""
        return jnp.where((x[..., None] == self.knots) & (self.jumps > 0), self.widths, 0).max(-1)

    def costs(self, flat: FlatProblem, x: Array) -> Array:
        """Return the costs without these kinks."""
        hinges = self.jumps * jnp.maximum(x[..., None] - self.knots, 0)
        return flat.costs(x) - block_sum(hinges.sum(-1))

    def slopes(self, flat: FlatProblem, x: Array) -> tuple[Array, Array]:
        """Return the gradient without these kinks, and the curvature."""
        close = (jnp.abs(x[..., None] - self.knots) < self.widths) & (self.jumps > 0)
        beside = jnp.where(close, self.knots - self.widths, jnp.inf).min(-1)
        x = jnp.where(close.any(-1), flat.limits.clip(beside), x)
        gradient, curvature = flat.gradient_change(x, jnp.ones_like(x))
        return gradient - jnp.where(x[..., None] > self.knots, self.jumps, 0).sum(-1), curvature

    def with_those_between(
        self, flat: FlatProblem, x: Array, y: Array, typical: Array, wanted: Array
    ) -> tuple["FoundKinks", Array, Array]:
        """Find at most one more kink for each entry. Also return the new places, and the work."""

        def read(x: Array) -> _Reading:
            return _Reading(x, *self.slopes(flat, x))

        def width_at(x: Array) -> Array:
            return _WIDTH * epsilon(x) * (jnp.abs(x) + typical)

        def is_open(low: _Reading, high: _Reading) -> Array:
            jump = _unexplained(low, high)
            size = jnp.abs(low.gradient) + jnp.abs(high.gradient)
            finest = epsilon(x) * (jnp.abs(low.x) + typical / tuning.KNOT_ACCURACY)
            return (jump > epsilon(x) ** 0.75 * size) & (high.x - low.x > finest)

        def halve(search: tuple[_Reading, _Reading, Array]) -> tuple[_Reading, _Reading, Array]:
            low, high, halvings = search
            middle = read(low.x / 2 + high.x / 2)
            below = _unexplained(low, middle) > _unexplained(middle, high)
            return select(below, low, middle), select(below, middle, high), halvings + 1

        low = read(jnp.minimum(x, y))
        high = read(jnp.maximum(x, y))
        suspect = wanted & (
            _unexplained(low, high) > tuning.UNEXPLAINED * (high.gradient - low.gradient)
        )
        low, high, halvings = control.while_loop(
            lambda now: anywhere(suspect & is_open(now[0], now[1])) & (now[2] < _MAX_HALVINGS),
            halve,
            (low, high, jnp.asarray(0, u32)),
        )
        knot = low.x
        width = width_at(low.x)
        low = read(flat.limits.clip(knot - width))
        high = read(flat.limits.clip(knot + width))
        jump = high.gradient - low.gradient
        size = jnp.abs(low.gradient) + jnp.abs(high.gradient)
        real = jump > tuning.SHARP * (width * (low.curvature + high.curvature) + epsilon(x) * size)
        real &= suspect & (flat.limits.room(knot) > width) & jnp.isfinite(jump)
        distance = jnp.where(self.jumps > 0, jnp.abs(self.knots - knot[..., None]), jnp.inf)
        new = real[..., None] & (jnp.arange(tuning.KINKS_KEPT) == distance.argmax(-1)[..., None])
        found = FoundKinks(knot[..., None], jump[..., None], width[..., None])
        return select(new, found, self), new, halvings + 4


def _unexplained(low: _Reading, high: _Reading) -> Array:
    """Return the rise in the gradient, less the trapezoid rule's integral of the curvature."""
    return high.gradient - low.gradient - (high.x - low.x) * (low.curvature + high.curvature) / 2
