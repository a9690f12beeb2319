"""What is noted of a run at each stop."""

from typing import Any, NamedTuple

from jax import Array

from jaxcd._compat.inspection.captured import Captured
from jaxcd._model.flat import FlatProblem
from jaxcd._model.gap import GapMeter
from jaxcd._trees import PyTree, struct


class Record(NamedTuple):
    """Everything downstream treats it as a pytree."""

    value: Any
    gap: Any
    repeats: Any
    metrics: dict[str, PyTree]


@struct
class Recorder:
    meter: GapMeter | None
    metrics: dict[str, Captured]

    def at(self, flat: FlatProblem, x: Array) -> Record:
        """The fields that depend on x alone."""
        gap = None if self.meter is None else self.meter.measure(flat, x)
        metrics = {name: metric(flat.layout.split(x)) for name, metric in self.metrics.items()}
        return Record(flat.value(x), gap, None, metrics)
