"""Any number of runs, held all at once, so that a driver can act on them between stages."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.indexing import put_tree, take_span, take_tree
from jaxcd._compat.barriers import unfused
from jaxcd._compat.control import count_up
from jaxcd._execution.bursts import Backlog
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._trees import PyTree, static, struct, u32, zeros_like_rows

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

    def read(self, stepper: Stepper, function: Callable[[Stepper, Any], PyTree]) -> PyTree:
        """Return `function(stepper, state)` for each run, as if it were alone."""
        many, runs = _for_each_run(stepper, function), self._runs(stepper)
        span = max(1, min(_READ_ENTRIES // math.prod(stepper.flat.shape), _READ_RUNS))
        if stepper.schedule.side_by_side or span >= self.size:
            return jax.tree.map(lambda rows: rows[: self.size], many(runs))

        def read_span(number: Array, results: PyTree) -> PyTree:
            first = jnp.minimum(number * u32(span), u32(self.size - span))  # the last may overlap
            return put_tree(results, first, many(take_span(runs, first, span)))

        row = jax.eval_shape(lambda runs: take_tree(many(runs), 0), runs)
        return count_up(
            0,
            (self.in_use + u32(span - 1)) // u32(span),
            read_span,
            zeros_like_rows(self.size, row),
        )

    def read_some(
        self, stepper: Stepper, function: Callable[[Stepper, Any], PyTree], numbers: np.ndarray
    ) -> PyTree:
        """Return the same for the few runs that have these numbers."""
        return _for_each_run(stepper, function)(take_tree(self._runs(stepper), numbers))

    def descended_from(self, stepper: Stepper, parents: Array) -> "Population":
        """Each run takes the state of its parent, but keeps its own future draws.

        A run that is anyone's parent must be its own, so that the others can be replaced in place.
        """
        runs = self._runs(stepper)
        if stepper.schedule.side_by_side:
            return self._of_runs(stepper, stepper.inherit(runs, take_tree(runs, parents)))
        replaced = parents != jnp.arange(self.size, dtype=parents.dtype)
        (children,) = jnp.nonzero(replaced, size=self.size)

        def copy_one(number: Array, runs: PyTree) -> PyTree:
            child = take_tree(children, number).astype(u32)
            own, parent = take_tree(runs, child), take_tree(runs, take_tree(parents, child))
            return put_tree(runs, child, unfused(stepper.inherit(own, parent)))

        return self._of_runs(stepper, count_up(0, replaced.sum(dtype=u32), copy_one, runs))

    def first_run(self, stepper: Stepper) -> PyTree:
        """Return the first run's state, as if it were alone."""
        return stepper.alone().from_runs(take_tree(self._runs(stepper), 0))

    def _runs(self, stepper: Stepper) -> PyTree:
        return _holding(stepper, self.size).by_run(self.state)

    def _of_runs(self, stepper: Stepper, runs: PyTree) -> "Population":
        return replace(self, state=_holding(stepper, self.size).from_runs(runs))


def _for_each_run(stepper: Stepper, function: Callable[[Stepper, Any], PyTree]) -> Any:
    one = stepper.alone()
    return jax.vmap(lambda run: function(one, one.from_runs(run)))


def _holding(stepper: Stepper, size: int) -> Stepper:
    return stepper.on(stepper.schedule.holding(size))
