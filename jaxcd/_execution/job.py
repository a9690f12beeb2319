"""What a study must say of itself, and the one function that carries any study out."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import put_tree, take
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._execution.stepper import State, Stepper
from jaxcd._kernel.runs import Batching, map_each
from jaxcd._sampling.splitmix import is_threefry
from jaxcd._trees import PyTree, as_row, u32, zeros_like_rows


class Begun(NamedTuple):
    """A unit at step 0."""

    state: State
    record: PyTree
    scales: PyTree  # The end of the runs is judged against these.


class Job(abc.ABC):
    """Work that falls into independent *units*: the runs of `estimate`, or islands of runs.

    A job is a pytree, and its methods know of one unit only.
    """

    stepper: Stepper

    @property
    def batching(self) -> Batching:
        """How its units are grouped."""
        return self.stepper.batching

    @property
    def runs_per_unit(self) -> int:
        return 1

    @abc.abstractmethod
    def launch(self, key: Array, unit: Array | None) -> PyTree:
        """Return a unit's keys, from its number. None means a lone unit with the key itself."""

    @abc.abstractmethod
    def begin(self, launch: PyTree) -> Begun: ...

    @abc.abstractmethod
    def advance(self, state: State, phase: Array, count: Array) -> State: ...

    @abc.abstractmethod
    def record(self, state: State) -> PyTree: ...

    @abc.abstractmethod
    def end(self, scales: PyTree, state: State) -> PyTree: ...


class Task(NamedTuple):
    """The numbers that change from one call to the next. None of them causes a compilation.

    Runs *stop* to be recorded, and the steps between two stops are an *interval*.
    """

    units: Any  # their numbers, or None for a lone unit
    count: Any  # how many of them to do
    intervals: Any
    first_stop: Any  # From stop 1 on, the units go on from the states that are given.
    last_stop: Any  # exclusive
    phase: Any


class Results(NamedTuple):
    records: PyTree  # with a row for each unit, and a column for each stop
    endings: PyTree


def run_units(job: Job, key: Array, task: Task, states: State) -> tuple[Results, State]:
    """Advance and record the task's units. Return their results and, if given any, their states."""

    def one_unit(launch: PyTree, earlier: State) -> tuple[Results, State]:
        state, first_record, scales = job.begin(launch)
        if earlier is not None:
            state = control.cond(task.first_stop > 0, lambda: earlier, lambda: state)
        records = put_tree(zeros_like_rows(len(task.intervals), first_record), 0, first_record)

        def to_stop(stop: Array, carry: tuple[State, Array, PyTree]) -> tuple[State, Array, PyTree]:
            state, phase, records = carry
            count = take(task.intervals, stop)
            state = job.advance(state, phase, count)
            records = put_tree(records, stop, job.record(state))
            return state, job.stepper.phase_after(phase, count), records

        stops = jnp.maximum(task.first_stop, u32(1)), task.last_stop
        state, _, records = count_up(*stops, to_stop, (state, task.phase, records))
        return Results(records, job.end(scales, state)), None if earlier is None else state

    keys = jnp.broadcast_to(key, 1 if task.units is None else len(task.units))
    if is_threefry(key):
        rows = (keys, task.units), states
        return map_each(lambda r: one_unit(job.launch(*r[0]), r[1]), rows, job.batching, task.count)
    # No kernel takes keys of another generator, but it can take the seeds that are drawn from them.
    rows = jax.vmap(job.launch)(keys, task.units), states
    return map_each(lambda row: one_unit(*row), rows, job.batching, task.count)


def first_states(job: Job, key: Array, task: Task) -> State:
    """Return states of the right shapes. A first call is given zeros like them, and ignores those."""
    unit = None if task.units is None else u32(0)
    state = job.begin(job.launch(key, unit)).state
    return as_row(state) if task.units is None else zeros_like_rows(task.units.shape[-1], state)
