"""Running a method until its point is certified."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import COST_ROUNDING, epsilon, huge
from jaxcd._arrays.indexing import take_tree
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._compat.resumable import with_few_waits
from jaxcd._execution import scheduling
from jaxcd._execution.bursts import SET_UP_TRIPS, Pace, in_batches
from jaxcd._execution.method import Method, cost_of_step, traits_of
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.binding import bind
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.margins import margins_at
from jaxcd._model.slack import and_its_slack, with_slack
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._results.diagnosis import Evidence, first_of, has_blown_up, has_risen, judge
from jaxcd._results.solution import Solution
from jaxcd._solve.inputs import input_status, name_method
from jaxcd._solve.optimality.certificate import Certificate, certify
from jaxcd._solve.optimality.convexity import is_visibly_nonconvex
from jaxcd._solve.optimality.rays import is_ray, keeping_total
from jaxcd._solve.optimality.rounding import Sizes
from jaxcd._solve.projection.feasible import rebalance
from jaxcd._solve.projection.within_rows import certify_within_rows
from jaxcd._status import Status
from jaxcd._trees import PyTree, select, u32

# At most, on an accelerator. A Newton search needs from one to thirty, and wastes the spare ones.
_CHECKS_PER_WAIT = 3
MAY_BE_UNBOUNDED = (Status.STALLED, Status.MAX_STEPS, Status.NOT_CONVEX)
_FAR_OUT = 1 / 64  # of the stand-in for infinity, which methods approach but do not reach


class Settings(NamedTuple):
    tol: Any
    aim: Any  # Newton's method is given one step more, unless the residual is already this small
    max_steps: Any


class _Progress(NamedTuple):
    x: Array
    certificate: Certificate
    steps: Array
    idle_checks: Array
    status: Array
    running: Array


def schedule_for_search(problem: Problem, method: Method, on_cpu: bool) -> Schedule:
    traits = traits_of(method, problem)
    legs = np.full(_CHECKS_PER_WAIT, traits.steps_between_checks, np.uint32)
    if on_cpu:
        return scheduling.in_turn(problem, method, None, traits.steps_between_checks)
    return scheduling.side_by_side(problem, method, 1, legs, "auto")


def search(
    schedule: Schedule,
    problem: Problem,
    method: Method,
    key: Array | None,
    x0: PyTree,
    settings: Settings,
) -> Solution:
    flat, traits, tol = flat_of(problem), traits_of(method, problem), settings.tol
    stepper, valid = bind(problem, method, schedule)

    def first_point() -> Array:
        return traits.start(flat, None if x0 is None else flat.layout.join(x0))

    start = with_few_waits(first_point, SET_UP_TRIPS) if schedule.bursts else first_point()
    given = input_status(flat, valid, None if traits.certificate else start)

    no_price = jnp.zeros_like(flat.constraint.bounds[0])

    def judged(x: Array, state: PyTree) -> Certificate:
        if traits.certificate is not None:
            own = only(traits.certificate(state))
            return own._replace(price=own.price.reshape(no_price.shape))
        if flat.has_rows:
            return certify_within_rows(flat, x, first_sizes)
        return certify(flat, x, tol, first_sizes)

    if flat.has_rows:
        first_sizes: Any = Sizes.usable_at(flat.rows, start, flat.gradient(start))
    else:
        first_sizes = with_slack(flat).scale(and_its_slack(flat, start))

    def only(rows: PyTree) -> PyTree:
        return rows if schedule.lanes is None else take_tree(rows, 0)

    def next_leg(progress: _Progress) -> Array:
        left = settings.max_steps - progress.steps
        return jnp.minimum(traits.steps_between_checks, left).astype(u32)

    def checked(old: _Progress, state: PyTree) -> _Progress:
        """The progress at the end of the next leg."""
        steps = old.steps + next_leg(old).astype(old.steps.dtype)
        raw = only(stepper.position(state))
        x = raw if traits.meets_total else rebalance(flat, raw)
        certificate = judged(x, state)
        reported, idle, trouble = only(stepper.status(state)), old.idle_checks, []
        if not traits.newton_type:
            idle = jnp.where(anywhere(x != old.x), 0, idle + 1)
            trouble = [
                (_is_far_out(x), Status.UNBOUNDED),
                (jnp.isnan(certificate.residual), Status.NON_FINITE),
                (idle >= traits.patience, Status.STALLED),
            ]
        status = first_of(
            (reported != Status.SUCCESS, reported),
            *trouble,
            (steps >= settings.max_steps, Status.MAX_STEPS),
        )
        twice_within = (certificate.residual <= tol) & (old.certificate.residual <= tol)
        good = ((certificate.residual <= settings.aim) | twice_within) & ~_is_far_out(x)
        running = ~good & (status == Status.SUCCESS) & (given == Status.SUCCESS)
        return _Progress(x, certificate, steps, idle, status, running)

    first = _Progress(
        x=start,
        certificate=Certificate.of_nothing(start, no_price),
        steps=jnp.zeros_like(settings.max_steps),
        idle_checks=jnp.int32(0),
        status=given,
        running=jnp.asarray(True),
    )
    begun = stepper.prepare(start), stepper.seed(key)
    state = stepper.start(*jax.tree.map(lambda a: a.reshape(schedule.lane_shape + a.shape), begun))
    last, state = _until_done(stepper, checked, next_leg, first, state)

    x, certificate = last.x, last.certificate
    if traits.certificate is not None and not flat.has_rows:
        # A total has a certificate for any point, and a rule for its price where many would fit.
        fitted = certify(flat, x, tol, with_slack(flat).scale(and_its_slack(flat, x)))
        certificate = select(
            (fitted.residual <= tol) | ~(certificate.residual <= tol), fitted, certificate
        )
    price, residual, gap, shift = certificate
    margins = margins_at(flat, x, price, shift)
    value = margins.costs.sum()
    size = jnp.abs(margins.costs).sum()
    optimal = (residual <= tol) & ~_is_far_out(x)
    diverged = False
    rose, infeasible = False, bool(flat.limits) and anywhere(flat.limits.clip(x) != x)
    if method.monotone:
        before = flat.values(start)
        noise = COST_ROUNDING * epsilon(x) * (size + jnp.abs(before).sum())
        rose = has_risen(before.sum(), value, noise) & ~(residual <= tol)
    elif not traits.newton_type:
        diverged = ~optimal & has_blown_up(flat.value(start), value, flat.rounding_of_value(start))
    if not (traits.keeps_feasible or traits.newton_type):
        # Rebalancing has hidden any such fault in x, so look at the method's own iterate.
        own = only(stepper.position(state))
        infeasible |= ~optimal & ~flat.is_feasible(own, flat.constraint.scale(start))
    reported = jnp.where(optimal & (last.status != Status.UNBOUNDED), 0, last.status)
    on_a_ray = _is_far_out(x) | (traits.certificate is not None and last.status == Status.UNBOUNDED)
    evidence = Evidence(
        given=given,
        reported=reported,
        not_convex=is_visibly_nonconvex(flat, jnp.where(on_a_ray, start, x)),
        rose=rose,
        non_finite=~jnp.isfinite(value) | jnp.isnan(residual),
        infeasible=infeasible,
        diverged=diverged,
    )
    status = judge(evidence)
    proven = (status == Status.SUCCESS) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
    repeats = only(stepper.repeats(state))
    work = last.steps.astype(x.dtype) + (0 if repeats is None else repeats.astype(x.dtype))
    price, prices = flat.constraint.split_prices(price)
    return Solution(
        x=flat.layout.split(x),
        value=value,
        price=price,
        prices=prices,
        gap=jnp.where(proven & ~jnp.isnan(gap), gap + 2 * epsilon(x) * size, jnp.inf),
        residual=residual,
        steps=last.steps,
        evaluations=method.gradients_per_step(problem) * work,
        status=status,
        method=name_method(method),
        _margins=margins,
        _layout=flat.layout,
        _step_cost=cost_of_step(method, problem),
        _if_stalled=traits.if_stalled,
    )


@jax.jit
def with_rays_probed(problem: Problem, x0: PyTree, found: Solution) -> Solution:
    """Tell an unbounded problem from a search that failed. Only a failure needs this compiled.

    Far out along a ray, rounding can also make a convex cost look as if it were not.
    """
    if (flat := flat_of(problem)).has_rows:
        return found  # the search within several constraints looks for rays itself
    x, near = flat.layout.join(found.x), jnp.zeros(flat.shape, flat.dtype)
    near = flat.limits.clip(near if x0 is None else flat.layout.join(x0))
    x, near, flat = and_its_slack(flat, x), and_its_slack(flat, near), with_slack(flat)
    start = flat.total.fill(near, *flat.limits.box)
    failed = jnp.isin(found.status, jnp.array(MAY_BE_UNBOUNDED, jnp.int32))
    ray = is_ray(flat.in_rows(), x, keeping_total(flat, x - start))
    unbounded = failed & ray & ~is_visibly_nonconvex(flat, start)
    return dataclasses.replace(
        found,
        status=first_of((unbounded, Status.UNBOUNDED), (True, found.status)),
        gap=jnp.where(unbounded, jnp.inf, found.gap),
    )


def _until_done(
    stepper: Stepper,
    checked: Callable[[_Progress, PyTree], _Progress],
    next_leg: Callable[[_Progress], Array],
    first: _Progress,
    state: PyTree,
) -> tuple[_Progress, PyTree]:
    def going(carry: Any) -> Array:
        return carry[0].running

    def one_leg(carry: tuple[_Progress, PyTree]) -> tuple[_Progress, PyTree]:
        state = stepper.advance(carry[1], next_leg(carry[0]))
        return checked(carry[0], state), state

    def one_burst(carry: tuple[_Progress, PyTree, Pace]) -> tuple[_Progress, PyTree, Pace]:
        old, state, pace = carry
        state, pace = stepper.burst(state, pace)
        due = pace.arrived & old.running
        new = select(due, checked(old, state), old)
        return new, state, pace.toward(next_leg(new), due & new.running)

    if (bursts := stepper.schedule.bursts) is None:
        return control.while_loop(going, one_leg, (first, state))
    start = first, state, stepper.idle(state).toward(next_leg(first))
    return in_batches(going, one_burst, start, bursts.per_batch)[:2]


def _is_far_out(x: Array) -> Array:
    return jnp.abs(x).max() >= _FAR_OUT * huge(x)
