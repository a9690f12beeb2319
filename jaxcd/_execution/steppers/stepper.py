"""What the drivers need of a loop that advances one run, or one set of lanes."""

import abc
import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._execution.intervals import Loop, State
from jaxcd._execution.schedule import Schedule
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import PyTree


class Stepper(Loop):
    """A method bound to a problem and a schedule. It is a pytree.

    With lanes, seeds and results have a leading axis with a row a lane, and a state holds all
    lanes in whatever layout is fastest.
    """

    # Whether a step touches only a few rows, so that reverse mode remembers little of it.
    steps_are_local: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def flat(self) -> FlatProblem: ...

    @property
    def period(self) -> int | None:
        """The steps between the method's O(N) upkeep, if it has any."""
        return None

    @property
    def scatters(self) -> bool:
        """Whether its steps write many rows at once."""
        return self.schedule.side_by_side

    def alone(self) -> Self:
        """Return the same stepper for one run, with no lanes."""
        return self.on(dataclasses.replace(self.schedule, lanes=None, turns=1))

    def on(self, schedule: Schedule) -> Self:
        return dataclasses.replace(self, schedule=schedule)  # type: ignore[type-var]

    @abc.abstractmethod
    def seed(self, key: Array | None) -> PyTree:
        """Return the part of one run's start that depends on its key."""

    @abc.abstractmethod
    def prepare(self, x0: Array) -> PyTree:
        """Return the part of one run's start that depends on x0, which runs can share."""

    @abc.abstractmethod
    def start(self, prepared: PyTree, seeds: PyTree) -> State:
        """Return the state at step 0."""

    @abc.abstractmethod
    def advance(self, state: State, count: Array, in_use: Array | None = None) -> State:
        """The lanes after the first `in_use` may be left where they are."""

    @abc.abstractmethod
    def advance_reversibly(self, state: State, count: Array, length: int) -> State:
        """Advance one run by a `scan` of `length` ≥ count trips that reverse mode can pass.

        The steps must not go beyond a multiple of the period.
        """

    @abc.abstractmethod
    def position(self, state: State) -> Array:
        """Return x, as an array with a row a block."""

    @abc.abstractmethod
    def repeats(self, state: State) -> Array | None:
        """Return the work beyond one evaluation a step, or None if the method never has any."""

    @abc.abstractmethod
    def status(self, state: State) -> Array:
        """Return the `Status` code that the method itself reports."""

    def by_run(self, state: State) -> PyTree:
        """Return the state with a row a lane in every leaf, as a `Population` holds it."""
        return state

    def from_runs(self, runs: PyTree) -> State:
        """Undo `by_run`."""
        return runs

    @abc.abstractmethod
    def inherit(self, own: State, parent: State) -> State:
        """Return the parent's run, but with the source of future draws that `own` has."""

    @abc.abstractmethod
    def can_fork(self, state: State) -> ArrayLike:
        """Return whether `inherit` gives a run new draws without changing their distribution."""

    def lyapunov_term(self, state: State, optimum: Array) -> ArrayLike:
        """Return the gap that one run's state holds apart from x, as momentum does."""
        return jnp.zeros((), optimum.dtype)
