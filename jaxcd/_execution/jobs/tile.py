"""The compiled unit of work: some groups of a job, advanced and recorded over a range of stops."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import put_tree, take, take_tree
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._compat.native import natively
from jaxcd._compat.resumable import with_few_waits
from jaxcd._execution.bursts import SET_UP_TRIPS, Pace, in_batches
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._trees import PyTree, select, zeros_like_rows


class Job(abc.ABC):
    """Work that falls into independent units, such as runs. It is a pytree.

    A group is the `lanes` units that advance together. Apart from `launch`, the methods take and
    return a whole group, with a leading axis of lanes if there are any.
    """

    stepper: Stepper

    @property
    @abc.abstractmethod
    def lanes(self) -> int | None: ...

    @property
    def lane_shape(self) -> tuple[int, ...]:
        return () if self.lanes is None else (self.lanes,)

    @property
    def runs_per_unit(self) -> int:
        return 1

    @abc.abstractmethod
    def on(self, schedule: Schedule) -> "Job":
        """The same work on another schedule."""

    @abc.abstractmethod
    def launch(self, key: Array, unit: Any) -> PyTree:
        """One unit's keys, from its number. None stands for a lone unit with the key itself."""

    @abc.abstractmethod
    def origin(self, launch: Any) -> PyTree:
        """The part of the start that is not a loop, and that the end needs too."""

    @abc.abstractmethod
    def start(self, origin: Any, launch: Any) -> PyTree: ...

    @abc.abstractmethod
    def advance(self, state: Any, count: Array) -> PyTree: ...

    @abc.abstractmethod
    def idle(self, state: Any) -> Pace: ...

    @abc.abstractmethod
    def burst(self, state: Any, pace: Pace) -> tuple[PyTree, Pace]:
        """Side by side, this takes the place of `advance`."""

    @abc.abstractmethod
    def record(self, state: Any) -> PyTree: ...

    def first_record(self, origin: Any, state: Any) -> PyTree:
        """The record at step 0, which a job may have at hand for less than it costs to take."""
        return self.record(state)

    @abc.abstractmethod
    def end(self, origin: Any, state: Any, records: Any, resumed: Any) -> PyTree:
        """`records` has a row a stop. If the group was `resumed`, the earlier rows are blank."""


class Task(NamedTuple):
    """The numbers that change from one call to the next. None of them causes a compilation."""

    units: Any  # (groups,) or (groups, lanes); None for a lone unit
    groups: Any  # how many of them to do
    legs: Any
    first_stop: Any
    last_stop: Any  # exclusive
    resume: Any  # whether the first group continues from the given state


class Results(NamedTuple):
    records: PyTree  # of a tile: (groups, stops, *lanes, ...). By unit: (units, stops, ...)
    endings: PyTree


def state_shapes(job: Job, key: Array, task: Task) -> PyTree:
    """Those of one group's state. A first call is given zeros of these shapes, and ignores them."""

    def start(job: Job, key: Array) -> PyTree:
        units = None if task.units is None else jnp.zeros((1, *job.lane_shape), task.units.dtype)
        launch = take_tree(_launches(job, key, units), 0)
        return job.start(job.origin(launch), launch)

    return jax.eval_shape(start, job, key)


def run_tile(job: Job, key: Array, task: Task, state: PyTree) -> tuple[Results, PyTree]:
    """The results, and the last group's state."""
    launches = _launches(job, key, task.units)
    blank_records = jax.tree.map(
        _lowest, zeros_like_rows(len(task.legs), jax.eval_shape(job.record, state))
    )

    bursts = job.stepper.schedule.bursts

    def one_group(group: Array, carry: tuple[Results, PyTree]) -> tuple[Results, PyTree]:
        (results, earlier), launch = carry, take_tree(launches, group)
        origin = (
            with_few_waits(lambda: job.origin(launch), SET_UP_TRIPS)
            if bursts
            else job.origin(launch)
        )

        def all_legs() -> _March:
            fresh = job.start(origin, launch)
            records = put_tree(blank_records, 0, job.first_record(origin, fresh))
            first = _March(
                select(task.resume, earlier, fresh), records, jnp.maximum(task.first_stop, 1)
            )
            return (
                _in_bursts(job, task, first, bursts.per_batch)
                if bursts
                else _leg_by_leg(job, task, first)
            )

        state, records, _ = all_legs() if bursts else natively(all_legs)
        ending = job.end(origin, state, records, task.resume)
        return put_tree(results, group, Results(records, ending)), state

    def ending() -> PyTree:
        return job.end(job.origin(take_tree(launches, 0)), state, blank_records, task.resume)

    groups = 1 if task.units is None else len(task.units)
    first = zeros_like_rows(groups, Results(blank_records, jax.eval_shape(ending))), state
    if not bursts:
        return count_up(0, task.groups, one_group, first)
    # Every group is done, so that this loop too has a length that is known.
    numbers = jnp.arange(groups, dtype=task.legs.dtype)
    return control.scan(lambda carry, group: (one_group(group, carry), None), first, numbers)[0]


def _lowest(zeros: Array) -> Array:
    """Blank rows may follow the last stop, and must not look like a rise."""
    floating = jnp.issubdtype(zeros.dtype, jnp.floating)
    return jnp.full_like(zeros, jnp.finfo(zeros.dtype).min) if floating else zeros


class _March(NamedTuple):
    state: PyTree
    records: PyTree
    stop: Array  # the next


def _leg_by_leg(job: Job, task: Task, first: _March) -> _March:
    def one_leg(march: _March) -> _March:
        state = job.advance(march.state, take(task.legs, march.stop))
        return _March(state, put_tree(march.records, march.stop, job.record(state)), march.stop + 1)

    return control.while_loop(lambda march: march.stop < task.last_stop, one_leg, first)


def _in_bursts(job: Job, task: Task, first: _March, per_batch: int) -> _March:
    def one_burst(carry: tuple[_March, Pace]) -> tuple[_March, Pace]:
        march, pace = carry
        state, pace = job.burst(march.state, pace)
        # The next stop's row is overwritten until it is reached; the last, with the same numbers.
        records = put_tree(
            march.records, jnp.minimum(march.stop, task.last_stop - 1), job.record(state)
        )
        stop = jnp.minimum(march.stop + pace.arrived.astype(march.stop.dtype), task.last_stop)
        pace = pace.toward(take(task.legs, stop), pace.arrived & (stop < task.last_stop))
        return _March(state, records, stop), pace

    start = first, job.idle(first.state).toward(take(task.legs, first.stop))
    return in_batches(lambda carry: carry[0].stop < task.last_stop, one_burst, start, per_batch)[0]


def _launches(job: Job, key: Array, units: Any) -> PyTree:
    """Those of all groups at once, which is far cheaper than one at a time."""
    if units is None:
        return jax.tree.map(
            lambda a: a.reshape(1, *job.lane_shape, *a.shape), job.launch(key, None)
        )
    launches = jax.vmap(lambda unit: job.launch(key, unit))(jnp.ravel(units))
    return jax.tree.map(lambda leaf: leaf.reshape(*units.shape, *leaf.shape[1:]), launches)
