"""Where runs start, all at one point or each at its own, and what is noted of a point."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import take_tree
from jaxcd._compat.inspection.captured import Captured
from jaxcd._execution.stepper import Stepper
from jaxcd._model.flat import FlatProblem
from jaxcd._model.floor import gap_of_drift
from jaxcd._model.gap import GapReference
from jaxcd._results.recording import Record
from jaxcd._sampling import splitmix
from jaxcd._solve.projection.feasible import project
from jaxcd._trees import PyTree, struct, u32

# Folded into a run's key to make that of its start, so that the two share no random bits.
_START_TAG = 0x57A27


def evaluated(metrics: dict[str, Captured], x: PyTree, memory: PyTree) -> dict[str, PyTree]:
    return {name: f(x, memory) if f.arguments > 1 else f(x) for name, f in metrics.items()}


@struct
class Recorder:
    reference: GapReference | None
    metrics: dict[str, Captured]

    def at(self, flat: FlatProblem, x: Array, memory: PyTree) -> Record:
        """Return all fields but the count of further work."""
        costs = flat.costs(x)
        gap = drift_gap = None
        if self.reference is not None:
            gap = self.reference.sum_of(flat, x, self.reference.terms(flat, x, costs))
            drift_gap = gap_of_drift(flat, self.reference, x)
        metrics = evaluated(self.metrics, flat.layout.split(x), memory)
        return Record(flat.with_penalties(x, costs).sum(), gap, None, metrics, drift_gap)


class Origin(NamedTuple):
    """A start, with its record and the sizes that the end of its run is judged by."""

    prepared: PyTree
    record: Record
    noise: Array  # a bound on the rounding error of f there
    row_scale: Array

    @classmethod
    def at(cls, stepper: Stepper, recorder: Recorder, x: Array) -> "Origin":
        flat = stepper.flat
        sizes = flat.rounding_of_value(x), flat.scale_of_start(x)
        prepared = stepper.prepare(x)
        return cls(prepared, recorder.at(flat, x, stepper.first_memory(prepared)), *sizes)


@struct
class SharedStart:
    shared: Origin

    def launch(self, key: Array, run: Array | None) -> None:
        return None

    def origin(self, stepper: Stepper, recorder: Recorder, launch: None) -> Origin:
        return self.shared


class OwnStarts(abc.ABC):
    """A point for each run, which is projected."""

    @abc.abstractmethod
    def launch(self, key: Array, run: Array | None) -> Array:
        """Return what picks a run's point."""

    @abc.abstractmethod
    def point(self, launch: Array) -> PyTree: ...

    def first_point(self, key: Array) -> PyTree:
        return self.point(self.launch(key, jnp.asarray(0, u32)))

    def origin(self, stepper: Stepper, recorder: Recorder, launch: Any) -> Origin:
        flat = stepper.flat
        return Origin.at(stepper, recorder, project(flat, flat.layout.join(self.point(launch))))


@struct
class DrawnStarts(OwnStarts):
    function: Captured

    def launch(self, key: Array, run: Array | None) -> Array:
        return splitmix.seed(splitmix.folded(key, _START_TAG))

    def point(self, launch: Array) -> PyTree:
        return self.function(jax.random.wrap_key_data(launch, impl="threefry2x32"))


@struct
class ListedStarts(OwnStarts):
    points: PyTree  # with a leading axis of runs
    first_run: Any

    def launch(self, key: Array, run: Array | None) -> Array:
        last = len(jax.tree.leaves(self.points)[0]) - 1  # padding runs have any number
        return jnp.minimum(run - self.first_run, last)

    def point(self, launch: Array) -> PyTree:
        return take_tree(self.points, launch)


Starts = SharedStart | OwnStarts
