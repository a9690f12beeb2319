"""A loop that stops its runs at the end of each stage, so that a driver can act on all of them."""

import abc
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat import control
from jaxcd._execution.bursts import Remaining
from jaxcd._execution.intervals import Loop
from jaxcd._execution.population import Population
from jaxcd._trees import PyTree, u32

State = TypeVar("State")


class Staged(Loop, Generic[State]):
    """A subclass says what happens between stages, and need not know how steps are scheduled.

    A stage is closed only when more steps are wanted, so a record at its end comes first.
    """

    @property
    @abc.abstractmethod
    def population(self) -> Population: ...

    @abc.abstractmethod
    def runs_of(self, state: State) -> PyTree:
        """Return the part of the state that belongs to the population's stepper."""

    @abc.abstractmethod
    def rest_of_stage(self, state: State) -> Array:
        """Return the steps until the present stage ends."""

    @abc.abstractmethod
    def is_finished(self, state: State) -> Array:
        """Return whether further steps would change no record, and so may be left out."""

    @abc.abstractmethod
    def with_next_stage(self, state: State, wanted: ArrayLike) -> State:
        """Begin the next stage if that is `wanted` and the present one has ended."""

    @abc.abstractmethod
    def moved(self, state: State, runs: PyTree, steps: Array) -> State:
        """Return the state with these runs, which are some steps further."""

    def advance(self, state: State, count: Array) -> State:
        stepper, in_use = self.population.stepper, self.population.in_use

        def to_end_of_stage(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, left = carry
            state = self.schedule.skipping_unless(
                self.rest_of_stage(state) == 0, lambda s: self.with_next_stage(s, True), state
            )
            now = jnp.minimum(left, self.rest_of_stage(state))
            runs = stepper.advance(self.runs_of(state), now, in_use)
            return self.moved(state, runs, now), left - now

        def going(carry: tuple[State, Array]) -> Array:
            return (carry[1] > 0) & ~self.is_finished(carry[0])

        return control.while_loop(going, to_end_of_stage, (state, count))[0]

    def none_remaining(self, state: State) -> Remaining:
        return Remaining.none(self.population.stepper.none_remaining(self.runs_of(state)))

    def burst(self, state: State, remaining: Remaining) -> tuple[State, Remaining]:
        remaining = remaining.toward(jnp.asarray(0, u32), self.is_finished(state))
        state = self.with_next_stage(state, ~remaining.busy & (remaining.unassigned > 0))
        steps = remaining.next_steps(self.rest_of_stage(state))
        runs, inner = self.population.stepper.burst(
            self.runs_of(state), remaining.inner.toward(steps, ~remaining.busy)
        )
        remaining = Remaining(remaining.unassigned - steps, ~inner.arrived, inner)
        return self.moved(state, runs, steps), remaining
