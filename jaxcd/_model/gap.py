"""f(x) - f* without subtracting two large numbers."""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import block_sum, epsilon, long_sum, per_block, struct
from jaxcd._model.flat import FlatProblem


@struct
class GapMeter:
    """Sums f_i(x_i) - f_i(x_i*) - c_i λ (x_i - x_i*), whose terms are all nonnegative."""

    x: Array
    target: Array  # c_i λ
    values: Array
    slope: Array  # g_i - c_i λ at the optimum

    @classmethod
    def at(cls, flat: FlatProblem, x: Array, price: Array) -> "GapMeter":
        target = flat.constraint.slopes_at(price)
        return cls(x, target, flat.values(x), flat.gradient(x) - target)

    def measure(self, flat: FlatProblem, x: Array, values: Array) -> Array:
        return self.terms(flat, x, values).sum()

    def roughly(self, flat: FlatProblem, x: Array) -> Array:
        """The trapezoid rule alone, for one gradient. It is exact for quadratics.

        By convexity it is at least half the gap. It is infinite where a slope is.
        """
        slopes = self.slope + (flat.gradient(x) - self.target)
        return jnp.abs(long_sum(slopes * (x - self.x))) / 2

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
        """The gap that rounding in x and in the gradients can cause or hide."""
        eps, scale = 8 * epsilon(self.x), flat.scale(self.x)
        gradient, curvature = flat.curvature_guess(self.x)
        stiffness = curvature if flat.lipschitz is None else flat.lipschitz
        blur = eps * (jnp.abs(gradient) + per_block(stiffness, scale) * scale)
        curved = block_sum(blur**2) / curvature + eps * block_sum(jnp.abs(self.slope) * scale)
        flat_cost = eps * jnp.abs(self.values) + block_sum(blur * scale)
        return jnp.nan_to_num(jnp.fmin(curved, flat_cost), posinf=0).sum()
