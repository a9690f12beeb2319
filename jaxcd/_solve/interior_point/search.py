"""The interior-point method as a whole: which kind of step comes next, and when to stop.

1. `begin` finds Mehrotra's start (`start.py`). A warm start is first polished as it stands.
2. Interior steps (`step.py`) lower the barrier, until it is plain which limits and rows are active.
3. Polishing steps (`polish.py`) solve for that active set, and each of their points is certified.
   If they do not get to the optimum, the interior steps go on from where they were.

`trouble.py` deals with short steps, stalls and problems that have no optimum. Each step, of
whichever kind, factors one matrix.
"""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._arrays.reductions import anywhere, long_sum
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point.active_set import guess_at_start, guess_from_interior
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import Iterate
from jaxcd._solve.interior_point.polish import polish_step
from jaxcd._solve.interior_point.start import mehrotra_start
from jaxcd._solve.interior_point.state import PROXIMAL_SHARE, Interior, Polish
from jaxcd._solve.interior_point.step import MAX_HALVINGS, Step, newton_step
from jaxcd._solve.interior_point.trouble import checked_for_trouble
from jaxcd._solve.kkt.system import Regularization, split
from jaxcd._solve.optimality.certificate import Certificate, certify_at_prices
from jaxcd._solve.optimality.rays import is_ray
from jaxcd._status import Status
from jaxcd._trees import select, u32

_PROGRESS = 0.9  # a measure makes progress when it falls to this share
# A step's error, relative to what it was to remove. Below the first, ρ may fall by as much.
_GOOD_SOLVE, _POOR_SOLVE = 0.01, 0.1
# The polish begins when Σ s z is below √ε of the scale of f. It begins already below this share, if
# the last step cut the barrier tenfold and left no entry in doubt.
_EARLY_POLISH, _TENFOLD = 1e-3, 0.1
_FORGETTING = 0.3  # the floor that a poor solve sets under ρ falls to this share in each step
_SLOW_ROWS = 8  # times their rounding: a smaller error in the rows is noise, and no fault of ρ
_MOST_CONFIRMING_STEPS = 8  # within the tolerance; a degenerate active set may cycle for ever


def begin(flat: FlatProblem, x0: Array, warm: Array) -> Interior:
    found, x0 = FoundKinks.none_yet(flat), flat.limits.clip(x0)
    iterate, first = mehrotra_start(flat, found, x0)
    zero, fine = jnp.asarray(0, u32), jnp.asarray(Status.SUCCESS, jnp.int32)
    # A polish that comes first needs the ρ that interior steps would have got to.
    late = epsilon(x0) ** 0.5 * jnp.minimum(iterate.barrier, first.x * first.slope)
    return Interior(
        x=x0,
        certificate=Certificate.of_nothing(x0, jnp.zeros_like(iterate.point.y)),
        iterate=iterate,
        polish=Polish.of(guess_at_start(flat, found, x0), warm, jnp.inf),
        found=found,
        regularization=Regularization.first(
            PROXIMAL_SHARE * jnp.where(warm, late, iterate.barrier)
        ),
        least_primal=jnp.zeros_like(late),
        first=first,
        first_barrier=iterate.barrier,
        restarts=zero,
        least=jnp.full(2, jnp.inf, x0.dtype),
        steps_without_progress=zero,
        pending=fine,
        steps=zero,
        repeats=zero,
        status=fine,
    )


@jitted  # one trace then serves the schedules of all platforms
def advance(flat: FlatProblem, state: Interior) -> Interior:
    hessian_work = u32(1 if flat.separable else flat.shape[1])
    state = state._replace(steps=state.steps + 1, repeats=state.repeats + hessian_work)
    return control.cond(state.polish.running, _polishing_step, _interior_step, flat, state)


def _interior_step(flat: FlatProblem, state: Interior) -> Interior:
    before, elastic = state.iterate, state.elastic
    step = newton_step(flat, state.found, before, state.first, state.regularization, elastic)
    failed = ~jnp.isfinite(step.decrement + long_sum(step.direction.y))
    failed |= step.halvings >= MAX_HALVINGS
    iterate = select(failed, before, step.reached)

    x = split(flat.rows, iterate.point.v)[0]
    latest = x, Certificate.of_nothing(x, iterate.point.y)
    keeps = jnp.isfinite(state.certificate.residual) | elastic
    x, certificate = select(keeps, (state.x, state.certificate), latest)
    regularization = _after_step(state, iterate.barrier, step.error, failed)
    measures = jnp.stack([iterate.barrier, step.infeasibility])
    progress = (measures < _PROGRESS * state.least) & ~elastic
    state = state._replace(
        x=x,
        certificate=certificate,
        iterate=iterate,
        regularization=regularization,
        least_primal=jnp.where(
            step.error > _POOR_SOLVE, regularization.primal, _FORGETTING * state.least_primal
        ),
        least=jnp.where(progress, measures, state.least),
        steps_without_progress=jnp.where(progress.any(), 0, state.steps_without_progress + 1),
        repeats=state.repeats + step.halvings,
    )
    state = _with_new_kinks(flat, state, before, step, ~elastic & ~failed)
    state = _with_polish_if_due(flat, state, before, step, ~elastic & ~failed)
    return checked_for_trouble(flat, state, step)


def _after_step(state: Interior, barrier: Array, error: Array, failed: Array) -> Regularization:
    """ρ follows the barrier down, but only while the rows are solved accurately."""
    old, wanted = state.regularization, jnp.maximum(PROXIMAL_SHARE * barrier, state.least_primal)
    lowered = jnp.clip(wanted, _GOOD_SOLVE * old.primal, old.primal)
    kept = old._replace(primal=jnp.where(error < _GOOD_SOLVE, lowered, old.primal))
    return kept.adapted(failed, rows_unmet=error > _POOR_SOLVE, slopes_unmet=False)


def _with_polish_if_due(
    flat: FlatProblem, state: Interior, before: Iterate, step: Step, wanted: Array
) -> Interior:
    """Begin the polish once the active set is plain, which Tapia's indicator shows.

    The ratio z / s grows as 1/μ for an active pair, and falls as μ for any other.
    """
    barriers, now = Barriers.of(flat, state.found), state.iterate
    growth = barriers.hessian(now.pairs) / barriers.hessian(before.pairs)
    fall, count = now.barrier / before.barrier, jnp.maximum(barriers.num_pairs, 1)
    in_doubt = anywhere((growth**2 > fall) & (growth**2 * fall < 1))
    least_scale = default_tolerance(fall) * state.first.x * state.first.slope
    gap = now.barrier / (step.objective_scale / count + least_scale)
    plain = (gap < epsilon(gap) ** 0.5) | ((gap < _EARLY_POLISH) & (fall < _TENFOLD) & ~in_doubt)

    def begun() -> Polish:
        guess = guess_from_interior(flat, state.found, now.point, growth > 1)
        return Polish.of(guess, True, _TENFOLD * now.barrier)

    due = wanted & plain & (now.barrier < state.polish.due)
    return state._replace(polish=control.cond(due, begun, lambda: state.polish))


def _polishing_step(flat: FlatProblem, state: Interior) -> Interior:
    old = state.polish
    new = polish_step(flat, state.found, old.guess, state.first, state.regularization)
    x, price = split(flat.rows, new.guess.point.v)[0], new.guess.point.y
    uncertainty = 0 if state.found is None else state.found.uncertainty(x)
    latest = certify_at_prices(flat, x, price, state.first, uncertainty)
    if not flat.separable:
        # The certificate probes each good by itself. Far out along a direction in which several
        # goods together have no curvature, those probes pass any price, though f still falls.
        falls = is_ray(flat, x, x - split(flat.rows, old.guess.point.v)[0])
        latest = latest._replace(residual=jnp.where(falls, jnp.inf, latest.residual))
    residual, settled = latest.residual, new.changes == 0
    closing_in = (
        ((residual <= default_tolerance(x)) & (old.steps < _MOST_CONFIRMING_STEPS))
        | ((residual < old.residual / 2) & (new.changes <= old.changes))
        | (~settled & (new.changes < old.changes))
        | (settled & ~new.exact & (new.distance < _PROGRESS * old.distance))
    )
    closing_in |= settled & (old.row_error > 1) & (new.row_error < old.row_error / 2)
    # Equations that keep half their digits unsolved have no solution, so the guess was wrong.
    error = jnp.maximum(new.row_error, new.slope_error)
    running = closing_in & (jnp.where(settled, new.row_error, error) < epsilon(x) ** -0.5)

    # A point within the tolerance may still be short of the data's precision. So it counts only
    # once the guess is right or the polish ends, and if the step was exact or began within the
    # tolerance too.
    confirmed = jnp.where(
        new.exact & new.right_guess, residual, jnp.maximum(residual, old.residual)
    )
    latest = latest._replace(residual=jnp.where(new.right_guess | ~running, confirmed, jnp.inf))
    better = latest.residual < state.certificate.residual
    x, certificate = select(better, (x, latest), (state.x, state.certificate))
    # Slopes that have hardly a digit right show that ρ is far too large, whatever the rows say.
    rows_unmet = settled & (new.row_error > _SLOW_ROWS) & (new.slope_error < epsilon(x) ** -0.75)
    slopes_unmet = settled & (new.slope_error > 1)
    return state._replace(
        x=x,
        certificate=certificate,
        polish=Polish(
            new.guess,
            running,
            old.due,
            old.steps + 1,
            new.changes,
            new.distance,
            new.row_error,
            residual,
        ),
        regularization=state.regularization.adapted(jnp.isnan(error), rows_unmet, slopes_unmet),
    )


def _with_new_kinks(
    flat: FlatProblem, state: Interior, before: Iterate, step: Step, wanted: Array
) -> Interior:
    """Add the kinks that the step crossed or stopped short of.

    Their pairs start at the present barrier.
    """
    if state.found is None:
        return state
    rows, (point, pairs, barrier) = flat.rows, state.iterate
    x, typical = split(rows, before.point.v)[0], step.sizes.x * rows.units
    found, new, gradients = state.found.with_those_between(flat, x, step.farthest, typical, wanted)
    barriers = Barriers.of(flat, found)
    to_come = jnp.minimum(step.decrement, step.objective_scale / x.size) / jnp.maximum(
        barriers.num_pairs, 1
    )
    fresh = barriers.terms[1].centered(point.v[: x.size], barrier + to_come)
    new = new.reshape(x.size, -1)
    new = jnp.pad(new, ((0, 0), (fresh.slack.shape[-1] - new.shape[-1], 0)))
    pairs, some = (pairs[0], select(new, fresh, pairs[1])), anywhere(new)
    return state._replace(
        iterate=Iterate(point, pairs, jnp.where(some, barriers.mean_product(pairs), barrier)),
        polish=state.polish._replace(due=jnp.where(some, jnp.inf, state.polish.due)),
        found=found,
        least=jnp.where(some, jnp.inf, state.least),
        repeats=state.repeats + gradients,
    )
