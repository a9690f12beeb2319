"""What follows a short step or a stall: a proof that there is no optimum, or a restart.

If no x is feasible, the prices run off along a Farkas certificate. If f is unbounded, x runs off
along a ray. After a ray or a stall, elastic steps settle whether any x is feasible, for that comes
first. If x or the prices have merely outgrown the start, the method starts again further out.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.floats import default_tolerance, epsilon, huge
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.iterate import slope_terms, units_of
from jaxcd._solve.interior_point.start import centered_at
from jaxcd._solve.interior_point.state import Interior
from jaxcd._solve.interior_point.step import Step
from jaxcd._solve.kkt.system import Regularization, Vector, split
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.optimality.infeasibility import as_weights, proves_infeasible
from jaxcd._solve.optimality.rays import is_ray
from jaxcd._status import Status
from jaxcd._trees import select


def checked_for_trouble(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    eps = epsilon(state.x)
    without_progress = state.steps_without_progress
    elastic = state.elastic
    least_barrier = eps**tuning.LEAST_BARRIER * state.first.x * state.first.slope
    stalled = ~state.polish.running & (
        (without_progress >= jnp.where(elastic, tuning.ELASTIC_STEPS, tuning.PATIENCE))
        | (state.regularization.dual * eps > 1)
        | (step.sizes.x > huge(state.x) / tuning.FAR)
        | ((state.iterate.barrier < least_barrier) & ~elastic)
    )
    far = jnp.max(jnp.abs(step.direction.v) / units_of(flat.rows)) > tuning.FAR * state.first.x
    polish_failed = jnp.isfinite(state.polish.due) & ~state.polish.running
    odd = (step.length < tuning.SHORT_STEP) | far | (without_progress > 0) | polish_failed
    suspect = (odd & (state.steps > tuning.OPENING_STEPS)) | stalled
    state = state._replace(status=jnp.where(stalled, jnp.int32(Status.STALLED), state.status))
    return control.cond(suspect, lambda: _examined(flat, state, step), lambda: state)


def _examined(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    rows = flat.rows
    point = state.iterate.point
    x = split(rows, point.v)[0]
    size = jnp.minimum(step.sizes.x, tuning.FAR * state.first.x)

    def as_proof(candidate: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = as_weights(rows, *candidate)
        return weights, proves_infeasible(flat, weights, size)

    # Both the last step and the point itself may show the way. A proof from the main rows alone is
    # tried first, because it tells the user which rows are at fault.
    directions = jnp.stack([step.direction.y, point.y] * 2)
    negligible = jnp.array([tuning.MAIN_ROWS] * 2 + [epsilon(x) ** 0.5] * 2, x.dtype)
    weights, proven = lax.map(as_proof, (directions, negligible))
    moves = jnp.stack([split(rows, step.direction.v)[0], x])
    rays = lax.map(lambda move: is_ray(flat, x, move), moves)
    proof = Certificate.of_nothing(x, weights[proven.argmax()])
    refuted = state._replace(status=jnp.int32(Status.INFEASIBLE), certificate=proof)

    unmet = anywhere(~(jnp.abs(rows.excess(x)) <= default_tolerance(x) * rows.scale(x)))
    after_elastic = state._replace(status=jnp.where(unmet, state.status, state.pending))

    elastic = _turned_elastic(
        flat, state, jnp.where(rays.any(), jnp.int32(Status.UNBOUNDED), state.status)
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
        regularization=Regularization.first(tuning.PROXIMAL_SHARE * barrier),
        steps_without_progress=jnp.zeros_like(state.steps),
        pending=pending,
        status=jnp.int32(Status.SUCCESS),
    )


def _restarted_if_outgrown(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    """A start that is too small costs steps without end, and one too large about one a decade."""
    point = state.iterate.point
    first = state.first
    units = units_of(flat.rows)
    margin = jnp.where(step.sizes.x > tuning.FAR**0.5 * first.x, tuning.FAR * step.sizes.x, first.x)
    prices = jnp.sum(slope_terms(flat.rows, jnp.zeros_like(units), point.y) * units) / len(units)
    barrier = margin * jnp.maximum(state.first_barrier / first.x, prices)
    restarted = state._replace(
        iterate=centered_at(Barriers.of(flat, state.found), point, margin * units, barrier),
        regularization=Regularization.first(tuning.PROXIMAL_SHARE * barrier),
        first=first._replace(x=margin),
        first_barrier=barrier,
        restarts=state.restarts + 1,
        least=jnp.full_like(state.least, jnp.inf),
    )
    outgrown = (barrier > tuning.FAR * state.first_barrier) & (step.length < tuning.SHORT_STEP / 2)
    return select(outgrown & (state.restarts < tuning.RESTARTS), restarted, state)
