"""Sizing the islands and stages of `expected_gap`.

The sizes that shape the estimate depend on the problem, the method and the runs alone, so that
the same key gives the same answer on any machine.
"""

import math
from typing import NamedTuple

from jaxcd._arrays import even_share
from jaxcd._drivers.plan import Plan, Request, most_lanes, plan_records
from jaxcd._loops import memory
from jaxcd._loops.dispatch import Workload
from jaxcd._loops.placement import Placement
from jaxcd._loops.schedule import is_side_by_side, make_schedule, vector_lanes
from jaxcd._methods.method import Method
from jaxcd._model.problem import Problem

# Fewer islands would widen Student's interval; more would be small, and so skewed. With more
# runs both their number and their size grow, in the proportion that 8 of 125 have.
_FEWEST_ISLANDS, _SIZE_PER_ISLAND = 8, 16
# Islands shrink to hold this many entries of x, 1 GB in float64, but not below this many runs.
_ISLAND_ENTRIES, _SMALLEST_ISLAND = 2**27, 64
# At best the mean gap falls by e in (N - 1) / (τ - 1) steps. Three stages in that time have almost
# the least variance, and their O(N) looks at each run cost about half as much as the steps.
_STAGES_PER_E_FOLD = 3


class IslandShape(NamedTuple):
    number: int
    size: int
    stage: int
    at_once: int  # on one device


def plan_islands(problem: Problem, method: Method, request: Request) -> tuple[Plan, IslandShape]:
    runs, per_step = request.runs or 1, method.gradients_per_step(problem)
    largest = max(_ISLAND_ENTRIES // (problem.num_blocks * problem.total.size), _SMALLEST_ISLAND)
    count = max(_FEWEST_ISLANDS, math.isqrt(runs // _SIZE_PER_ISLAND), -(-runs // largest))
    count = min(count, runs)
    size = -(-runs // count)
    if count * size > 2**32:
        raise ValueError("runs must be at most 2**32, the range of fold_in.")
    stage = -(-problem.num_blocks // (_STAGES_PER_E_FOLD * max(per_step - 1, 1)))
    recorded, result_bytes = plan_records(problem, per_step, request)
    legs, recorded_stops = recorded.legs()

    placement = Placement.on(request.devices)
    side_by_side = is_side_by_side(request.schedule, placement.device.platform)
    available = memory.device_bytes(placement.device)
    one_run = memory.run_bytes(problem, method) + 4 * result_bytes
    cure = "Use fewer runs, blocks, goods or records, or float32."
    memory.refuse_if_larger(size * one_run, available, f"One island of {size:,} runs", cure)
    at_once, lanes = 1, vector_lanes(problem, method)
    if side_by_side:
        fit = max(1, most_lanes(problem, placement, one_run) // size)
        at_once = even_share(-(-count // placement.size), fit)
        lanes = at_once * size
    threads = max(1, min(placement.threads, available // (at_once * size * one_run)))
    schedule = make_schedule(problem, method, side_by_side, lanes, stage)
    workload = Workload(placement, threads, legs, per_step, size * result_bytes)
    return Plan(recorded, recorded_stops, schedule, workload), IslandShape(
        count, size, stage, at_once
    )
