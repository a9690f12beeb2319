"""What the drivers need of the loop that advances one run."""

import abc
import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._kernel.runs import Batching
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import PyTree, u32

State = PyTree  # of one run, in a form that only its stepper knows


class Stepper(abc.ABC):
    """A method bound to a problem. It is a pytree, and knows of one run only.

    A run's *phase* is its steps since the method's last O(N) upkeep. It is kept apart from the
    state, so that under `vmap` it stays one number, and all runs' loops have the same length.
    """

    batching: Batching

    @property
    @abc.abstractmethod
    def flat(self) -> FlatProblem: ...

    @property
    def period(self) -> int | None:
        """The steps between the method's O(N) upkeep, if it has any."""
        return None

    @property
    def steps_are_local(self) -> bool:
        """Whether a step changes only a few rows, so that reverse mode remembers little of it."""
        return False

    def on(self, batching: Batching) -> Self:
        return dataclasses.replace(self, batching=batching)  # type: ignore[type-var]

    def phase_after(self, phase: ArrayLike, count: ArrayLike) -> Array:
        period = u32(self.period or 1)
        return jnp.asarray((phase + count % period) % period)  # type: ignore[operator]

    @abc.abstractmethod
    def seed(self, key: Array | None) -> PyTree:
        """Return the part of a run's start that depends on its key."""

    @abc.abstractmethod
    def prepare(self, x0: Array) -> PyTree:
        """Return the part of a run's start that depends on x0, which runs can share."""

    @abc.abstractmethod
    def start(self, prepared: PyTree, seed: PyTree) -> State:
        """Return the state at step 0."""

    @abc.abstractmethod
    def advance(self, state: State, phase: Array, count: Array) -> State:
        """Return the state any number of steps later."""

    @abc.abstractmethod
    def advance_reversibly(self, state: State, phase: Array, count: Array, length: int) -> State:
        """Do the same by a `scan` of `length` ≥ count trips, which reverse mode can pass.

        The steps must not go beyond the end of the period.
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

    @abc.abstractmethod
    def inherit(self, own: State, parent: State) -> State:
        """Return the parent's run, but with the source of future draws that `own` has."""

    @abc.abstractmethod
    def can_fork(self, state: State) -> ArrayLike:
        """Return whether `inherit` gives a run new draws without changing their distribution."""

    @abc.abstractmethod
    def is_random(self, x0: Array) -> bool:
        """Return false if the key plainly has no effect on a run from this start."""

    def memory(self, state: State) -> PyTree:
        """Return the `Memory` of a pair method, or None."""
        return None

    def first_memory(self, prepared: PyTree) -> PyTree:
        """Return the same at step 0, from what `prepare` gave."""
        return None

    def lyapunov_term(self, state: State, optimum: Array) -> ArrayLike:
        """Return the gap that the state holds apart from x, as momentum does."""
        return jnp.zeros((), optimum.dtype)
