"""Statistics of a function of the iterate."""

import jax
import numpy as np
from jax import Array

from jaxcd._results.recording import Recording
from jaxcd._results.statistics import RunStatistics
from jaxcd._trees import PyTree, static, struct


@struct
class Metric(RunStatistics):
    """One metric of a study, from `Estimate.metric`. Its statistics are taken entry by entry.

    Attributes:
        values: Shape `(runs, records, *shape)`, or a pytree of such arrays.
        name: The metric's name.
    """

    values: PyTree
    _status: Array  # of each run
    _recording: Recording = static()
    name: str = static()
    _is_random: bool = static(default=True)

    @property
    def steps(self) -> np.ndarray:
        """The recorded k."""
        return self._recording.steps

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._status.shape[:-1]

    def _describe(self) -> str:
        last = jax.tree.map(lambda mean: np.array2string(mean[-1], threshold=6), self.mean)
        return f"Metric({self.name!r}, {self.runs} runs, mean {last} at k={self.steps[-1]})"
