"""Sizing a study: what to record, and how many runs advance together."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcd._arrays import as_count, even_share
from jaxcd._loops import memory, recording
from jaxcd._loops.dispatch import Workload
from jaxcd._loops.placement import Placement
from jaxcd._loops.schedule import Schedule, is_side_by_side, make_schedule, vector_lanes
from jaxcd._methods.method import Method
from jaxcd._model.problem import Problem

_MOST_LANES = 2**16
_HOST_TILE_BYTES = 2**28  # lanes beyond the caches gain a CPU nothing
_RESULT_COPIES = 2  # as it is gathered, and in the result
_TILE_COPIES = 4  # of the records of the runs in flight
_SHORTEST_CHUNK = 128  # unless every leg is shorter: each chunk of draws has a fixed cost


class Request(NamedTuple):
    """The sizes that a study's caller gave, not yet checked."""

    steps: Any
    record_every: Any
    record_at: Any
    schedule: str
    devices: Any = None
    runs: int | None = None  # None for the single run of `run`, which has no lanes
    metric_bytes: int = 0  # at each record of each run
    keep_x: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    recording: recording.Recording
    recorded_stops: np.ndarray
    schedule: Schedule
    workload: Workload


def make_plan(problem: Problem, method: Method, request: Request) -> Plan:
    runs, per_step = request.runs, method.gradients_per_step(problem)
    recorded, result_bytes = plan_records(problem, per_step, request)
    legs, recorded_stops = recorded.legs()

    placement = Placement(None) if runs is None else Placement.on(request.devices)
    side_by_side = is_side_by_side(request.schedule, placement.device.platform)
    available = memory.device_bytes(placement.device)
    one_run = memory.run_bytes(problem, method) + _TILE_COPIES * result_bytes
    cure = "Use fewer blocks, goods or records, float32, or a method with a smaller state."
    memory.refuse_if_larger(one_run, available, "One run", cure)
    if runs is None:
        lanes = None
    elif side_by_side:
        lanes = even_share(-(-runs // placement.size), most_lanes(problem, placement, one_run))
    else:
        lanes = vector_lanes(problem, method)
        lanes = lanes if 2 * one_run * (lanes or 1) <= available else None
    threads = max(1, min(placement.threads, available // (2 * one_run * (lanes or 1))))
    schedule = make_schedule(problem, method, side_by_side, lanes, typical_leg(legs))
    workload = Workload(placement, threads, legs, per_step, result_bytes)
    return Plan(recorded, recorded_stops, schedule, workload)


def plan_records(
    problem: Problem, gradients_per_step: int, request: Request
) -> tuple[recording.Recording, int]:
    """The steps to record, and the bytes of one run's results. Too many are refused."""
    steps, runs = as_count("steps", request.steps, least=0), request.runs or 1
    if request.record_at is not None and request.record_every is not None:
        raise ValueError("Give record_every or record_at, not both.")
    steps_per_pass = max(1, 2 * problem.num_blocks // gradients_per_step)
    every = recording.spacing(steps, request.record_every, steps_per_pass)
    listed = None if request.record_at is None else recording.at_steps(steps, request.record_at)
    records = -(-steps // every) + 1 if listed is None else len(listed.steps)
    number = problem.total.dtype.itemsize
    result_bytes = records * (2 * number + request.metric_bytes)  # f and the gap
    result_bytes += request.keep_x * problem.num_blocks * problem.total.size * number
    extras = ["smaller metrics"] * bool(request.metric_bytes)
    extras += ["keep_x=False"] * (request.keep_x and request.runs is not None)
    memory.refuse_if_larger(
        (_RESULT_COPIES * runs + _TILE_COPIES) * result_bytes,
        memory.host_bytes(),
        f"{runs:,} runs with {records:,} records each",
        f"Lower runs, or raise record_every{''.join(f', or use {extra}' for extra in extras)}.",
    )
    return listed or recording.evenly(steps, every), result_bytes


def most_lanes(problem: Problem, placement: Placement, run_bytes: int) -> int:
    """How many runs a device can take side by side. All their rows share one 32-bit index."""
    device = placement.device
    room = _HOST_TILE_BYTES if device.platform == "cpu" else memory.device_bytes(device) // 2
    return max(1, min(room // run_bytes, _MOST_LANES, 2**31 // problem.num_blocks))


def typical_leg(legs: np.ndarray) -> int:
    median = int(np.sort(legs)[len(legs) // 2])
    return max(median, min(int(legs.max()), _SHORTEST_CHUNK))
