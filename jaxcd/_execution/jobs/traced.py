"""Running a job or a search in one piece, as part of the caller's program."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._compat.inspection.stamps import reads_tracer
from jaxcd._compat.platforms import platform_dependent_lazily
from jaxcd._compat.programs import traced
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.jobs.dispatch import Workload
from jaxcd._execution.jobs.job import Job, Results, Task, state_shapes
from jaxcd._execution.jobs.sweep import sweep
from jaxcd._execution.schedule import Schedule
from jaxcd._trees import PyTree, is_traced, u32

T = TypeVar("T")


def must_trace(inputs: PyTree) -> bool:
    """Return whether an input is traced, or the method among them closes over a value that is."""
    return is_traced(inputs) or reads_tracer(inputs)


def run_in_one_piece(
    job: Job,
    key: Array,
    units: np.ndarray | None,
    workload: Workload,
    schedules: tuple[Schedule, Schedule],
) -> Results:
    """Return the results with a row a unit. The schedules are for a CPU, and for anything else."""
    return _whole(job, key, units, workload.intervals, workload.placement, schedules)


@jitted
def _whole(
    job: Job,
    key: Array,
    units: np.ndarray | None,
    intervals: Any,
    placement: Placement,
    schedules: tuple[Schedule, Schedule],
) -> Results:
    def on(
        schedule: Schedule, job: Job, key: Array, units: np.ndarray | None, intervals: Array
    ) -> Results:
        return _run_units(job.on(schedule), key, units, intervals, placement)

    def along_rows(schedule: Schedule, args: Any, batched: Any) -> Results | None:
        if placement.mesh is not None or any(jax.tree.leaves(batched[1:])):
            return None
        return sweep(lambda job, alone: on(alone, job, *args[1:]), args[0], batched[0], schedule)

    return by_platform(on, schedules, (job, key, units, intervals), along_rows)


def _run_units(
    job: Job, key: Array, units: np.ndarray | None, intervals: Array, placement: Placement
) -> Results:
    count = 1 if units is None else len(units)
    groups = -(-count // (placement.size * (job.lanes or 1)))
    arranged = None if units is None else placement.arrange(units, groups, job.lane_shape)
    task = Task(arranged, u32(groups), intervals, u32(0), u32(len(intervals)), np.False_)
    # XLA would otherwise specialize the loops to these constants, at a cost in compile time.
    task = lax.optimization_barrier(task)
    blank = placement.blank_state(state_shapes(job, key, task), jnp)
    results, _ = placement.run_groups(job, key, task, blank)
    results = placement.by_unit(results, groups, job.lane_shape)
    return jax.tree.map(lambda rows: rows[:count], results)


def by_platform(
    function: Callable[..., T],
    schedules: tuple[Schedule, Schedule],
    args: tuple[Any, ...],
    batch_at_once: Callable[[Schedule, Any, Any], T | None] | None = None,
) -> T:
    """Call `function(schedule, *args)` with the schedule of the platform compiled for.

    Under `vmap` a CPU takes the elements in turn, because a batched loop copies its whole state on
    each trip. `batch_at_once(schedule, args, batched)` may do better.
    """

    def on(schedule: Schedule, *args: Any) -> T:
        if schedule.side_by_side:
            return function(schedule, *args)
        program, closure = traced(function, schedule, *args)
        call = custom_vmap(program.__call__)
        # JAX's caches may keep the rule, which must then hold no method that hides a tracer.
        structure = None if is_traced(closure) else jax.tree.structure(args)

        @call.def_vmap
        @with_standard_settings
        def rule(size: int, batched: Any, *inputs: Any) -> Any:
            results = None
            if batch_at_once and structure is not None and not any(batched[0]):
                given, flags = (jax.tree.unflatten(structure, a[1]) for a in (inputs, batched))
                results = batch_at_once(schedule, given, flags)
            if results is None:
                results = _in_turn(call, inputs, batched)
            return results, jax.tree.map(lambda _: True, results)

        return call(closure, jax.tree.leaves(args))

    args, (on_cpu, elsewhere) = control.varying(args), schedules
    if on_cpu == elsewhere:
        return on(on_cpu, *args)
    cpu, default = (functools.partial(on, schedule) for schedule in schedules)
    return platform_dependent_lazily(*args, cpu=cpu, default=default)


def _in_turn(function: Callable[..., T], inputs: Any, batched: Any) -> T:
    (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)

    def one(own: list[Any]) -> T:
        values = iter(own)
        each = (next(values) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True))
        return function(*jax.tree.unflatten(structure, each))

    return lax.map(one, list(itertools.compress(leaves, flags)))
