"""The interior-point method as a whole: which kind of step comes next, and when to stop.

1. `begin` finds Mehrotra's start (`start.py`). A warm start is first polished as it stands, and so
   is Mehrotra's where the rows are few and all costs are curved. That usually ends the search.
2. Interior steps (`step.py`) lower the barrier, until it is plain which limits and rows are active.
3. Polishing steps (`polish.py`) solve for that active set, and each of their points is certified.
   If they do not get to the optimum, the interior steps go on from where they were.

`trouble.py` deals with short steps, stalls and problems that have no optimum. Each step, of
whichever kind, factors one matrix.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.active_set import (
    guess_at_start,
    guess_from_interior,
    guess_of_equalities,
)
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import Expansion, Iterate
from jaxcd._solve.interior_point.polish import Polished, polish_step
from jaxcd._solve.interior_point.prices import has_few_prices, is_curved
from jaxcd._solve.interior_point.start import mehrotra_start
from jaxcd._solve.interior_point.state import Interior, Polish
from jaxcd._solve.interior_point.step import MAX_HALVINGS, Step, newton_step
from jaxcd._solve.interior_point.trouble import checked_for_trouble
from jaxcd._solve.kkt.system import Regularization, split
from jaxcd._solve.optimality.certificate import Certificate, certify_at_prices
from jaxcd._solve.optimality.rays import falls_along
from jaxcd._status import Status
from jaxcd._trees import select, u32


def begin(flat: FlatProblem, x0: Array, warm: bool) -> Interior:
    found = FoundKinks.none_yet(flat)
    x0 = flat.limits.clip(x0)
    iterate, first = mehrotra_start(flat, found, x0)
    zero = jnp.asarray(0, u32)
    fine = jnp.asarray(Status.SUCCESS, jnp.int32)
    guess = guess_at_start(flat, found, x0) if warm else guess_of_equalities(flat, iterate.point)
    polishing = warm or (
        has_few_prices(flat) and is_curved(flat, Expansion.at(flat, found, iterate.point.v))
    )
    # A polish that comes first needs the ρ that interior steps would have got to.
    late = epsilon(x0) ** 0.5 * jnp.minimum(iterate.barrier, first.x * first.slope)
    return Interior(
        x=x0,
        certificate=Certificate.of_nothing(x0, jnp.zeros_like(iterate.point.y)),
        iterate=iterate,
        polish=Polish.of(guess, polishing, jnp.inf, tuning.PROXIMAL_SHARE * late),
        found=found,
        damping=jnp.zeros_like(x0),
        regularization=Regularization.first(tuning.PROXIMAL_SHARE * iterate.barrier),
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


@jitted  # One trace then serves every program that solves a problem of this form.
def advance(flat: FlatProblem, state: Interior) -> Interior:
    hessian_work = u32(1 if flat.separable else flat.shape[1])
    state = state._replace(steps=state.steps + 1, repeats=state.repeats + hessian_work)
    return control.cond(state.polish.running, _polishing_step, _interior_step, flat, state)


def _interior_step(flat: FlatProblem, state: Interior) -> Interior:
    before = state.iterate
    elastic = state.elastic
    step = newton_step(
        flat, state.found, before, state.first, state.regularization, elastic, state.damping
    )
    failed = ~jnp.isfinite(step.decrement + jnp.sum(step.direction.y))
    failed |= step.halvings >= MAX_HALVINGS
    iterate = select(failed, before, step.reached)

    x = split(flat.rows, iterate.point.v)[0]
    latest = x, Certificate.of_nothing(x, iterate.point.y)
    keeps = jnp.isfinite(state.certificate.residual) | elastic
    x, certificate = select(keeps, (state.x, state.certificate), latest)
    # ρ follows the barrier down, as far as the rows are still solved accurately.
    primal, dual = state.regularization.adapted(failed, step.error / tuning.STEP_ERROR)
    primal = jnp.maximum(primal, tuning.PROXIMAL_SHARE * iterate.barrier)
    measures = jnp.stack([iterate.barrier, step.infeasibility])
    progress = (measures < tuning.PROGRESS * state.least) & ~elastic
    state = state._replace(
        x=x,
        certificate=certificate,
        iterate=iterate,
        regularization=Regularization(primal, dual),
        least=jnp.where(progress, measures, state.least),
        steps_without_progress=jnp.where(progress.any(), 0, state.steps_without_progress + 1),
        repeats=state.repeats + step.halvings,
    )
    state = _with_new_kinks(flat, state, before, step, ~elastic & ~failed)
    state = _with_damping(flat, state, before, step)
    state = _with_polish_if_due(flat, state, before, step, ~elastic & ~failed)
    return checked_for_trouble(flat, state, step)


def _with_polish_if_due(
    flat: FlatProblem, state: Interior, before: Iterate, step: Step, wanted: Array
) -> Interior:
    """Begin the polish once the active set is plain, which Tapia's indicator shows.

    The ratio z / s grows as 1/μ for an active pair, and falls as μ for any other.
    """
    barriers = Barriers.of(flat, state.found)
    now = state.iterate
    growth = barriers.hessian(now.pairs) / barriers.hessian(before.pairs)
    fall = now.barrier / before.barrier
    count = jnp.maximum(barriers.num_pairs, 1)
    in_doubt = anywhere((growth**2 > fall) & (growth**2 * fall < 1))
    least_scale = default_tolerance(fall) * state.first.x * state.first.slope
    gap = now.barrier / (step.objective_scale / count + least_scale)
    early = (gap < tuning.EARLY_POLISH) & (fall < tuning.TENFOLD) & ~in_doubt
    plain = early | (gap < epsilon(gap) ** 0.5)

    def begun() -> Polish:
        guess = guess_from_interior(flat, state.found, now.point, growth > 1)
        return Polish.of(guess, True, tuning.TENFOLD * now.barrier, state.regularization.primal)

    due = wanted & plain & (now.barrier < state.polish.due)
    return state._replace(polish=control.cond(due, begun, lambda: state.polish))


def _polishing_step(flat: FlatProblem, state: Interior) -> Interior:
    old = state.polish
    regularization = state.regularization._replace(primal=old.proximal)
    new = polish_step(flat, state.found, old.guess, state.first, regularization, old.looseness)
    x = split(flat.rows, new.guess.point.v)[0]
    price = new.guess.point.y
    latest = control.cond(
        new.far, lambda: Certificate.of_nothing(x, price), lambda: _certified(flat, state, x, price)
    )
    residual = latest.residual
    running = _goes_on(old, new, latest.residual)

    # A point within the tolerance may still lack digits. So it counts only once the guess is right
    # or the polish ends, and if the step was exact or began within the tolerance too.
    confirmed = jnp.where(
        new.exact & new.right_guess, residual, jnp.maximum(residual, old.residual)
    )
    latest = latest._replace(residual=jnp.where(new.right_guess | ~running, confirmed, jnp.inf))
    better = latest.residual < state.certificate.residual
    x, certificate = select(better, (x, latest), (state.x, state.certificate))

    # Rows that are met to rounding leave ρ free to fall. A wrong guess's errors say nothing of ρ.
    imbalance = jnp.sqrt(jnp.maximum(new.row_error, 1) / jnp.maximum(new.slope_error, 1))
    imbalance = jnp.where((new.row_error <= 1) & (new.slope_error > 1), 0, imbalance)
    failed = jnp.isnan(imbalance)
    imbalance = jnp.where(new.changes == 0, imbalance, 1)
    primal, dual = regularization.adapted(failed, imbalance)
    polish = old._replace(
        guess=new.guess,
        running=running,
        proximal=primal,
        steps=old.steps + 1,
        changes=jnp.where(new.far, jnp.inf, new.changes),
        distance=jnp.where(new.changes == 0, jnp.minimum(old.distance, new.distance), new.distance),
        least_residual=jnp.fmin(old.least_residual, residual),
        residual=residual,
        looseness=new.looseness,
    )
    return state._replace(
        x=x,
        certificate=certificate,
        polish=polish,
        regularization=state.regularization._replace(dual=dual),
    )


def _certified(flat: FlatProblem, state: Interior, x: Array, price: Array) -> Certificate:
    uncertainty = 0 if state.found is None else state.found.uncertainty(x)
    certificate = certify_at_prices(flat, x, price, state.first, uncertainty)
    if flat.separable:
        return certificate
    # The certificate probes each good by itself. Far out along a direction in which several goods
    # together have no curvature, those probes pass any price, though f still falls. The
    # step is then along that direction, and the slopes' noise decides which way.
    move = x - split(flat.rows, state.polish.guess.point.v)[0]
    falls = jax.vmap(lambda move: falls_along(flat, x, price, move))(jnp.stack([move, -move]))
    return certificate._replace(residual=jnp.where(falls.any(), jnp.inf, certificate.residual))


def _goes_on(old: Polish, new: Polished, residual: Array) -> Array:
    """The polish goes on while its guess changes less and less, or its point gets better."""
    converging = new.distance < tuning.PROGRESS * old.distance
    changes = new.changes
    better = (residual < old.least_residual / 2) | ((changes == 0) & converging)
    closing_in = (changes < old.changes) | ((changes == old.changes) & better)
    # Far from the optimum, or within the tolerance, a guess may change for a while without harm.
    confirming = (residual <= default_tolerance(residual)) & (old.steps < tuning.CONFIRMING_STEPS)
    approaching = ((changes > 0) | converging) & (old.steps < tuning.FAR_STEPS)
    closing_in = jnp.where(new.far, approaching, closing_in | confirming)
    # Equations that keep half their digits unsolved have no solution, so the guess was wrong.
    error = jnp.where(changes == 0, new.row_error, jnp.maximum(new.row_error, new.slope_error))
    solvable = (error < epsilon(residual) ** -0.5) | anywhere(new.looseness > 1)
    return closing_in & solvable


def _with_damping(flat: FlatProblem, state: Interior, before: Iterate, step: Step) -> Interior:
    """After a step that was too long, add what each entry's secant had beyond its Hessian.

    A cost that is flat here, and curved nearby, would else shorten every step for all entries. This
    is Levenberg's damping, entry by entry, and it fades after steps that succeed.
    """
    if state.found is None:
        return state
    x = flat.inside(split(flat.rows, before.point.v)[0])
    gradient, curvature = state.found.slopes(flat, x)
    beyond, _ = state.found.slopes(flat, flat.inside(step.farthest))
    unforeseen = (beyond - gradient) / (step.farthest - x) - curvature
    unforeseen = jnp.where((step.halvings > 0) & jnp.isfinite(unforeseen), unforeseen, 0)
    return state._replace(damping=jnp.maximum(unforeseen, tuning.FADING * state.damping))


def _with_new_kinks(
    flat: FlatProblem, state: Interior, before: Iterate, step: Step, wanted: Array
) -> Interior:
    """Add the kinks that the step crossed or stopped short of.

    Their pairs start at the present barrier.
    """
    if state.found is None:
        return state
    rows = flat.rows
    point, pairs, barrier = state.iterate
    x = split(rows, before.point.v)[0]
    typical = step.sizes.x * rows.units
    found, new, gradients = state.found.with_those_between(flat, x, step.farthest, typical, wanted)
    barriers = Barriers.of(flat, found)
    to_come = jnp.minimum(step.decrement, step.objective_scale / x.size) / jnp.maximum(
        barriers.num_pairs, 1
    )
    fresh = barriers.terms[1].centered(point.v[: x.size], barrier + to_come)
    new = new.reshape(x.size, -1)
    new = jnp.pad(new, ((0, 0), (fresh.slack.shape[-1] - new.shape[-1], 0)))
    pairs = (pairs[0], select(new, fresh, pairs[1]))
    some = anywhere(new)
    return state._replace(
        iterate=Iterate(point, pairs, jnp.where(some, barriers.mean_product(pairs), barrier)),
        polish=state.polish._replace(due=jnp.where(some, jnp.inf, state.polish.due)),
        found=found,
        least=jnp.where(some, jnp.inf, state.least),
        repeats=state.repeats + gradients,
    )
