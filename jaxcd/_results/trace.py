"""The result of one run."""

from typing import Any

import numpy as np
from jax import Array

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.batch import describe_statuses, tabulate
from jaxcd._results.recorded import Recorded
from jaxcd._results.recording import Record, Recording
from jaxcd._results.work import StepCost
from jaxcd._trees import PyTree, static, struct


@members_with_standard_settings
@struct
class Trace(Recorded):
    """The result of `run`.

    Attributes:
        x: The last iterate.
        status: A `Status` code.
    """

    x: PyTree
    status: Array
    _records: Record
    _recording: Recording = static()
    _step_cost: StepCost = static()
    _is_random: bool = static(default=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return the records as plain NumPy arrays."""
        return self._arrays()

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each recorded step."""
        return tabulate(self, Trace._columns)

    def _columns(self) -> dict[str, Any]:
        columns = {"step": self.steps, "value": self.values, "evaluations": self.evaluations}
        return self._with_metrics(columns)

    def _describe(self) -> str:
        first, last = np.asarray(self.values)[[0, -1]]
        status = describe_statuses(self.status)
        return f"Trace({self.steps[-1]} steps, f from {first:.8g} to {last:.8g}, {status})"

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Trace":
        return cls(**cls._shared_fields(fields))._timed(fields.get("seconds"))
