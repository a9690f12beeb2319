"""f(x) - f* without subtracting two large numbers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._arrays.reductions import block_sum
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
    row_scale: Array  # of the constraints at the start, in proportion to which they may drift

    @classmethod
    def at(cls, flat: FlatProblem, x: Array, price: Array, start: Array) -> "GapReference":
        target = flat.constraint.slopes_at(price)
        gradient = flat.gradient(x)
        own = None
        if flat.kinks is not None:
            own = flat.kinks.slope_nearest(x, target - gradient)
            target -= own
        row_scale = flat.constraint.scale(start)
        return cls(x, price, target, flat.costs(x), gradient - target, own, row_scale)

    def sum_of(self, flat: FlatProblem, x: Array, terms: Array) -> Array:
        """Return the gap: the terms, and what is lost by not using up priced inequalities."""
        return jnp.sum(terms) + flat.constraint.complementarity(self.price, x, self.row_scale)

    def penalty_terms(self, flat: FlatProblem, x: Array) -> Any:
        if flat.kinks is None or self.penalty_slope is None:
            return 0
        return flat.kinks.above_line(x, self.x, self.penalty_slope)

    def terms(self, flat: FlatProblem, x: Array, values: Array) -> Array:
        """Return each block's term, given its cost.

        Near the optimum a term is the integral of the slope, which has far less noise.
        """
        move = x - self.x
        direct = values - self.values - block_sum(self.target * move)
        noise = 4 * epsilon(x) * (jnp.abs(values) + jnp.abs(self.values))
        midpoint = block_sum((flat.gradient(self.x + move / 2) - self.target) * move)
        trapezoid = block_sum((self.slope + (flat.gradient(x) - self.target)) / 2 * move)
        simpson = 2 / 3 * midpoint + 1 / 3 * trapezoid
        accurate = jnp.minimum(jnp.abs(simpson - direct), jnp.abs(trapezoid - midpoint)) <= noise
        terms = jnp.where(accurate, simpson, direct)
        return terms if flat.kinks is None else terms + block_sum(self.penalty_terms(flat, x))
