"""Many independent runs of a method."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxcd._execution.devices.sharding import device_by_device
from jaxcd._execution.dispatch import Dispatcher, must_trace
from jaxcd._execution.inputs import as_key, check_call, name_method
from jaxcd._execution.job import Results
from jaxcd._execution.method import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem, one_block
from jaxcd._problem.reading.numbers import as_count
from jaxcd._results.design import Design
from jaxcd._results.diagnosis import warn_about
from jaxcd._results.estimate import Estimate, design_of
from jaxcd._results.solution import Solution
from jaxcd._status import StatusWarning
from jaxcd._studies.collecting import collect, progress_bar
from jaxcd._studies.functions import Metrics, as_metrics, as_start
from jaxcd._studies.plan import Request, make_plan
from jaxcd._studies.setup import (
    Inputs,
    as_optimum,
    outcome_of,
    raise_for_setup,
    set_up,
    trace_study,
)
from jaxcd._trees import PyTree, byte_size, u32


@device_by_device
def estimate(
    problem: Problem,
    key: Array,
    steps: int,
    runs: int,
    *,
    method: Method = Pairwise(),
    x0: PyTree = None,
    record_every: int | None = None,
    record_at: Any = None,
    optimum: Solution | None = None,
    target_stderr: float | None = None,
    first_run: int = 0,
    resume: Estimate | None = None,
    devices: Any = None,
    schedule: str = "auto",
    progress: bool = False,
    metrics: Metrics | None = None,
    keep_x: bool = False,
) -> Estimate:
    """Estimate E[f(x^k)] from independent runs. Run r is `run` with `fold_in(key, r)`.

    A plain call uses every core. Ctrl-C raises `Interrupted`, which holds the finished runs.
    The arguments not listed here are those of `run`.

    Args:
        runs: How many runs to make; with `target_stderr`, the most.
        x0: As for `run`, where a function gives each run a start of its own; or an x with a
            leading axis of `runs`, such as an earlier result's `x`, whose rows are projected.
        optimum: `solve(problem)`. With it, f(x^k) - f* is also recorded, to far below the
            rounding error of f, for `Estimate.gap`.
        target_stderr: Keep doubling the runs until the standard error at the last step is at
            most this. For plain calls only.
        first_run: The number of the first run, for ranges to be joined by `Estimate.merge`.
        resume: An earlier result of the same study. Only the runs that it lacks are made.
        devices: A list of JAX devices or a `Mesh` to share the runs. By default, all local
            accelerators.
        keep_x: Keep each run's last x, as the result's `x`.

    Examples:
        >>> import jax, jaxcd
        >>> study = jaxcd.estimate(jaxcd.datasets.ieee300(), jax.random.key(0), steps=690, runs=200)
        >>> study.values.shape, study.mean.shape
        ((200, 11), (11,))
    """
    as_built = problem
    problem, method, _ = check_call(problem, method)
    key = as_key(key)
    captured = as_metrics(metrics, problem, method)
    runs = as_count("runs", runs, least=1)
    first_run = as_count("first_run", first_run, least=0)
    metric_bytes = byte_size([metric.result for metric in captured.values()])
    keep_x = bool(keep_x)
    request = Request(steps, record_every, record_at, schedule, devices, runs, metric_bytes, keep_x)
    plan = make_plan(problem, method, request)
    if first_run + runs > 2**32:
        raise ValueError("first_run + runs must be at most 2**32, the range of fold_in.")
    run_ids = np.arange(first_run, first_run + runs, dtype=u32)
    best = None if optimum is None else as_optimum(problem, optimum)
    inputs = Inputs(problem, method, key, as_start(x0, problem, run_ids), captured, best)
    setup = set_up(inputs, plan.batching, keep_x=keep_x, as_built=as_built)

    def result(results: Results, ids: np.ndarray, seconds: float | None) -> Estimate:
        outcome = outcome_of(setup, plan, results)
        records, status, x, floors = plan.workload.placement.deliver(outcome)
        return Estimate(
            status=status,
            run_ids=ids,
            x=x,
            method=name_method(method),
            _records=records,
            _floors=floors,
            _identity=setup.identity,
            _recording=plan.recording,
            _step_cost=plan.step_cost,
            _is_random=setup.study.is_random,
        )._timed(seconds)

    if must_trace((inputs, setup)):
        if target_stderr is not None or resume is not None:
            raise ValueError("target_stderr and resume work only outside jit and vmap.")
        return result(trace_study(setup.study, key, run_ids, plan, method), run_ids, None)

    raise_for_setup(setup, inputs)
    if target_stderr is not None and not target_stderr > 0:
        raise ValueError(f"target_stderr must be positive, got {target_stderr}.")
    if resume is not None:
        shapes = {name: metric.result for name, metric in captured.items()}
        name = name_method(method)
        identity = setup.identity
        dtype = one_block(problem).dtype
        design = Design(plan.recording, name, identity, shapes, best is not None, keep_x, dtype)
        design_of(resume, "resume").check_same(design)
        run_ids = np.setdiff1d(run_ids, resume.run_ids)

    def add(dispatcher: Dispatcher, earlier: Estimate | None) -> Estimate:
        new = result(dispatcher.results, dispatcher.units[dispatcher.finished], dispatcher.seconds)
        return new if earlier is None else new.merge(earlier)

    def is_precise(study: Estimate) -> bool:
        return target_stderr is None or _last_stderr(study) <= target_stderr

    with progress_bar(progress, len(run_ids), int(steps)) as report:

        def start(ids: np.ndarray) -> Dispatcher:
            return Dispatcher(setup.study, key, ids, plan.workload, report)

        study = collect(start, add, run_ids, resume, is_precise if target_stderr else None)
    warn_about(study.status)
    if not is_precise(study):
        warnings.warn(
            f"After {study.runs} runs the standard error is {_last_stderr(study):.3g}, above "
            f"target_stderr = {target_stderr:.3g}. Raise runs, and pass this result as resume.",
            StatusWarning,
            stacklevel=3,
        )
    return study


def _last_stderr(study: Estimate) -> float:
    return float((study.gap() if design_of(study, "study").has_gaps else study).stderr[-1])
