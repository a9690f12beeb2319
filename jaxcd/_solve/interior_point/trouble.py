"""What follows a short step or a stall: a proof that there is no optimum, or a restart.

If no x is feasible, the prices run off along a Farkas certificate. If f is unbounded, x runs off
along a ray. After a ray or a stall, elastic steps settle whether any x is feasible, for that comes
first. If x or the prices have merely outgrown the start, the method starts again further out.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, huge
from jaxcd._arrays.reductions import anywhere, long_max, long_sum
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.iterate import slope_terms, units_of
from jaxcd._solve.interior_point.start import centered_at
from jaxcd._solve.interior_point.state import PROXIMAL_SHARE, Interior
from jaxcd._solve.interior_point.step import Step
from jaxcd._solve.kkt.system import Regularization, Vector, split
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.optimality.infeasibility import as_weights, proves_infeasible
from jaxcd._solve.optimality.rays import is_ray
from jaxcd._status import Status
from jaxcd._trees import select

# Steps without progress, and elastic steps: about twice what solvable problems have needed.
_PATIENCE, _MOST_ELASTIC_STEPS = 20, 80
# The barrier may fall by ε to this power, which is enough for a row ε³ times the size of the rest.
_LEAST_BARRIER_EXPONENT = 4
_SHORT_STEP, _OPENING_STEPS = 0.2, 4  # the first few steps are often short for no deeper reason
_FAR = 100  # times the start: a move that may be along a ray, or a scale that has outgrown it
_MOST_RESTARTS = 4  # each gains three decades or more


def checked_for_trouble(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    eps, without_progress, elastic = epsilon(state.x), state.steps_without_progress, state.elastic
    least_barrier = eps**_LEAST_BARRIER_EXPONENT * state.first.x * state.first.slope
    stalled = ~state.polish.running & (
        (without_progress >= jnp.where(elastic, _MOST_ELASTIC_STEPS, _PATIENCE))
        | (state.regularization.dual * eps > 1)
        | (step.sizes.x > huge(state.x) / _FAR)
        | ((state.iterate.barrier < least_barrier) & ~elastic)
    )
    far = long_max(jnp.abs(step.direction.v) / units_of(flat.rows)) > _FAR * state.first.x
    polish_failed = jnp.isfinite(state.polish.due) & ~state.polish.running
    odd = (step.length < _SHORT_STEP) | far | (without_progress > 0) | polish_failed
    suspect = (odd & (state.steps > _OPENING_STEPS)) | stalled
    state = state._replace(status=jnp.where(stalled, jnp.int32(Status.STALLED), state.status))
    return control.cond(suspect, lambda: _examined(flat, state, step), lambda: state)


def _examined(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    rows, point = flat.rows, state.iterate.point
    x = split(rows, point.v)[0]
    weights = jax.vmap(as_weights, (None, 0))(rows, jnp.stack([step.direction.y, point.y]))
    size = jnp.minimum(step.sizes.x, _FAR * state.first.x)
    proven = jax.vmap(proves_infeasible, (None, 0, None))(flat, weights, size)
    proof = Certificate.of_nothing(x, jnp.where(proven[0], weights[0], weights[1]))
    refuted = state._replace(status=jnp.int32(Status.INFEASIBLE), certificate=proof)

    unmet = anywhere(~(jnp.abs(rows.excess(x)) <= default_tolerance(x) * rows.scale(x)))
    after_elastic = state._replace(status=jnp.where(unmet, state.status, state.pending))

    moves = jnp.stack([split(rows, step.direction.v)[0], x])
    ray = jax.vmap(is_ray, (None, None, 0))(flat, x, moves).any()
    elastic = _turned_elastic(
        flat, state, jnp.where(ray, jnp.int32(Status.UNBOUNDED), state.status)
    )
    going_on = select(elastic.elastic, elastic, _restarted_if_outgrown(flat, state, step))
    return select(proven.any(), refuted, select(state.elastic, after_elastic, going_on))


def _turned_elastic(flat: FlatProblem, state: Interior, pending: Array) -> Interior:
    origin = Vector(*map(jnp.zeros_like, state.iterate.point))
    barrier = state.first.x * state.first.slope
    margins = state.first.x * units_of(flat.rows)
    return state._replace(
        iterate=centered_at(Barriers.of(flat, state.found, False), origin, margins, barrier),
        polish=state.polish._replace(running=jnp.asarray(False)),
        regularization=Regularization.first(PROXIMAL_SHARE * barrier),
        steps_without_progress=jnp.zeros_like(state.steps),
        pending=pending,
        status=jnp.int32(Status.SUCCESS),
    )


def _restarted_if_outgrown(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    """A start that is too small costs steps without end, and one too large about one a decade."""
    point, first, units = state.iterate.point, state.first, units_of(flat.rows)
    margin = jnp.where(step.sizes.x > _FAR**0.5 * first.x, _FAR * step.sizes.x, first.x)
    prices = long_sum(slope_terms(flat.rows, jnp.zeros_like(units), point.y) * units) / len(units)
    barrier = margin * jnp.maximum(state.first_barrier / first.x, prices)
    restarted = state._replace(
        iterate=centered_at(Barriers.of(flat, state.found), point, margin * units, barrier),
        regularization=Regularization.first(PROXIMAL_SHARE * barrier),
        first=first._replace(x=margin),
        first_barrier=barrier,
        restarts=state.restarts + 1,
        least=jnp.full_like(state.least, jnp.inf),
    )
    outgrown = (barrier > _FAR * state.first_barrier) & (step.length < _SHORT_STEP / 2)
    return select(outgrown & (state.restarts < _MOST_RESTARTS), restarted, state)
