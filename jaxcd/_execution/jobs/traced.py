"""Running a job in one piece, as part of the caller's program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.loops import element_by_element
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._compat.internals import under_transformation
from jaxcd._compat.programs import traced
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.jobs.dispatch import Workload
from jaxcd._execution.jobs.tile import Job, Results, Task, state_shapes
from jaxcd._execution.method import Method, first_step
from jaxcd._execution.schedule import Schedule
from jaxcd._problem.problem import Problem
from jaxcd._trees import PyTree, is_traced, u32

T = TypeVar("T")


def must_trace(inputs: PyTree, problem: Problem, method: Method) -> bool:
    """Return whether an input is traced, or the method closes over a value that is."""
    if is_traced(inputs) or not under_transformation():
        return is_traced(inputs)

    return is_traced(traced(lambda: first_step(problem, method))[1])


def run_in_one_piece(
    job: Job, key: Array, units: Any, workload: Workload, schedules: tuple[Schedule, Schedule]
) -> Results:
    """Return the results with a row a unit. The schedules are for a CPU, and for anything else."""
    return _whole(job, key, units, workload.legs, workload.placement, schedules)


@jitted
def _whole(
    job: Job, key: Array, units: Any, legs: Any, placement: Placement, schedules: Any
) -> Results:
    count = 1 if units is None else len(units)

    def on(schedule: Schedule, job: Job, key: Array, units: Any, legs: Array) -> Results:
        job = job.on(schedule)
        groups = -(-count // (placement.size * (job.lanes or 1)))
        arranged = None if units is None else placement.arrange(units, groups, job.lane_shape)
        task = Task(arranged, u32(groups), legs, u32(0), u32(len(legs)), np.False_)
        # XLA would otherwise specialize the loops to these constants, at a cost in compile time.
        task = lax.optimization_barrier(task)
        blank = placement.blank_state(state_shapes(job, key, task), jnp)
        results, _ = placement.run_tile(job, key, task, blank)
        results = placement.by_unit(results, groups, job.lane_shape)
        return jax.tree.map(lambda rows: rows[:count], results)

    return by_platform(on, schedules, job, key, units, legs)


def by_platform(function: Callable[..., T], schedules: tuple[Schedule, Schedule], *args: Any) -> T:
    """Call `function(schedule, *args)` with the schedule of the platform compiled for."""

    def on(schedule: Schedule) -> T:
        call = functools.partial(function, schedule)
        return call(*args) if schedule.side_by_side else element_by_element(call, *args)

    args, (on_cpu, elsewhere) = control.varying(args), schedules
    if on_cpu == elsewhere:
        return on(on_cpu)
    return control.platform_dependent(cpu=lambda: on(on_cpu), default=lambda: on(elsewhere))
