"""f(x) - f* without subtracting two large numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._arrays.reductions import block_sum, long_sum, per_block
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import struct

_ROUNDING = 4  # in units of ε: that of x, of a gradient and of their sum, with some to spare
_BISECTIONS = 9  # These find a distance to 7% among the digits of float64.


@struct
class GapReference:
    """The gap as the sum of f_i(x_i) - f_i(x_i*) - c_i λ (x_i - x_i*), which are all nonnegative.

    A penalty's part is taken apart from the cost's. An inequality that has a price adds what is
    lost by not using it up.
    """

    x: Array
    price: Array
    target: Array  # c_i λ, less the penalty's slope
    values: Array  # of the costs
    slope: Array  # g_i - target at the optimum
    penalty_slope: Array | None

    @classmethod
    def at(cls, flat: FlatProblem, x: Array, price: Array) -> "GapReference":
        target, gradient, own = flat.constraint.slopes_at(price), flat.gradient(x), None
        if flat.kinks is not None:
            own = flat.kinks.slope_nearest(x, target - gradient)
            target -= own
        return cls(x, price, target, flat.costs(x), gradient - target, own)

    def measure(self, flat: FlatProblem, x: Array, costs: Array) -> Array:
        return self._with_the_rest(flat, x, self.terms(flat, x, costs).sum())

    def by_trapezoid(self, flat: FlatProblem, x: Array) -> Array:
        """Estimate the gap by the trapezoid rule alone, for the cost of one gradient.

        It is exact for quadratics.

        By convexity it is at least half the gap. It is infinite where a slope is.
        """
        slopes = self.slope + (flat.gradient(x) - self.target)
        return self._with_the_rest(flat, x, jnp.abs(long_sum(slopes * (x - self.x))) / 2)

    def _with_the_rest(self, flat: FlatProblem, x: Array, gap: Array) -> Array:
        if flat.kinks is not None and self.penalty_slope is not None:
            gap += long_sum(flat.kinks.above_line(x, self.x, self.penalty_slope))
        return gap + flat.constraint.complementarity(self.price, x)

    def terms(self, flat: FlatProblem, x: Array, values: Array) -> Array:
        """Near the optimum a term is the integral of the slope, which has far less noise."""
        move = x - self.x
        direct = values - self.values - block_sum(self.target * move)
        noise = 4 * epsilon(x) * (jnp.abs(values) + jnp.abs(self.values))
        midpoint = block_sum((flat.gradient(self.x + move / 2) - self.target) * move)
        trapezoid = block_sum((self.slope + (flat.gradient(x) - self.target)) / 2 * move)
        simpson = (2 * midpoint + trapezoid) / 3
        accurate = jnp.minimum(jnp.abs(simpson - direct), jnp.abs(trapezoid - midpoint)) <= noise
        return jnp.where(accurate, simpson, direct)

    def floor(self, flat: FlatProblem) -> Array:
        """Return the gap that rounding in x and in the gradients can cause or hide.

        A step is a slope over L, and is lost if it is below the rounding of x. So an entry may stop
        wherever its slope is within ε (L |x| + |g|) of the optimal one. Bisection finds the
        distance t at which the slope has changed by that much, and the gap there is t times the
        change at t/2. For a quadratic that is the slope's error squared over twice the curvature,
        and for a cost that is flat at x* it follows the cost itself. The rounding of the slopes
        adds to it, over that distance.
        """
        x, scale = self.x, flat.scale(self.x)
        gradient, curvature = flat.curvature_guess(x)
        size = jnp.abs(gradient) + (
            0 if self.penalty_slope is None else jnp.abs(self.penalty_slope)
        )
        # Within several constraints the optimum and the start are known only to the tolerance.
        eps = _ROUNDING * epsilon(x)
        known_to = default_tolerance(x) if flat.has_rows else eps
        bound = per_block(curvature if flat.lipschitz is None else flat.lipschitz, x)
        slope_error = known_to * (size + bound * scale)
        sides = jnp.stack([-scale, scale])

        def probe(logarithm: Array) -> tuple[Array, Array]:
            there = flat.limits.clip(x + sides * jnp.exp(logarithm))
            return jnp.abs(there - x), jnp.abs(jax.vmap(flat.gradient)(there) - gradient)

        def bisect(reach: Array, width: Array) -> tuple[Array, None]:
            return jnp.where(probe(reach - width)[1] <= slope_error, reach, reach - width), None

        widths = (-math.log(known_to) / 2.0 ** np.arange(1, _BISECTIONS + 1)).astype(x.dtype)
        reach, _ = control.scan(bisect, jnp.zeros_like(sides), widths)
        half, change = probe(reach - math.log(2))
        gaps = (2 * half * (change + known_to * size)).max(0) + eps * jnp.abs(self.slope) * scale
        return jnp.nan_to_num(gaps, posinf=0).sum()
