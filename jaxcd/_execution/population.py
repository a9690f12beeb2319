"""Any number of runs, held all at once, so that a driver can act on them between stages."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import take_span, take_tree
from jaxcd._compat.barriers import unfused
from jaxcd._compat.control import count_up
from jaxcd._execution.intervals import State
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._trees import PyTree, u32

T = TypeVar("T")
OfRun = Callable[[Stepper, Any], PyTree]  # a function of one run's state, with no lanes
_READ_ENTRIES = 2**15  # of x, read at once in turn: the temporaries then stay in cache
_READ_RUNS = 64  # at most, so that few spare places are read


class Population(NamedTuple):
    """The layout of some runs in one state, which is padded to a whole number of turns."""

    stepper: Stepper  # with a lane for each run
    size: int
    in_use: Array  # The runs beyond this many may be left out of steps and of readings.

    @classmethod
    def of(cls, stepper: Stepper, size: int, in_use: Array) -> "Population":
        """The runs will step as many at a time as the given stepper has lanes."""
        return cls(stepper.on(stepper.schedule.holding(size)), size, in_use)

    def start(self, prepared: PyTree, seeds: PyTree) -> PyTree:
        """Return the state at step 0. `prepared` and `seeds` have a row for each run."""
        if (lanes := self.stepper.schedule.lanes) != self.size:
            rows = jnp.minimum(jnp.arange(lanes), self.size - 1)
            prepared, seeds = take_tree((prepared, seeds), rows)
        return self.stepper.start(prepared, seeds)

    def read(self, state: State, function: OfRun, numbers: Array | None = None) -> PyTree:
        """Return `function(stepper, run)` for all runs, or those with these numbers."""
        runs = self.stepper.by_run(state)
        chosen = take_span(runs, 0, self.size) if numbers is None else take_tree(runs, numbers)
        return self._for_each(chosen, function)

    def fold(
        self, state: State, function: OfRun, add: Callable[[T, Array, Array, PyTree], T], total: T
    ) -> T:
        """Read the runs a span at a time, and gather them with `add(total, first, is_new, rows)`.

        The last span may overlap the one before, and `is_new` is false for the runs of both.
        """
        span = _runs_at_once(self.stepper.flat.shape)
        if self.stepper.schedule.side_by_side or span >= self.size:
            everyone = jnp.ones(self.size, bool)
            return add(total, jnp.asarray(0, u32), everyone, self.read(state, function))
        runs = self.stepper.by_run(state)

        def with_span(number: Array, total: T) -> T:
            first = jnp.minimum(number * u32(span), u32(self.size - span))
            is_new = first + jnp.arange(span, dtype=u32) >= number * u32(span)
            return add(total, first, is_new, self._for_each(take_span(runs, first, span), function))

        return count_up(0, (self.in_use + u32(span - 1)) // u32(span), with_span, total)

    def descended_from(self, state: State, parents: Array) -> PyTree:
        """Each run takes the state of its parent, but keeps its own future draws."""
        runs = self.stepper.by_run(state)
        parents = jnp.pad(parents, (0, len(jax.tree.leaves(runs)[0]) - self.size))
        # Fused with a change of shape, the rows would be copied a number at a time.
        inherited = unfused(take_tree(unfused(runs), parents))
        return self.stepper.from_runs(self.stepper.inherit(runs, inherited))

    def first_run(self, state: State) -> PyTree:
        """Return the first run's state, as if it were alone."""
        return self.stepper.alone().from_runs(take_tree(self.stepper.by_run(state), 0))

    def _for_each(self, runs: PyTree, function: OfRun) -> PyTree:
        one = self.stepper.alone()
        return jax.vmap(lambda run: function(one, one.from_runs(run)))(runs)


def _runs_at_once(shape: tuple[int, ...]) -> int:
    return max(1, min(_READ_ENTRIES // math.prod(shape), _READ_RUNS))
