"""Running a method until its point is certified."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import PyTree, anywhere, epsilon, huge, u32
from jaxcd._drivers.inputs import input_status, name_method
from jaxcd._drivers.verdict import Evidence, first_of, has_risen, judge
from jaxcd._loops.binding import bind
from jaxcd._loops.schedule import make_schedule
from jaxcd._methods.method import Method, traits_of
from jaxcd._model.certificate import Certificate, certify
from jaxcd._model.convexity import is_visibly_nonconvex
from jaxcd._model.flat import COST_ROUNDING
from jaxcd._model.problem import Problem, flat_of
from jaxcd._results.solution import Solution
from jaxcd._status import Status

_FAR_OUT = 1 / 64  # of the stand-in for infinity, which methods approach but do not reach


class Settings(NamedTuple):
    tol: Any
    aim: Any  # Newton's method is given one step more, unless the residual is already this small
    max_steps: Any


class _Progress(NamedTuple):
    state: PyTree
    x: Array
    certificate: Certificate
    steps: Array
    idle_checks: Array
    status: Array
    running: Array


@functools.partial(jax.jit, static_argnames="side_by_side")
def search(
    problem: Problem,
    method: Method,
    key: Array | None,
    x0: PyTree,
    settings: Settings,
    side_by_side: bool,
) -> Solution:
    flat, traits, tol = flat_of(problem), traits_of(method, problem), settings.tol
    start = traits.start(flat) if x0 is None else flat.project(flat.layout.join(x0))
    every = traits.steps_between_checks
    stepper, valid = bind(
        problem, method, make_schedule(problem, method, side_by_side, None, every)
    )
    given, first_scale = input_status(flat, valid), flat.scale(start)

    def check_again(old: _Progress) -> _Progress:
        count = jnp.minimum(every, settings.max_steps - old.steps)
        state, steps = stepper.advance(old.state, count.astype(u32)), old.steps + count
        raw = stepper.position(state)
        x = raw if traits.meets_total else flat.rebalance(raw)
        certificate = certify(flat, x, tol, first_scale)
        reported, idle, trouble = stepper.status(state), old.idle_checks, []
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
        return _Progress(state, x, certificate, steps, idle, status, running)

    unknown = jnp.asarray(jnp.inf, start.dtype)
    first = _Progress(
        state=stepper.start(stepper.prepare(start), stepper.seed(key)),
        x=start,
        certificate=Certificate(jnp.zeros_like(problem.total), unknown, unknown),
        steps=jnp.zeros_like(settings.max_steps),
        idle_checks=jnp.int32(0),
        status=given,
        running=jnp.asarray(True),
    )
    last = lax.while_loop(lambda progress: progress.running, check_again, first)

    x, (price, residual, gap) = last.x, last.certificate
    values, optimal = flat.values(x), (residual <= tol) & ~_is_far_out(x)
    value, size = values.sum(), jnp.abs(values).sum()
    rose, infeasible = False, bool(flat.limits) and anywhere(flat.limits.clip(x) != x)
    if method.monotone:
        before = flat.values(start)
        noise = COST_ROUNDING * epsilon(x) * (size + jnp.abs(before).sum())
        rose = has_risen(before.sum(), value, noise) & ~(residual <= tol)
    if not (traits.keeps_feasible or traits.newton_type):
        # Rebalancing has hidden any such fault in x, so look at the method's own iterate.
        own = stepper.position(last.state)
        infeasible |= ~optimal & ~flat.is_feasible(own, flat.constraint.volume(start))
    evidence = Evidence(
        given=given,
        reported=jnp.where(optimal & (last.status != Status.UNBOUNDED), 0, last.status),
        not_convex=is_visibly_nonconvex(flat, jnp.where(_is_far_out(x), start, x)),
        rose=rose,
        non_finite=~jnp.isfinite(value) | jnp.isnan(residual),
        infeasible=infeasible,
    )
    status = judge(evidence)
    proven = (status == Status.SUCCESS) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
    repeats = stepper.repeats(last.state)
    work = last.steps.astype(x.dtype) + (0 if repeats is None else repeats.astype(x.dtype))
    return Solution(
        x=flat.layout.split(x),
        value=value,
        price=price,
        gap=jnp.where(proven & ~jnp.isnan(gap), gap + 2 * epsilon(x) * size, jnp.inf),
        residual=residual,
        steps=last.steps,
        evaluations=method.gradients_per_step(problem) * work,
        status=status,
        method=name_method(method),
    )


def _is_far_out(x: Array) -> Array:
    return jnp.abs(x).max() >= _FAR_OUT * huge(x)
