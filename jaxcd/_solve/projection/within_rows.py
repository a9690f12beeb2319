"""Quadratic models within several constraints: projection, and the prices that fit a point."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._model.family import capture_cost, family_of, ready_made
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.derivatives.implicit import differentiable
from jaxcd._solve.interior_point import method as interior_point
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.optimality.certificate import Certificate, certify_at_prices
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes
from jaxcd._solve.projection.knapsack import Model
from jaxcd._status import Status
from jaxcd._trees import row_of


@ready_made
def _quadratic(y: Array, model: Model) -> Array:
    move = y - model.x
    return (move * (model.gradient + model.curvature / 2 * move)).sum()


def _with_costs(flat: FlatProblem, model: Model) -> FlatProblem:
    cost = capture_cost(_quadratic, row_of(model.x), row_of(model))
    family = family_of(model, cost, (range(flat.num_blocks),))
    return dataclasses.replace(flat, families=(family,), lipschitz=None, convexity=None)


def _distance_to(flat: FlatProblem, x: Array) -> FlatProblem:
    return dataclasses.replace(_with_costs(flat, Model.distance_to(x)), kinks=None)


@jitted
def _minimized(flat: FlatProblem, x: Array, wanted: Array) -> interior_point.Interior:
    def going(state: interior_point.Interior) -> Array:
        unsolved = ~(state.certificate.residual <= default_tolerance(x))
        unsolved &= state.status == Status.SUCCESS
        return wanted & unsolved & (state.steps < tuning.MAX_STEPS)

    first = interior_point.begin(flat, x, warm=True)
    return control.while_loop(going, lambda state: interior_point.advance(flat, state), first)


@jitted
def nearest_within_rows(flat: FlatProblem, x: Array) -> Array:
    problem = _distance_to(flat, x)
    held, x = lax.stop_gradient((problem, flat.limits.clip(x)))
    rows = held.rows
    met = (jnp.abs(rows.excess(x)) <= ROUNDING * epsilon(x) * rows.scale(x)).all()
    found = _minimized(held, x, ~met)
    x = jnp.where(met, x, found.x)
    price = jnp.where(met, 0, found.certificate.price)
    usable = met | ((found.status != Status.INFEASIBLE) & held.is_feasible(x))
    return jnp.where(usable, differentiable(problem, x, price).x, jnp.nan)


def farkas_certificate(flat: FlatProblem) -> Array | None:
    """Return weights on the rows that prove that no x is feasible, if there are any.

    Not for traces.
    """
    zero = jnp.zeros(flat.shape, flat.dtype)
    found = _minimized(_distance_to(flat, zero), zero, jnp.asarray(True))
    return found.certificate.price if found.status == Status.INFEASIBLE else None


@jitted
def certify_within_rows(flat: FlatProblem, x: Array, first: Sizes) -> Certificate:
    """Certify a point that comes with no prices. They are those of the quadratic model at x."""
    gradient, curvature = flat.gradient_change(x, jnp.ones_like(x))
    rows = flat.rows
    sizes = Sizes.at(flat.rows, x, gradient).at_least(first)
    least = sizes.slope / sizes.x / rows.units**2
    model = Model(x, gradient, jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0) + least)
    price = _minimized(_with_costs(flat, model), x, jnp.asarray(True)).certificate.price
    # Steps between blocks pass the rounding of large entries on to small ones.
    return certify_at_prices(flat, x, price, first, ROUNDING * epsilon(x) * rows.typical(x))
