"""What a study must say of itself, and the one function that carries any study out."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import put_tree, take, take_span
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._compat.programs import traced
from jaxcd._execution.stepper import State, Stepper
from jaxcd._kernel.runs import Batching, advance_each, alone
from jaxcd._kernel.tiles import Advanced
from jaxcd._sampling.splitmix import is_threefry
from jaxcd._trees import PyTree, u32, zeros_like_rows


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
    count: Any  # how many of them are wanted
    intervals: Any
    first_stop: Any  # From stop 1 on, the units go on from the states that are given.
    last_stop: Any  # exclusive
    phase: Any


class Results(NamedTuple):
    records: PyTree  # with a row for each unit, and a column for each stop
    endings: PyTree


def run_units(job: Job, key: Array, task: Task, states: State) -> tuple[Results, State]:
    """Advance and record the task's units. Return their results, and the last group's states.

    The units that advance together are a *group*. `states` has a row for each unit of one group.
    If it is None, all units are one group, and no states are kept.
    """
    units = task.units
    keys = jnp.broadcast_to(key, 1 if units is None else len(units))
    # No kernel takes keys of another generator, but it can take the seeds that are drawn from them.
    rows = (keys, units) if is_threefry(key) else jax.vmap(job.launch)(keys, units)

    def one_unit(earlier: State, row: PyTree) -> Advanced:
        return _run_unit(job, task, job.launch(*row) if is_threefry(key) else row, earlier)

    def one_group(states: State, rows: PyTree, count: Array) -> tuple[Results, State]:
        states, results, _ = advance_each(one_unit, states, rows, job.batching, count)
        return results, states

    width = len(jax.tree.leaves((states, rows))[0])
    if width == len(keys):
        return one_group(states, rows, task.count)

    def in_turn() -> tuple[Results, State]:
        # A group is traced once, for the shapes of its results and for the loop.
        group, closure = traced(one_group, states, take_span(rows, 0, width), task.count)
        blank = jax.tree.map(
            lambda a: jnp.zeros((len(keys), *a.shape[1:]), a.dtype), group.result[0]
        )

        def add_group(number: Array, done: tuple[Results, State]) -> tuple[Results, State]:
            first = number * u32(width)
            count = jnp.minimum(task.count - first, u32(width))
            results, states = group(closure, done[1], take_span(rows, first, width), count)
            return put_tree(done[0], first, results), states

        return count_up(0, (task.count + u32(width - 1)) // u32(width), add_group, (blank, states))

    return alone(in_turn, job.batching)


def _run_unit(job: Job, task: Task, launch: PyTree, earlier: State) -> Advanced:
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
    results = Results(records, job.end(scales, state))
    return Advanced(None if earlier is None else state, results, ())


def first_state(job: Job, key: Array, task: Task) -> State:
    """Return a unit's state at step 0. A first call is given zeros like it, and ignores them."""
    return job.begin(job.launch(key, None if task.units is None else jnp.asarray(0, u32))).state
