"""What `Trace` and `Estimate` have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.archive import Saved, check_axes
from jaxcd._results.batch import Batched
from jaxcd._results.recording import Record, Recording
from jaxcd._results.work import Counted, StepCost, Timed, cost_fields, cost_from
from jaxcd._trees import PyTree, is_traced

# The names under which files hold the fields of a record. They are part of the format.
_STORED = ("values", "gaps", "repeats", "metrics")


@members_with_standard_settings
class Recorded(Batched, Counted, Saved, Timed):
    x: PyTree
    status: Any
    _records: Record
    _recording: Recording
    _step_cost: StepCost
    _is_random: bool  # false if the key has no effect, so that one run is the mean

    @property
    def steps(self) -> np.ndarray:
        """The recorded k: 0, ..., and always the last."""
        return self._recording.steps

    @property
    def values(self) -> Array:
        """f(x^k), with a last axis of records. `estimate` puts an axis of runs before it."""
        return self._records.value

    @property
    def metrics(self) -> dict[str, PyTree]:
        """Each metric by name, with the axes of `values` and then its own."""
        return self._records.metrics

    @property
    def evaluations(self) -> Any:
        """Block gradients evaluated up to each record, with the shape of `values`."""
        return count_evaluations(self._recording, self._step_cost.gradients, self._records)

    def _arrays(self) -> dict[str, np.ndarray]:
        names = ("steps", "values", "evaluations", "status")
        arrays = {name: getattr(self, name) for name in names} | self._metric_leaves("metrics.")
        return {name: np.array(array) for name, array in arrays.items()}

    def _metric_leaves(self, prefix: str = "") -> dict[str, Any]:
        return {
            f"{prefix}{name}{jax.tree_util.keystr(path)}": leaf
            for name, tree in self.metrics.items()
            for path, leaf in jax.tree.leaves_with_path(tree)
        }

    def _with_metrics(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Return the columns of a table, and one more for each entry of each metric."""
        added = {}
        for name, leaf in self._metric_leaves().items():
            name = f"metrics.{name}" if name in columns else name
            leaf = np.asarray(leaf)
            for at in np.ndindex(leaf.shape[self.values.ndim :]):
                added[f"{name}{list(at) or ''}"] = leaf[..., *at]
        return columns | added

    def _to_fields(self) -> dict[str, Any]:
        return dict(zip(_STORED, self._records, strict=False)) | {
            "x": self.x,
            "status": self.status,
            "steps": self.steps,
            "is_random": self._is_random,
            "seconds": self.seconds,
            **cost_fields(self._step_cost),
        }

    @staticmethod
    def _shared_fields(fields: dict[str, Any]) -> dict[str, Any]:
        runs = fields["status"].shape
        check_axes(fields, dict.fromkeys(_STORED, (*runs, len(fields["steps"]))) | {"x": runs})
        return {
            "x": fields["x"],
            "status": fields["status"],
            "_records": Record(*(fields[name] for name in _STORED)),
            "_recording": Recording(fields["steps"]),
            "_step_cost": cost_from(fields),
            "_is_random": fields.get("is_random", True),
        }


def count_evaluations(recording: Recording, gradients_per_step: int, records: Record) -> Any:
    xp = jnp if is_traced(records) else np
    steps = xp.broadcast_to(recording.steps.astype(float), records.value.shape)
    if records.repeats is not None:
        # The counter wraps at 2**32, but its differences do not.
        added = xp.diff(xp.asarray(records.repeats), axis=-1, prepend=np.uint32(0))
        steps = steps + xp.cumsum(added.astype(float), axis=-1)
    return gradients_per_step * steps
