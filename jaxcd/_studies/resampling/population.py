"""Any number of runs, held all at once, so that a driver can act on them between stages."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import take_span, take_tree
from jaxcd._compat.barriers import unfused
from jaxcd._compat.control import count_up
from jaxcd._execution.bursts import Backlog
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._trees import PyTree, static, struct, u32

T = TypeVar("T")
OfRun = Callable[[Stepper, Any], PyTree]  # It is given one run's state, as if that were alone.
_READ_ENTRIES = 2**15  # of x, read at once in turn: the temporaries then stay in cache
_READ_RUNS = 64  # at most, so that few spare places are read


@struct
class Population:
    """The runs step as many at a time as the stepper has lanes, and are padded to suit."""

    state: PyTree
    in_use: Array  # The runs beyond this many may be left out of steps and of readings.
    size: int = static()

    @classmethod
    def start(
        cls, stepper: Stepper, prepared: PyTree, seeds: PyTree, in_use: Array
    ) -> "Population":
        """Start the runs. `prepared` and `seeds` have a row a run."""
        size = len(jax.tree.leaves(seeds)[0])
        whole = _holding(stepper, size)
        if whole.schedule.lanes != size:
            rows = jnp.minimum(jnp.arange(whole.schedule.lanes), size - 1)
            prepared, seeds = take_tree((prepared, seeds), rows)
        return cls(whole.start(prepared, seeds), in_use, size)

    def advance(self, stepper: Stepper, count: Array) -> "Population":
        state = _holding(stepper, self.size).advance_some(self.state, count, self.in_use)
        return replace(self, state=state)

    def empty_backlog(self, stepper: Stepper) -> Backlog:
        return _holding(stepper, self.size).empty_backlog(self.state)

    def burst(self, stepper: Stepper, backlog: Backlog) -> tuple["Population", Backlog]:
        state, backlog = _holding(stepper, self.size).burst(self.state, backlog)
        return replace(self, state=state), backlog

    def read(self, stepper: Stepper, function: OfRun, numbers: Array | None = None) -> PyTree:
        """Return `function(stepper, state)` for all runs, or those with these numbers."""
        runs = self._runs(stepper)
        chosen = take_span(runs, 0, self.size) if numbers is None else take_tree(runs, numbers)
        return _for_each_run(stepper, function)(chosen)

    def fold(
        self,
        stepper: Stepper,
        function: OfRun,
        add: Callable[[T, Array, Array, PyTree], T],
        total: T,
    ) -> T:
        """Read the runs a span at a time, and gather them with `add(total, first, is_new, rows)`.

        The last span may overlap the one before, and `is_new` is false for the runs of both.
        """
        span = max(1, min(_READ_ENTRIES // math.prod(stepper.flat.shape), _READ_RUNS))
        if stepper.schedule.side_by_side or span >= self.size:
            everyone = jnp.ones(self.size, bool)
            return add(total, jnp.asarray(0, u32), everyone, self.read(stepper, function))
        many, runs = _for_each_run(stepper, function), self._runs(stepper)

        def with_span(number: Array, total: T) -> T:
            first = jnp.minimum(number * u32(span), u32(self.size - span))
            is_new = first + jnp.arange(span, dtype=u32) >= number * u32(span)
            return add(total, first, is_new, many(take_span(runs, first, span)))

        return count_up(0, (self.in_use + u32(span - 1)) // u32(span), with_span, total)

    def descended_from(self, stepper: Stepper, parents: Array) -> "Population":
        """Each run takes the state of its parent, but keeps its own future draws."""
        runs = self._runs(stepper)
        parents = jnp.pad(parents, (0, len(jax.tree.leaves(runs)[0]) - self.size))
        # Fused with a change of shape, the rows would be copied a number at a time.
        inherited = unfused(take_tree(unfused(runs), parents))
        return self._of_runs(stepper, stepper.inherit(runs, inherited))

    def first_run(self, stepper: Stepper) -> PyTree:
        """Return the first run's state, as if it were alone."""
        return stepper.alone().from_runs(take_tree(self._runs(stepper), 0))

    def _runs(self, stepper: Stepper) -> PyTree:
        return _holding(stepper, self.size).by_run(self.state)

    def _of_runs(self, stepper: Stepper, runs: PyTree) -> "Population":
        return replace(self, state=_holding(stepper, self.size).from_runs(runs))


def _for_each_run(stepper: Stepper, function: OfRun) -> Any:
    one = stepper.alone()
    return jax.vmap(lambda run: function(one, one.from_runs(run)))


def _holding(stepper: Stepper, size: int) -> Stepper:
    return stepper.on(stepper.schedule.holding(size))
