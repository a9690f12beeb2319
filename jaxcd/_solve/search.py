"""Running a method until its point is certified."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import COST_ROUNDING, epsilon
from jaxcd._arrays.indexing import take_tree
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat.caches import by_shapes
from jaxcd._compat.programs import shapes_of
from jaxcd._execution import scheduling
from jaxcd._execution.intervals import run_intervals, set_up_on
from jaxcd._execution.method import Method, cost_of_step
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.binding import bind
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.flat import FlatProblem
from jaxcd._model.margins import margins_at
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._results.diagnosis import Symptoms, first_of, has_risen, judge
from jaxcd._results.solution import Solution
from jaxcd._solve.inputs import name_method
from jaxcd._solve.termination import Check, Termination, is_far_out, termination_of
from jaxcd._solvers.optimality.certificate import Certificate
from jaxcd._solvers.optimality.convexity import is_visibly_nonconvex
from jaxcd._solvers.optimality.noise import cost_noise
from jaxcd._status import Imprecision, Status
from jaxcd._trees import PyTree, select, u32

# At most, on an accelerator. A Newton search needs from one to thirty, and wastes the spare ones.
_CHECKS_PER_WAIT = 3


class Settings(NamedTuple):
    tol: Any
    aim: Any  # Newton's method is given one step more, unless the residual is already this small
    max_steps: Any


class _Progress(NamedTuple):
    check: Check
    steps: Array
    running: Array


class Pause(NamedTuple):
    """A search between two calls. The host cuts a long one into pieces, so that Ctrl-C works."""

    resume: Any  # whether to go on from the state and the progress, which are otherwise blank
    at_step: Any  # The call returns at the first check from this step on.
    state: PyTree
    progress: _Progress


def schedule_for_search(problem: Problem, method: Method, on_cpu: bool) -> Schedule:
    interval = termination_of(method, problem).checks.steps_between
    if on_cpu:
        return scheduling.in_turn(problem, method, None, interval)
    intervals = np.full(_CHECKS_PER_WAIT, interval, np.uint32)
    return scheduling.side_by_side(problem, method, 1, intervals, "auto")


def search(
    schedule: Schedule,
    problem: Problem,
    method: Method,
    key: Array | None,
    x0: PyTree,
    settings: Settings,
    pause: Pause | None = None,
) -> tuple[Solution, Pause | None]:
    """Return the solution so far, and with a `pause` the one from which a later call goes on."""
    flat, termination, tol = flat_of(problem), termination_of(method, problem), settings.tol
    stepper, valid = bind(problem, method, schedule)
    state, first = _begin(stepper, termination, key, x0, settings)
    start = first.check.x

    def only_run(rows: PyTree) -> PyTree:
        return rows if schedule.lanes is None else take_tree(rows, 0)

    given = termination.input_status(flat, valid, start)
    checked = termination.checker(flat, start, tol)

    def next_interval(progress: _Progress) -> Array:
        left = settings.max_steps - progress.steps
        return jnp.minimum(termination.checks.steps_between, left).astype(u32)

    def at_stop(old: _Progress, state: PyTree, due: ArrayLike) -> _Progress:
        steps = old.steps + next_interval(old).astype(old.steps.dtype)
        iterate, reported, own = only_run(
            (stepper.position(state), stepper.status(state), stepper.by_run(state))
        )
        check = checked(old.check, iterate, own)
        trouble = first_of(
            (reported != Status.SUCCESS, reported),
            (check.trouble != Status.SUCCESS, check.trouble),
            (steps >= settings.max_steps, Status.MAX_STEPS),
        )
        residual, before = check.certificate.residual, old.check.certificate.residual
        good = (residual <= settings.aim) | ((residual <= tol) & (before <= tol))
        running = ~(good & ~is_far_out(check.x))
        running &= (trouble == Status.SUCCESS) & (given == Status.SUCCESS)
        return select(due, _Progress(check._replace(trouble=trouble), steps, running), old)

    if pause is not None:
        state, first = select(pause.resume, (pause.state, pause.progress), (state, first))

    def going(now: _Progress) -> Array:
        return now.running if pause is None else now.running & (now.steps < pause.at_step)

    state, progress = run_intervals(
        stepper, state, first, going=going, next_interval=next_interval, at_stop=at_stop
    )
    last, steps, _ = progress

    x, (price, residual, gap, shift, noisy) = last.x, termination.last_certificate(flat, last, tol)
    margins = margins_at(flat, x, price, shift)
    value, size = margins.costs.sum(), jnp.abs(margins.costs).sum()
    optimal = (residual <= tol) & ~is_far_out(x)
    unbounded = last.trouble == Status.UNBOUNDED
    diverged, lost = termination.faults(flat, start, only_run(stepper.position(state)), value)
    symptoms = Symptoms(
        given=given,
        reported=jnp.where(optimal & ~unbounded, 0, last.trouble),
        not_convex=is_visibly_nonconvex(flat, jnp.where(is_far_out(x) | unbounded, start, x)),
        rose=method.monotone and _has_risen_from(flat, start, value, size) & ~(residual <= tol),
        non_finite=~jnp.isfinite(value) | jnp.isnan(residual),
        infeasible=(~optimal & lost) | (bool(flat.limits) and anywhere(flat.limits.clip(x) != x)),
        diverged=~optimal & diverged,
    )
    status = judge(symptoms)
    proven = (status == Status.SUCCESS) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
    repeats = only_run(stepper.repeats(state))
    work = steps.astype(x.dtype) + (0 if repeats is None else repeats.astype(x.dtype))
    price, prices = flat.constraint.split_prices(price)
    solution = Solution(
        x=flat.layout.split(x),
        value=value,
        price=price,
        prices=prices,
        gap=jnp.where(proven & ~jnp.isnan(gap), gap + 2 * epsilon(x) * size, jnp.inf),
        residual=residual,
        steps=steps,
        evaluations=method.gradients_per_step(problem) * work,
        status=status,
        method=name_method(method),
        _margins=margins,
        _imprecision=jnp.int32(Imprecision.UNCHECKED) * (noisy & (status == Status.SUCCESS)),
        _layout=flat.layout,
        _step_cost=cost_of_step(method, problem),
        _if_stalled=termination.checks.advice,
    )
    return solution, pause and pause._replace(state=state, progress=progress)


def _begin(
    stepper: Stepper, termination: Termination, key: Array | None, x0: PyTree, settings: Settings
) -> tuple[PyTree, _Progress]:
    flat, schedule = stepper.flat, stepper.schedule

    def started() -> tuple[Array, PyTree]:
        start = termination.start(flat, None if x0 is None else flat.layout.join(x0))
        given = termination.handed_over(start, x0 is not None)
        one = None if given is None else stepper.prepare(given), stepper.seed(key)
        lanes = jax.tree.map(lambda a: a.reshape(schedule.lane_shape + a.shape), one)
        return start, stepper.start(*lanes)

    start, state = set_up_on(schedule, started)
    nothing = Certificate.of_nothing(start, jnp.zeros_like(flat.constraint.bounds[0]))
    unchecked = Check(start, nothing, jnp.int32(Status.SUCCESS), jnp.int32(0))
    return state, _Progress(unchecked, jnp.zeros_like(settings.max_steps), jnp.asarray(True))


@by_shapes
def shapes_of_pause(
    schedule: Schedule, problem: Problem, method: Method, *others: Any
) -> tuple[PyTree, _Progress]:
    """Return those of the state and of the progress. The arguments are those of `search`."""

    def begin(problem: Problem, method: Method, *others: Any) -> tuple[PyTree, _Progress]:
        return _begin(bind(problem, method, schedule)[0], termination_of(method, problem), *others)

    return shapes_of(begin, problem, method, *others)


def _has_risen_from(flat: FlatProblem, start: Array, value: Array, size: Array) -> Array:
    before = flat.values(start)
    noise = COST_ROUNDING * epsilon(value) * (size + jnp.abs(before).sum())
    return has_risen(before.sum(), value, noise + 2 * cost_noise(flat, start).sum())
