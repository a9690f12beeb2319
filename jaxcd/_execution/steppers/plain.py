"""The loop for any method, through its public `init` and `step`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._compat.inspection.afresh import afresh
from jaxcd._compat.inspection.keys import renews_its_keys
from jaxcd._compat.inspection.stamps import stamp_of
from jaxcd._compat.native import native
from jaxcd._compat.resumable import Resumable
from jaxcd._execution.bursts import Remaining
from jaxcd._execution.intervals import State
from jaxcd._execution.method import Method, repeats_of
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.draws import Stream
from jaxcd._trees import is_key, select, static, struct, u32

_TRIPS = 8  # of each loop in an attempt at a step: enough for most Newton and line searches


@struct
class PlainStepper(Stepper):
    method: Method
    problem: Problem
    schedule: Schedule = static()

    @property
    def flat(self) -> FlatProblem:
        return flat_of(self.problem)

    def seed(self, key: Any) -> Array:
        return key

    def prepare(self, x0: Array) -> Array:
        return x0

    def start(self, prepared: Array, seeds: Array) -> State:
        def one(x0: Array | None, key: Array) -> State:
            start = None if x0 is None else self.flat.layout.split(x0)
            return self._now(self.method.init)(self.problem, key, start)

        return self.schedule.over_lanes(one)(prepared, seeds)

    def advance(self, state: State, count: Array, in_use: Array | None = None) -> State:
        def steps(state: State, count: Array) -> State:
            return count_up(0, count, lambda _, state: self._step(state), state)

        is_local = self.method._traits(self.problem).is_local
        return (native(steps) if is_local else steps)(state, count)

    def none_remaining(self, state: State) -> Remaining:
        return Remaining.none(self._resumable(state).fresh())

    def burst(self, state: State, remaining: Remaining) -> tuple[State, Remaining]:
        assert self.schedule.bursts is not None
        step = self._resumable(state)

        def trip(carry: tuple[State, Remaining], _: None) -> tuple[tuple[State, Remaining], None]:
            state, remaining = carry
            new, done, paused = step.attempt(remaining.inner, state)
            wanted = remaining.unassigned > 0
            left = remaining.unassigned - (wanted & done).astype(u32)
            # An attempt that was not wanted must leave no paused loop behind.
            paused = select(wanted, paused, remaining.inner)
            state = select(wanted & done, new, state)
            return (state, Remaining(left, remaining.busy, paused)), None

        return control.scan(trip, (state, remaining), length=self.schedule.bursts.length)[0]

    def advance_reversibly(self, state: State, count: Array, length: int) -> State:
        def trip(state: State, done: Array) -> tuple[State, None]:
            return control.cond(done < count, self._step, lambda state: state, state), None

        return control.scan(trip, state, jnp.arange(length, dtype=u32))[0]

    def position(self, state: State) -> Array:
        def one(state: State) -> Array:
            return self.flat.layout.join(self._now(self.method.position)(self.problem, state))

        return self.schedule.over_lanes(one)(state)

    def repeats(self, state: State) -> Array | None:
        return repeats_of(state)

    def status(self, state: State) -> Array:
        def one(state: State) -> Array:
            return jnp.asarray(self._now(self.method.state_status)(state), jnp.int32)

        return self.schedule.over_lanes(one)(state)

    def inherit(self, own: State, parent: State) -> State:
        return jax.tree.map(
            lambda mine, theirs: mine if _is_source_of_draws(mine) else theirs,
            own,
            parent,
            is_leaf=_is_source_of_draws,
        )

    def can_fork(self, state: State) -> Array:
        if not any(map(_is_source_of_draws, jax.tree.leaves(state, _is_source_of_draws))):
            return jnp.asarray(False)
        return renews_its_keys(self._step, state)

    def _resumable(self, state: State) -> Resumable:
        return Resumable.of(self._step, state, trips=_TRIPS)

    def _step(self, state: State) -> State:
        step = self._now(self.method.step)
        return self.schedule.over_lanes(lambda one: step(self.problem, one))(state)

    def _now(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function of the method that, if it is the user's, reads today's globals."""
        return function if stamp_of(self.method) is None else afresh(function)


def _is_source_of_draws(node: object) -> bool:
    return isinstance(node, Stream) or (hasattr(node, "dtype") and is_key(node))
