"""Sizing a study: what to record, and how many runs advance together."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcd._execution.binding import batching_for
from jaxcd._execution.devices import memory
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.dispatch import Workload
from jaxcd._execution.method import Method, cost_of_step
from jaxcd._kernel.runs import Batching
from jaxcd._machine import host_bytes
from jaxcd._problem.problem import Problem, one_block
from jaxcd._problem.reading.numbers import as_count
from jaxcd._results import recording
from jaxcd._results.diagnosis import is_only_drift
from jaxcd._results.work import StepCost
from jaxcd._studies.resampling.sizes import Island
from jaxcd._trees import even_share

_SCHEDULES = ("auto", "kernel", "scan")
_FORMER_SCHEDULES = ("in_turn", "side_by_side", "waves")  # These were released, and mean "auto".
# On a CPU, XLA's fixed cost for each operation is shared by a tile of runs, up to these sizes.
_CPU_TILE = 32
_CPU_TILE_BYTES = 2**26
_RESULT_COPIES = 2  # as it is gathered, and in the result
_COPIES_IN_FLIGHT = 4  # of the records of the runs in flight
_UNSEEN_DEVICE_BYTES = 2**32  # for a program that may be exported to a card that is not here


class Request(NamedTuple):
    """The sizes that a study's caller gave, not yet checked."""

    steps: Any
    record_every: Any
    record_at: Any
    schedule: str
    devices: Any = None
    runs: int | None = None  # None for the single run of `run`
    metric_bytes: int = 0  # at each record of each run
    keep_x: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    recording: recording.Recording
    recorded_stops: np.ndarray
    workload: Workload
    batching: Batching  # of runs, also within an island
    step_cost: StepCost

    def is_only_drift(self, roundings_lost: Any) -> Any:
        return is_only_drift(roundings_lost, float(self.recording.steps[-1]), self.step_cost)


def make_plan(
    problem: Problem, method: Method, request: Request, island: Island | None = None
) -> Plan:
    """Plan a study whose units of work are single runs, or else islands of them."""
    runs = request.runs or 1
    per_step = method.gradients_per_step(problem)
    recorded, record_bytes, ending_bytes = plan_records(problem, per_step, request)
    intervals, recorded_stops = recorded.intervals()
    result_bytes = len(recorded.steps) * record_bytes + ending_bytes
    alone = request.runs is None
    placement = Placement.beside(problem) if alone else Placement.on(request.devices, problem)
    device = placement.device
    size = island.capacity if island else 1
    available = memory.device_bytes(device)
    run_bytes = memory.run_bytes(problem, method)
    unit_bytes = size * (run_bytes + _COPIES_IN_FLIGHT * result_bytes)
    cure = "Use fewer blocks, goods or records, float32, or a method with a smaller state."
    memory.refuse_if_larger(
        unit_bytes, available, f"One island of {island.size:,} runs" if island else "One run", cure
    )
    on_cpu = placement.on_cpu
    budget = _UNSEEN_DEVICE_BYTES if on_cpu else available // 2
    each_thread = island.size if island else 0 if alone else runs // placement.threads
    batching = _batching(problem, method, request.schedule, each_thread, run_bytes, available)
    batching = dataclasses.replace(
        batching,
        cpu_tile=math.gcd(batching.cpu_tile, size) if island else batching.cpu_tile,
        device_tile=size * max(1, budget // (size * run_bytes)),
        card_bytes=budget,
    )
    if on_cpu:
        width = 1 if island or alone else batching.cpu_tile
    else:
        units = -(-(island.number if island else runs) // placement.size)
        width = even_share(units, max(1, budget // unit_bytes))
    threads = max(1, min(placement.threads, available // (2 * unit_bytes * width)))
    sizes = size * record_bytes, size * ending_bytes
    workload = Workload(placement, threads, width, intervals, per_step, *sizes)
    return Plan(recorded, recorded_stops, workload, batching, cost_of_step(method, problem))


def _batching(
    problem: Problem, method: Method, schedule: str, runs: int, run_bytes: int, available: int
) -> Batching:
    """Lanes pay only if each thread has the `runs` to fill half of them."""
    if schedule not in _SCHEDULES + _FORMER_SCHEDULES:
        raise ValueError(f"schedule must be one of {_SCHEDULES}, got {schedule!r}.")
    batching = batching_for(problem, method)
    if 2 * runs < batching.group or 2 * run_bytes * batching.group > available:
        batching = dataclasses.replace(batching, lanes=False)
    tile = max(1, min(_CPU_TILE, _CPU_TILE_BYTES // run_bytes))
    return dataclasses.replace(
        batching,
        schedule=schedule if schedule in _SCHEDULES else "auto",
        cpu_tile=tile if schedule == "scan" else batching.group,
    )


def plan_records(
    problem: Problem, gradients_per_step: int, request: Request
) -> tuple[recording.Recording, int, int]:
    """Return the steps to record, and the bytes of a run's record and of its end.

    Too many are refused.
    """
    steps = as_count("steps", request.steps, least=0)
    runs = request.runs or 1
    if request.record_at is not None and request.record_every is not None:
        raise ValueError("Give record_every or record_at, not both.")
    steps_per_pass = max(1, 2 * problem.num_blocks // gradients_per_step)
    every = recording.spacing(steps, request.record_every, steps_per_pass)
    listed = None if request.record_at is None else recording.at_steps(steps, request.record_at)
    records = -(-steps // every) + 1 if listed is None else len(listed.steps)
    number = one_block(problem).dtype.itemsize
    record_bytes = 3 * number + request.metric_bytes  # f, the gap and its noise
    ending_bytes = request.keep_x * problem.num_blocks * one_block(problem).size * number
    extras = ["smaller metrics"] * bool(request.metric_bytes)
    extras += ["keep_x=False"] * (request.keep_x and request.runs is not None)
    memory.refuse_if_larger(
        (_RESULT_COPIES * runs + _COPIES_IN_FLIGHT) * (records * record_bytes + ending_bytes),
        host_bytes(),
        f"{runs:,} runs with {records:,} records each",
        f"Lower runs, or raise record_every{''.join(f', or use {extra}' for extra in extras)}.",
    )
    return listed or recording.evenly(steps, every), record_bytes, ending_bytes
