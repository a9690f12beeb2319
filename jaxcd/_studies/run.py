"""One run of a method."""

from typing import Any

import jax
from jax import Array

from jaxcd._execution.devices.sharding import device_by_device
from jaxcd._execution.dispatch import Dispatcher, must_trace
from jaxcd._execution.inputs import as_key, check_call
from jaxcd._execution.method import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem
from jaxcd._results.diagnosis import warn_about
from jaxcd._results.trace import Trace
from jaxcd._studies.collecting import progress_bar
from jaxcd._studies.functions import Metrics, as_metrics, as_start
from jaxcd._studies.plan import Request, make_plan
from jaxcd._studies.setup import Inputs, outcome_of, raise_for_setup, set_up, trace_study
from jaxcd._trees import PyTree, byte_size


@device_by_device
def run(
    problem: Problem,
    key: Array,
    steps: int,
    *,
    method: Method = Pairwise(),
    x0: PyTree = None,
    record_every: int | None = None,
    record_at: Any = None,
    schedule: str = "auto",
    progress: bool = False,
    metrics: Metrics | None = None,
) -> Trace:
    """Take `steps` steps of a method, and record f(x^k) on the way.

    `grad` and `jacfwd` pass through it, with the draws held fixed.

    Args:
        problem: What to minimize.
        key: A JAX random key. The draws depend on it and on the step alone.
        steps: How many steps to take.
        method: The update rule.
        x0: A feasible start, or a function from a key to a start, which is then projected.
            By default, the feasible point nearest to zero.
        record_every: Steps between records. By default there are about 100 records, or as few
            as 10 where recording would outweigh the steps.
        record_at: Instead of `record_every`: a list of steps, or `"log"` for log-spaced ones.
        schedule: `"kernel"` runs the loop as native code, or raises and names what prevents that.
            `"scan"` leaves it to XLA. `"auto"` takes the kernel where it can, and so do the older
            names `"in_turn"`, `"side_by_side"` and `"waves"`.
        progress: Show a progress bar. Ignored under `jit` and `vmap`.
        metrics: Functions of x, by name, to record beside f. Each returns an array or a pytree.
            One that names the argument `memory` also gets a pair method's whole `Memory`.

    Examples:
        >>> import jax, jaxcd
        >>> trace = jaxcd.run(jaxcd.datasets.ieee300(), jax.random.key(0), 2000, record_every=1000)
        >>> trace.steps.tolist(), round(float(trace.values[-1]))
        ([0, 1000, 2000], 706240)
    """
    problem, method, _ = check_call(problem, method)
    key = as_key(key)
    captured = as_metrics(metrics, problem, method)
    inputs = Inputs(problem, method, key, as_start(x0, problem, None), captured, None)
    metric_bytes = byte_size([metric.result for metric in captured.values()])
    request = Request(steps, record_every, record_at, schedule, None, None, metric_bytes, True)
    plan = make_plan(problem, method, request)
    setup = set_up(inputs, plan.batching, keep_x=True)
    if must_trace((inputs, setup)):
        results = trace_study(setup.study, key, None, plan, method)
        outcome = outcome_of(setup, plan, results)
        seconds = None
    else:
        raise_for_setup(setup, inputs)
        with progress_bar(progress, 1, int(steps)) as report:
            dispatcher = Dispatcher(setup.study, key, None, plan.workload, report)
            dispatcher.run()
        outcome = outcome_of(setup, plan, dispatcher.results)
        seconds = dispatcher.seconds
        warn_about(outcome.status[0])
    records, status, x, _ = plan.workload.placement.deliver(
        jax.tree.map(lambda rows: rows[0], outcome)
    )
    trace = Trace(x, status, records, plan.recording, plan.step_cost, setup.study.is_random)
    return trace._timed(seconds)
