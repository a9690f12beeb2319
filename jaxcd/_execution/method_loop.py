"""One run of any method, through its public `init` and `step`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._compat.inspection.afresh import afresh
from jaxcd._compat.inspection.keys import reads_its_key, renews_its_keys
from jaxcd._compat.inspection.stamps import stamp_of
from jaxcd._execution.method import Method, repeats_of
from jaxcd._execution.stepper import State, Stepper
from jaxcd._kernel.runs import Batching
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import BlockTable
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.draws import Stream
from jaxcd._trees import is_key, static, struct, u32, with_attributes


@struct
class MethodLoop(Stepper):
    method: Method
    problem: Problem
    batching: Batching = static()

    @property
    def flat(self) -> FlatProblem:
        return flat_of(self.problem)

    def seed(self, key: Any) -> Array:
        return key

    def prepare(self, x0: Array) -> Array:
        return x0

    def start(self, prepared: Array | None, seed: Array) -> State:
        x0 = None if prepared is None else self.flat.layout.split(prepared)
        return self._now(self.method.init)(self.problem, seed, x0)

    def advance(self, state: State, phase: Array, count: Array) -> State:
        loop = self._with_table()
        return count_up(0, count, lambda _, state: loop._step(state), state)

    def advance_reversibly(self, state: State, phase: Array, count: Array, length: int) -> State:
        loop = self._with_table()

        def trip(state: State, done: Array) -> tuple[State, None]:
            return control.cond(done < count, loop._step, lambda state: state, state), None

        return control.scan(trip, state, jnp.arange(length, dtype=u32))[0]

    def position(self, state: State) -> Array:
        return self.flat.layout.join(self._now(self.method.position)(self.problem, state))

    def repeats(self, state: State) -> Array | None:
        return repeats_of(state)

    def status(self, state: State) -> Array:
        return jnp.asarray(self._now(self.method.state_status)(state), jnp.int32)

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

    def is_random(self, x0: Array) -> bool:
        return reads_its_key(lambda key: self.start(x0, key))

    def _with_table(self) -> "MethodLoop":
        """The table behind `problem.block` takes O(N) to make, so that is done before the steps."""
        problem = with_attributes(self.problem, _table=BlockTable.of(self.flat))
        return dataclasses.replace(self, problem=problem)

    def _step(self, state: State) -> State:
        return self._now(self.method.step)(self.problem, state)

    def _now(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function of the method that, if it is the user's, reads today's globals."""
        return function if stamp_of(self.method) is None else afresh(function)


def _is_source_of_draws(node: object) -> bool:
    return isinstance(node, Stream) or (hasattr(node, "dtype") and is_key(node))
