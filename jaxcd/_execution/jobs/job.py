"""What a study must say of itself, and the one compiled function that carries any study out."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.indexing import put_tree, take, take_tree
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._compat.control import count_up
from jaxcd._compat.native import native
from jaxcd._compat.programs import shapes_of
from jaxcd._execution.intervals import Loop, State, run_intervals, set_up_on
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._trees import PyTree, select, u32, zeros_like_rows


class Begun(NamedTuple):
    """A group at step 0."""

    state: State
    record: PyTree
    scales: PyTree  # The end of the runs is judged against these.


class Job(abc.ABC):
    """Work that falls into independent *units*: the runs of `estimate`, or islands of runs.

    The `lanes` units that advance together are a *group*. Apart from `launch`, the methods take and
    return a whole group, with a leading axis of lanes if there are any. A job is a pytree.
    """

    stepper: Stepper

    @property
    def loop(self) -> Loop:
        """What advances a group."""
        return self.stepper

    @property
    def lanes(self) -> int | None:
        return self.stepper.schedule.lanes

    @property
    def lane_shape(self) -> tuple[int, ...]:
        return () if self.lanes is None else (self.lanes,)

    @property
    def runs_per_unit(self) -> int:
        return 1

    @abc.abstractmethod
    def on(self, schedule: Schedule) -> "Job":
        """Return the same work on another schedule."""

    @abc.abstractmethod
    def launch(self, key: Array, unit: Array | None) -> PyTree:
        """Return a unit's keys, from its number. None means a lone unit with the key itself."""

    @abc.abstractmethod
    def begin(self, launch: PyTree) -> Begun: ...

    @abc.abstractmethod
    def record(self, state: State) -> PyTree: ...

    @abc.abstractmethod
    def end(self, scales: PyTree, state: State) -> PyTree: ...


class Task(NamedTuple):
    """The numbers that change from one call to the next. None of them causes a compilation."""

    units: Any  # (groups,) or (groups, lanes); None for a lone unit
    groups: Any  # how many of them to do
    intervals: Any
    first_stop: Any
    last_stop: Any  # exclusive
    resume: Any  # whether the first group continues from the given state


class Results(NamedTuple):
    records: PyTree  # (groups, stops, *lanes, ...), or after `by_unit` (units, stops, ...)
    endings: PyTree


def state_shapes(job: Job, key: Array, task: Task) -> PyTree:
    """Return the shapes of a group's state. A first call is given zeros, and ignores them."""

    def start(job: Job, key: Array) -> PyTree:
        units = None if task.units is None else jnp.zeros((1, *job.lane_shape), task.units.dtype)
        return _begin(job, take_tree(_launches(job, key, units), 0)).state

    return shapes_of(start, job, key)


# Shapes are needed before values, and `jit` lets one trace serve for both.
@functools.partial(jitted, inline=True)
def _begin(job: Job, launch: PyTree) -> Begun:
    return set_up_on(job.stepper.schedule, lambda: job.begin(launch))


@functools.partial(jitted, inline=True)
def _end(job: Job, scales: PyTree, state: State) -> PyTree:
    return job.end(scales, state)


def run_groups(job: Job, key: Array, task: Task, state: State) -> tuple[Results, PyTree]:
    """Advance and record the task's groups. Return their results, and the last one's state."""
    launches, side_by_side = _launches(job, key, task.units), job.stepper.schedule.side_by_side
    shapes = shapes_of(_begin, job, take_tree(launches, 0))
    groups, stops = 1 if task.units is None else len(task.units), len(task.intervals)

    def one_group(group: Array, carry: tuple[Results, PyTree]) -> tuple[Results, PyTree]:
        (results, earlier), begun = carry, _begin(job, take_tree(launches, group))

        def with_record(records: PyTree, stop: ArrayLike, record: PyTree) -> PyTree:
            return put_tree(records, group * u32(stops) + stop, record)

        def at_stop(notes: _Notes, state: State, due: ArrayLike) -> _Notes:
            # Until a stop is reached, its row is written again after every burst.
            row = jnp.minimum(notes.stop, task.last_stop - 1)
            records = with_record(notes.records, row, job.record(state))
            return _Notes(records, notes.stop + jnp.asarray(due, notes.stop.dtype))

        intervals = functools.partial(
            run_intervals,
            job.loop,
            going=lambda notes: notes.stop < task.last_stop,
            next_interval=lambda notes: take(task.intervals, notes.stop),
            at_stop=at_stop,
        )
        records = with_record(results.records, u32(0), begun.record)
        state, (records, _) = (intervals if side_by_side else native(intervals))(
            _either(task.resume, earlier, begun.state, side_by_side),
            _Notes(records, jnp.maximum(task.first_stop, 1)),
        )
        endings = put_tree(results.endings, group, _end(job, begun.scales, state))
        return Results(records, endings), state

    records = zeros_like_rows(groups * stops, shapes.record)
    endings = zeros_like_rows(groups, shapes_of(_end, job, shapes.scales, state))
    first = Results(records, endings), state
    if side_by_side:  # Every group is done, so that this loop too has a length that is known.
        numbers = jnp.arange(groups, dtype=task.intervals.dtype)
        last, _ = control.scan(lambda carry, group: (one_group(group, carry), None), first, numbers)
    else:
        last = count_up(0, task.groups, one_group, first)
    (records, endings), state = last
    by_group = jax.tree.map(lambda rows: rows.reshape(groups, stops, *rows.shape[1:]), records)
    return Results(by_group, endings), state


def _either(resume: Array, earlier: PyTree, fresh: PyTree, side_by_side: bool) -> PyTree:
    """Return the earlier state if the group resumes, and otherwise the fresh one.

    On a CPU a loop of at most one trip only copies, where `select` compiles a kernel for each leaf.
    """
    if side_by_side:
        return select(resume, earlier, fresh)
    return control.while_loop(
        lambda carry: carry[0], lambda _: (jnp.asarray(False), fresh), (~resume, earlier)
    )[1]


class _Notes(NamedTuple):
    records: PyTree
    stop: Array  # the number of the next stop


def _launches(job: Job, key: Array, units: Array | None) -> PyTree:
    """Return the keys of all groups at once, which is far cheaper than one at a time."""
    if units is None:
        return jax.tree.map(
            lambda a: a.reshape(1, *job.lane_shape, *a.shape), job.launch(key, None)
        )
    launches = jax.vmap(lambda unit: job.launch(key, unit))(jnp.ravel(units))
    return jax.tree.map(lambda leaf: leaf.reshape(*units.shape, *leaf.shape[1:]), launches)
