"""Sizing a study: what to record, and how many runs advance together."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcd._execution import scheduling
from jaxcd._execution.devices import memory
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.jobs.dispatch import Workload
from jaxcd._execution.method import Method
from jaxcd._execution.schedule import Schedule, is_side_by_side
from jaxcd._machine import host_bytes
from jaxcd._problem.problem import Problem, one_block
from jaxcd._problem.reading.numbers import as_count
from jaxcd._results import recording
from jaxcd._studies.resampling.sizes import Island
from jaxcd._trees import even_share

_MOST_LANES = 2**16
# Many listed records, as on a log scale, make short intervals that would waste a long chunk.
_MANY_LISTED, _UNEVEN_INTERVAL = 16, 256
_HOST_GROUP_BYTES = 2**28  # lanes beyond the caches gain a CPU nothing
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
    schedule: Schedule  # for the device at hand
    # For a program that is yet to be compiled: the schedule on a CPU, and that on anything else.
    schedules: Callable[[], tuple[Schedule, Schedule]]
    unit_bytes: int  # on the device, for each run or island in flight


def make_plan(
    problem: Problem, method: Method, request: Request, island: Island | None = None
) -> Plan:
    """Plan a study whose units of work are single runs, or else islands of them."""
    runs, per_step = request.runs or 1, method.gradients_per_step(problem)
    recorded, record_bytes, ending_bytes = plan_records(problem, per_step, request)
    intervals, recorded_stops = recorded.intervals()
    result_bytes = len(recorded.steps) * record_bytes + ending_bytes
    alone = request.runs is None
    placement = Placement.beside(problem) if alone else Placement.on(request.devices, problem)
    device, size = placement.device, island.capacity if island else 1
    available = memory.device_bytes(device)
    unit_bytes = size * (memory.run_bytes(problem, method) + _COPIES_IN_FLIGHT * result_bytes)
    cure = "Use fewer blocks, goods or records, float32, or a method with a smaller state."
    memory.refuse_if_larger(
        unit_bytes, available, f"One island of {island.size:,} runs" if island else "One run", cure
    )
    usual_interval = island.stage if island else request.record_every
    if not island and request.record_at is not None and len(intervals) > _MANY_LISTED:
        usual_interval = _UNEVEN_INTERVAL

    def schedule_for(platform: str) -> Schedule:
        if not is_side_by_side(request.schedule, platform):
            lanes = None if alone else scheduling.vector_lanes(problem, method)
            fits = 2 * unit_bytes * (lanes or 1) <= available
            return scheduling.in_turn(problem, method, lanes if fits else None, usual_interval)
        budget = _HOST_GROUP_BYTES if platform == "cpu" else _UNSEEN_DEVICE_BYTES
        budget = available // 2 if platform == device.platform != "cpu" else budget
        # All lanes' rows share one 32-bit index.
        most = min(budget // unit_bytes, min(_MOST_LANES, 2**31 // problem.num_blocks) // size)
        units = even_share(-(-runs // (size * placement.size)), max(1, most))
        cut = (
            recording.cut_intervals(np.minimum(intervals, 8 * island.stage), island.stage, None)[0]
            if island
            else intervals
        )
        return scheduling.side_by_side(problem, method, units * size, cut, request.schedule)

    def schedules() -> tuple[Schedule, Schedule]:
        if request.schedule != "auto" or placement.mesh is not None:
            return schedule, schedule
        return schedule_for("cpu"), schedule_for("gpu") if device.platform == "cpu" else schedule

    schedule = schedule_for(device.platform)
    in_flight = 2 * unit_bytes * max((schedule.lanes or 1) // size, 1)
    threads = max(1, min(placement.threads, available // in_flight))
    workload = Workload(
        placement, threads, intervals, per_step, size * record_bytes, size * ending_bytes
    )
    return Plan(recorded, recorded_stops, workload, schedule, schedules, unit_bytes)


def plan_records(
    problem: Problem, gradients_per_step: int, request: Request
) -> tuple[recording.Recording, int, int]:
    """Return the steps to record, and the bytes of a run's record and of its end.

    Too many are refused.
    """
    steps, runs = as_count("steps", request.steps, least=0), request.runs or 1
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
