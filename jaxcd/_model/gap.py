"""f(x) - f* without subtracting two large numbers."""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._arrays.reductions import block_sum, long_sum, per_block
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import struct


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
        """Return the gap that rounding in x and in the gradients can cause or hide."""
        eps, scale = 8 * epsilon(self.x), flat.scale(self.x)
        gradient, curvature = flat.curvature_guess(self.x)
        if self.penalty_slope is not None:
            gradient = jnp.abs(gradient) + jnp.abs(self.penalty_slope)
        bound = curvature if flat.lipschitz is None else flat.lipschitz
        # Within several constraints the optimum and the start are known only to the tolerance.
        known_to = default_tolerance(self.x) if flat.has_rows else eps
        slope_error = known_to * (jnp.abs(gradient) + per_block(bound, scale) * scale)
        curved = block_sum(slope_error**2) / curvature + eps * block_sum(
            jnp.abs(self.slope) * scale
        )
        flat_cost = eps * jnp.abs(self.values) + block_sum(slope_error * scale)
        return jnp.nan_to_num(jnp.fmin(curved, flat_cost), posinf=0).sum()
