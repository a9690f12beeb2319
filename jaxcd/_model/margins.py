"""What each block pays at the margin, and which limits hold it back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.floats import epsilon
from jaxcd._arrays.reductions import per_block
from jaxcd._model.flat import FlatProblem


class Margins(NamedTuple):
    """The marginal costs and the binding limits at an optimum, with a row a block."""

    costs: Array
    marginal_costs: Array
    slopes: Array  # c_i λ, or (Aᵀ y)_i
    sides: Array  # -1 where the lower limit binds, 1 where the upper one does, and else 0

    @property
    def limit_prices(self) -> Array:
        """d value / d limit. A limit that is met, but holds nothing back, has the price 0."""
        multiplier = self.marginal_costs - self.slopes
        return jnp.where(self.sides * multiplier < 0, multiplier, 0)


def margins_at(flat: FlatProblem, x: Array, price: Array, shift: Any) -> Margins:
    """Return the margins at x and a price. `shift` is how near a limit counts as on it."""
    slopes = flat.constraint.slopes_at(price)
    gradient = flat.slope_nearest(x, flat.gradient(x), slopes)
    near_lower, near_upper = flat.limits.reached(x, shift)
    at_lower = near_lower & ((gradient >= slopes) | ~near_upper)
    sides = jnp.where(at_lower, -1, jnp.where(near_upper, 1, 0)).astype(jnp.int8)
    return Margins(flat.values(x), gradient, slopes, sides)


def belong_to(margins: Margins, flat: FlatProblem, x: Array, price: Array) -> Array:
    """Return whether a point that was optimal with these margins is optimal here too."""
    margins, flat, x, price = lax.stop_gradient((margins, flat, x, price))
    half_digits = max(epsilon(x), epsilon(margins.costs)) ** 0.5
    scale = flat.scale(x)
    gradient, curvature = flat.curvature_guess(x)
    slopes = flat.constraint.slopes_at(price)
    gradient = flat.slope_nearest(x, gradient, slopes)
    slack = half_digits * (jnp.abs(gradient) + jnp.abs(slopes) + per_block(curvature, x) * scale)
    pairs = (gradient, margins.marginal_costs), (slopes, margins.slopes)
    same = [(mine == theirs) | (jnp.abs(mine - theirs) <= slack) for mine, theirs in pairs]
    at_lower, at_upper = flat.limits.reached(x, half_digits * scale)
    held = jnp.where(margins.sides < 0, at_lower, at_upper) | (
        jnp.abs(margins.limit_prices) <= slack
    )
    binding = (
        flat.constraint.complementarity(price, x) <= half_digits * (jnp.abs(slopes) * scale).sum()
    )
    return (same[0] & same[1] & held).all() & binding & flat.is_feasible(x)
