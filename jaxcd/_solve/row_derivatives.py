"""Derivatives of the optimum within several constraints, with the rows that bind held there."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import control, default_tolerance, epsilon, usable_scale
from jaxcd._model.flat import FlatProblem
from jaxcd._model.margins import Margins, margins_at
from jaxcd._solve.derivatives import Held, Point, is_at_a_kink_of_its_cost, rise_across
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.step import apart, dampings
from jaxcd._solve.kkt.system import row_solver
from jaxcd._solve.row_certificate import Sizes, scale_within_rows

_DAMPING_EXPONENT = 0.15  # ρ is ε to minus this times a step's, since it cannot adapt here
_REFINEMENTS = 8  # each removes most of what the damping has left
_CARE = 64  # in units of ε: there is no second try at the factorization here


def differentiable_within_rows(
    flat: FlatProblem, x: Array, price: Array
) -> tuple[Array, Array, Array, Margins]:
    """x, the prices, f(x) and the margins. The conditions are written so as to be symmetric."""
    still, x, price = lax.stop_gradient((flat, x, price))
    rows, shift = flat.constraint, default_tolerance(x) * scale_within_rows(still, x, 0)
    held = Held.at(still, x, price, shift)
    places, kinked = held.places(flat), jnp.zeros(x.shape, bool)
    if FoundKinks.none_yet(flat) is not None:
        # As a kink of a cost moves, the cost's rise across it changes by the jump times that move.
        kinked = held.free & is_at_a_kink_of_its_cost(still, x, shift)
        jump = jnp.where(kinked, still.gradient(x + shift) - still.gradient(x - shift), 1)
        rise = jnp.where(kinked, rise_across(flat, x, jnp.where(kinked, shift, 0)), 0)
        places -= (rise - lax.stop_gradient(rise)) / jump
    free = held.free & ~kinked
    binding = (price != 0) | (still.constraint.lower == still.constraint.upper)
    # Of two equal bounds, the one that the price belongs to has the derivative.
    bound = jnp.where(binding, jnp.where(price > 0, rows.lower, rows.upper), 0)

    def placed(v: Array) -> Point:
        x, price = apart(flat, v)
        return jnp.where(free, x, places), jnp.where(binding, price, 0)

    def conditions(v: Array) -> Array:
        x, price = placed(v)
        stationary = held.slope(flat, x) - rows.slopes_at(price)
        return jnp.where(unknown, jnp.append(stationary, bound - rows.of(x)), v)

    def solve_linearized(apply: Callable[[Array], Array], right: Array) -> Array:
        gradient, hessian = still.gradient(x), still.curvature(x)
        sizes = Sizes(*map(usable_scale, Sizes.at(still, x, gradient)))
        slopes = jnp.abs(jnp.where(free, gradient, 0))
        damping, compliance = dampings(still.constraint, x, slopes, hessian, sizes)
        compliance = jnp.where(binding, compliance, compliance / epsilon(x) ** 2)
        damping, care = damping / epsilon(x) ** _DAMPING_EXPONENT, jnp.asarray(_CARE, x.dtype)
        solver = row_solver(still.constraint, hessian, damping, free, compliance, care)

        def solve(apply: Callable[[Array], Array], right: Array) -> Array:
            def refine(answer: Array, _: None) -> tuple[Array, None]:
                missed = right - apply(answer)
                r, b = jnp.split(jnp.where(unknown, missed, 0), [x.size])
                return answer + jnp.where(unknown, jnp.append(*solver(r, -b, 1)), missed), None

            return control.scan(refine, jnp.zeros_like(right), length=_REFINEMENTS)[0]

        return lax.custom_linear_solve(apply, right, solve, symmetric=True)

    # One vector, because JAX cannot transpose a solve if a part of its right-hand side is constant.
    unknown, found = jnp.append(free, binding), jnp.append(jnp.where(free, x, 0), price)
    x, price = placed(lax.custom_root(conditions, found, lambda _, found: found, solve_linearized))
    # The Lagrangian's term is zero, but keeps d value / d bound = price where rows are degenerate.
    excess, margins = rows.of(x) - bound, margins_at(flat, x, price, shift)
    value = margins.costs.sum() - (price * (excess - lax.stop_gradient(excess))).sum()
    return x, price, value, margins
