"""E f(x^k) - f*, from a population of runs that is resampled as it goes."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.indexing import take_tree
from jaxcd._compat.derivatives import refusing_derivatives
from jaxcd._compat.internals import under_transformation
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.devices.sharding import device_by_device
from jaxcd._execution.dispatch import Dispatcher, must_trace, run_in_one_piece
from jaxcd._execution.inputs import as_key, check_call, name_method
from jaxcd._execution.job import Results
from jaxcd._execution.method import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._model.floor import floor_of_way
from jaxcd._problem.problem import Problem, conform, layout_of, one_block
from jaxcd._problem.reading.numbers import as_count
from jaxcd._problem.reading.points import count_points
from jaxcd._results.design import check_resumable
from jaxcd._results.diagnosis import Symptoms, first_of, has_blown_up, judge, warn_about
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.solution import Solution
from jaxcd._solve.solve import solve
from jaxcd._status import StatusWarning
from jaxcd._studies.collecting import collect, progress_bar
from jaxcd._studies.functions import as_start
from jaxcd._studies.plan import Request, make_plan
from jaxcd._studies.resampling.islands import Islands
from jaxcd._studies.resampling.sizes import Island, size_islands
from jaxcd._studies.setup import (
    Inputs,
    Setup,
    as_optimum,
    raise_for_setup,
    set_up,
    trouble_among,
)
from jaxcd._trees import PyTree, is_traced, u32

_NO_DERIVATIVE = (
    "expected_gap has no derivative, because resampling makes it jump. Differentiate estimate."
)


@device_by_device
def expected_gap(
    problem: Problem,
    key: Array,
    steps: int,
    runs: int,
    *,
    method: Method = Pairwise(),
    x0: PyTree = None,
    optimum: Solution | None = None,
    record_every: int | None = None,
    record_at: Any = None,
    resume: ExpectedGap | None = None,
    devices: Any = None,
    schedule: str = "auto",
    progress: bool = False,
) -> ExpectedGap:
    """Estimate E f(x^k) - f* without bias, down to the rounding floor.

    Late in a study the mean is carried by slow runs that are too rare for `estimate` to meet.
    Here the runs with the larger gaps are copied, the others are dropped, and each keeps a weight
    that makes up for it. The runs are split into independent islands, which give the standard
    error and are the unit that cores and devices share. Ctrl-C raises `Interrupted`, which holds
    the finished islands. The arguments not listed here are those of `estimate`.

    Args:
        runs: At least 2. About 1,000 give 15% after 14 decades; the error falls as 1/√runs.
        x0: One start, a function from a key to a start, or an x with a leading axis, of which
            each run takes a row at random.
        optimum: `solve(problem)`, if you have it. Otherwise it is found here.
        resume: The `partial` result of the same call. Only the islands that it lacks are run.

    Examples:
        >>> import jax, jaxcd
        >>> mean = jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 1000, 1000)
        >>> exact = mean.mean[0] * (1 - 1 / 68) ** 1000
        >>> bool(0.7 < mean.mean[-1] / exact < 1.4), bool(mean.reliable[-1])
        (True, True)
    """
    as_built = problem
    problem, method, _ = check_call(problem, method)
    key = as_key(key)
    runs = as_count("runs", runs, least=2)
    is_plain_on_cpu = Placement.on(devices, problem).on_cpu and not under_transformation()
    shape = size_islands(problem, method, runs, is_plain_on_cpu)
    request = Request(steps, record_every, record_at, schedule, devices, runs)
    plan = make_plan(problem, method, request, shape)
    start = as_start(_as_one_or_random(x0, problem), problem, None)
    solution = _solved(problem) if optimum is None else optimum
    inputs = Inputs(problem, method, key, start, {}, as_optimum(problem, solution))
    setup = set_up(inputs, plan.batching, keep_x=False, as_built=as_built)
    job = _job(setup, shape)
    islands = np.arange(shape.number, dtype=u32)

    def result(results: Results, numbers: np.ndarray, seconds: float | None) -> ExpectedGap:
        (particles, noise), (ending, rose, resampled, rare_noise) = results
        feasible = plan.is_only_drift(ending.roundings_lost)
        gaps = particles.gaps[..., : shape.size]
        weights = particles.weights[..., : shape.size]
        particles = particles._replace(gaps=gaps, weights=weights)
        xp: Any = jnp if is_traced(setup, results) else np
        finite = xp.isfinite(particles.gaps).all((1, 2))
        means = (particles.weights * particles.gaps).sum(-1)
        given = first_of((xp.asarray(solution.status) != 0, solution.status), (True, setup.status))
        symptoms = Symptoms(
            given=given,
            reported=trouble_among(ending.status),
            rose=rose & finite,
            non_finite=~finite,
            infeasible=~feasible,
            diverged=finite & has_blown_up(means[:, 0], means[:, -1], ending.noise),
        )
        with np.errstate(all="ignore"):
            floors = xp.asarray(job.floor) + feasible * floor_of_way(means, noise, xp)
        particles = jax.tree.map(lambda all: all[:, plan.recorded_stops], particles)
        found = (judge(symptoms), particles, resampled.all(), numbers, floors, rare_noise)
        found = plan.workload.placement.deliver(found)
        status, particles, resampled, numbers, floors, rare_noise = found
        return ExpectedGap(
            optimum=solution.value,
            status=status,
            resampled=resampled,
            method=name_method(method),
            _islands=numbers,
            _floors=floors,
            _rare_noise=rare_noise,
            _settles=job.settles,
            _is_random=setup.study.is_random,
            _probes=shape.probes,
            _particles=particles,
            _identity=setup.identity,
            _recording=plan.recording,
            _step_cost=plan.step_cost,
        )._timed(seconds)

    if must_trace((inputs, setup)):
        if resume is not None:
            raise ValueError("resume works only outside jit and vmap.")
        held = refusing_derivatives(job, _NO_DERIVATIVE)
        results = run_in_one_piece(held, key, islands, plan.workload)
        return result(results, islands, None)

    raise_for_setup(setup, inputs)
    if resume is not None:
        check_resumable(resume, ExpectedGap, "expected_gap")
        mine = resume._design()._replace(
            recording=plan.recording,
            method=name_method(method),
            identity=setup.identity,
            dtype=one_block(problem).dtype,
        )
        resume._design().check_same(mine)
        if resume.runs != resume.islands * shape.size:
            raise ValueError("resume was made with another number of runs, so it cannot go on.")
        islands = np.setdiff1d(islands, resume._islands)

    def add(dispatcher: Dispatcher, earlier: ExpectedGap | None) -> ExpectedGap:
        new = result(dispatcher.results, dispatcher.units[dispatcher.finished], dispatcher.seconds)
        return new if earlier is None else new._joined(earlier)

    with progress_bar(progress, len(islands), int(steps) * shape.size) as report:
        dispatcher_for = functools.partial(
            Dispatcher, job, key, workload=plan.workload, report=report
        )
        mean = collect(dispatcher_for, add, islands, resume)
    warn_about(mean.status, units="islands")
    _warn_if_plain(mean)
    return mean


def _job(setup: Setup, shape: Island) -> Islands:
    sizes = u32(shape.size), u32(shape.probes), shape.capacity, shape.stage, shape.cycle
    return Islands(setup.study, setup.gap_floor, *sizes, settles=not shape.probes)


def _solved(problem: Problem) -> Solution:
    with warnings.catch_warnings(action="ignore", category=StatusWarning):
        solution = solve(lax.stop_gradient(problem) if is_traced(problem) else problem)
    if not is_traced(solution) and not solution.converged:
        raise ValueError(f"The optimum was not found, so there is no gap. {solution.message}")
    return solution


def _as_one_or_random(x0: Any, problem: Problem) -> Any:
    layout = layout_of(problem)
    if x0 is None or callable(x0) or not (rows := count_points(layout, x0)):
        return x0
    points = jax.tree.map(jnp.asarray, conform(problem, x0, "x0", leading=(rows,)))
    return lambda key: take_tree(points, jax.random.randint(key, (), 0, rows))


def _warn_if_plain(mean: ExpectedGap) -> None:
    if mean.resampled:
        return
    resolved, reliable, stderr = map(np.asarray, (mean.resolved, mean.reliable, mean.stderr))
    if (resolved & ~reliable & (stderr > 0)).any():
        warnings.warn(
            f"The runs of {mean.method} could not be resampled, so its late means are not "
            "reliable. Keep a jax.random.key in its state, and split it, or fold a new number into "
            "it, at every step.",
            StatusWarning,
            stacklevel=4,
        )
