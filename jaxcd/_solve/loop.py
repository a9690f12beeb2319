"""Running a method until its point is certified."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import COST_ROUNDING, epsilon
from jaxcd._arrays.loops import least_in_batch
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._compat.caches import by_shapes
from jaxcd._compat.programs import shapes_of
from jaxcd._execution.binding import bind
from jaxcd._execution.inputs import name_method
from jaxcd._execution.method import Method, cost_of_step
from jaxcd._execution.stepper import Stepper
from jaxcd._kernel.runs import alone
from jaxcd._model.flat import FlatProblem
from jaxcd._model.margins import margins_at
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._results.diagnosis import Symptoms, first_of, has_risen, is_only_drift, judge
from jaxcd._results.solution import Solution
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.optimality.convexity import is_visibly_nonconvex
from jaxcd._solve.optimality.noise import cost_noise
from jaxcd._solve.termination import Check, Termination, is_far_out, termination_of
from jaxcd._status import Imprecision, Status
from jaxcd._trees import PyTree, select, u32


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


def search(
    problem: Problem,
    method: Method,
    key: Array | None,
    x0: PyTree,
    settings: Settings,
    pause: Pause | None = None,
) -> tuple[Solution, Pause | None]:
    """Return the solution so far, and with a `pause` the one from which a later call goes on."""
    flat = flat_of(problem)
    termination = termination_of(method, problem)
    tol = settings.tol
    stepper, valid = bind(problem, method)
    state, first = _begin(stepper, termination, key, x0, settings)
    start = first.check.x

    given = termination.input_status(flat, valid, start)
    checked = termination.checker(flat, start, tol)

    def to_next_check(carry: tuple[PyTree, _Progress]) -> tuple[PyTree, _Progress]:
        state, old = carry
        # Under `vmap` the searches that still go on have all taken the most steps.
        taken = -least_in_batch(-old.steps)
        count = jnp.minimum(termination.checks.steps_between, settings.max_steps - taken)
        phase = (taken % (stepper.period or 1)).astype(u32)
        advance = functools.partial(stepper.advance, state, phase, count.astype(u32))
        # A Newton search takes one step between checks, and leaves its matrices to XLA.
        state = (
            advance() if termination.checks.steps_between == 1 else alone(advance, stepper.batching)
        )
        steps = old.steps + count
        check = checked(old.check, stepper.position(state), state)
        reported = stepper.status(state)
        trouble = first_of(
            (reported != Status.SUCCESS, reported),
            (check.trouble != Status.SUCCESS, check.trouble),
            (steps >= settings.max_steps, Status.MAX_STEPS),
        )
        residual = check.certificate.residual
        before = old.check.certificate.residual
        good = (residual <= settings.aim) | ((residual <= tol) & (before <= tol))
        running = ~(good & ~is_far_out(check.x))
        running &= (trouble == Status.SUCCESS) & (given == Status.SUCCESS)
        return state, _Progress(check._replace(trouble=trouble), steps, running)

    if pause is not None:
        state, first = select(pause.resume, (pause.state, pause.progress), (state, first))

    def going(now: _Progress) -> Array:
        return now.running if pause is None else now.running & (now.steps < pause.at_step)

    state, progress = control.while_loop(lambda c: going(c[1]), to_next_check, (state, first))
    last, steps, _ = progress

    x = last.x
    price, residual, gap, shift, noisy = termination.last_certificate(flat, last, tol)
    margins = margins_at(flat, x, price, shift)
    value = margins.costs.sum()
    size = jnp.abs(margins.costs).sum()
    optimal = (residual <= tol) & ~is_far_out(x)
    unbounded = last.trouble == Status.UNBOUNDED
    diverged, roundings_lost = termination.faults(flat, start, stepper.position(state), value)
    lost = ~is_only_drift(roundings_lost, steps.astype(x.dtype), cost_of_step(method, problem))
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
    repeats = stepper.repeats(state)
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
    flat = stepper.flat
    start = termination.start(flat, None if x0 is None else flat.layout.join(x0))
    given = termination.handed_over(start, x0 is not None)
    state = stepper.start(None if given is None else stepper.prepare(given), stepper.seed(key))
    nothing = Certificate.of_nothing(start, jnp.zeros_like(flat.constraint.bounds[0]))
    unchecked = Check(start, nothing, jnp.int32(Status.SUCCESS), jnp.int32(0))
    return state, _Progress(unchecked, jnp.zeros_like(settings.max_steps), jnp.asarray(True))


@by_shapes
def shapes_of_pause(problem: Problem, method: Method, *others: Any) -> tuple[PyTree, _Progress]:
    """Return those of the state and of the progress. The arguments are those of `search`."""

    def begin(problem: Problem, method: Method, *others: Any) -> tuple[PyTree, _Progress]:
        return _begin(bind(problem, method)[0], termination_of(method, problem), *others)

    return shapes_of(begin, problem, method, *others)


def _has_risen_from(flat: FlatProblem, start: Array, value: Array, size: Array) -> Array:
    before = flat.values(start)
    noise = COST_ROUNDING * epsilon(value) * (size + jnp.abs(before).sum())
    return has_risen(before.sum(), value, noise + 2 * cost_noise(flat, start).sum())
