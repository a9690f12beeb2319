"""The result of many runs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.archive import check_axes
from jaxcd._results.batch import as_array, describe_statuses, tabulate
from jaxcd._results.design import Design, check_resumable
from jaxcd._results.gaps import Gaps, mean_floor, with_floors
from jaxcd._results.metric import Metric
from jaxcd._results.recorded import Recorded
from jaxcd._results.recording import Record, Recording
from jaxcd._results.statistics import RunStatistics
from jaxcd._results.work import StepCost
from jaxcd._trees import PyTree, is_traced, static, struct


@members_with_standard_settings
@struct
class Estimate(Recorded, RunStatistics):
    """The result of `estimate`.

    Attributes:
        status: A `Status` code for each run.
        run_ids: The number r that each run folded into the key.
        x: With `keep_x`, each run's last x, with a leading axis of runs. Otherwise None.
        method: The method's name.
    """

    status: Array
    run_ids: np.ndarray
    x: PyTree
    _records: Record
    _floors: Array  # of each run
    _identity: dict[str, Array]
    _recording: Recording = static()
    _step_cost: StepCost = static()
    method: str = static()
    _is_random: bool = static(default=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape[:-1]

    def metric(self, name: str) -> Metric:
        """Return the means, intervals and quantiles of one of the `metrics`."""
        if name not in self.metrics:
            raise KeyError(f"This study has no metric {name!r}; it has {list(self.metrics)}.")
        return Metric(self.metrics[name], self.status, self._recording, name, self._is_random)

    def gap(self, optimum: Any = None) -> Gaps:
        """Return statistics of f(x^k) - f*.

        If `estimate` was given `optimum`, these are the accurate gaps that it recorded. If not,
        pass f*, a `Solution` or an `Analysis` here; the floor is then the rounding error of f.
        A batch takes one f* for all its elements, or one for each.
        """
        gaps = self._records.gap
        floor = mean_floor(self._floors)
        if gaps is None:
            gaps, rounding = self._subtract(optimum)
            floor = floor + rounding
        plain = not (self.batch_shape or is_traced(floor))
        return Gaps(self.steps, gaps, float(floor) if plain else floor, self._is_random)  # type: ignore[arg-type]

    def _subtract(self, optimum: Any) -> tuple[Array, Any]:
        if optimum is None:
            raise ValueError(
                "The optimum is not known. Pass optimum=solve(problem) to estimate, or f* to gap."
            )
        best = getattr(optimum, "optimum", getattr(optimum, "value", optimum))
        xp, dtype = (jnp, self.values.dtype) if is_traced(self.values, best) else (np, np.float64)
        best = xp.asarray(best, dtype)
        if best.shape not in ((), self.batch_shape):
            raise ValueError(
                f"optimum has shape {best.shape}, but the study has the batch shape "
                f"{self.batch_shape}."
            )
        gaps = xp.asarray(self.values, dtype) - best[..., None, None]
        # Gaps that come out negative show noise that |f*| does not, from cancelling costs.
        lowest = xp.where(gaps < 0, gaps, 0).min((-2, -1))
        floor = xp.maximum(4 * epsilon(self.values) * abs(best), -2 * lowest)
        return as_array(gaps.astype(self.values.dtype)), floor

    def merge(self, other: "Estimate") -> "Estimate":
        """Join with other runs of the same study, as if one call had made them all."""
        design_of(self, "The study").check_same(design_of(other, "other"))
        ids = np.concatenate([self.run_ids, other.run_ids])
        distinct, order = np.unique(ids, return_index=True)
        if len(distinct) < len(ids):
            shared = np.intersect1d(self.run_ids, other.run_ids)[0]
            raise ValueError(
                f"Both studies hold run {shared}. Give them disjoint first_run ranges."
            )
        # By leaves, because a loaded study has plain containers in place of the user's classes.
        mine, structure = jax.tree.flatten((self._records, self.status, self.x, self._floors))
        theirs = jax.tree.leaves((other._records, other.status, other.x, other._floors))
        records, status, x, floors = jax.tree.unflatten(
            structure,
            [as_array(np.concatenate(pair)[order]) for pair in zip(mine, theirs, strict=True)],
        )
        merged = dataclasses.replace(
            self, run_ids=distinct, _records=records, status=status, x=x, _floors=floors
        )
        return merged._timed_as_both(self, other)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return plain NumPy arrays. To keep the study itself, use `save`."""
        more = {"run_ids": self.run_ids, "mean": self.mean, "stderr": self.stderr}
        more |= {} if self._records.gap is None else {"gaps": self._records.gap}
        return self._arrays() | {name: np.array(array) for name, array in more.items()}

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each run and recorded step."""
        return tabulate(self, Estimate._columns)

    def _columns(self) -> dict[str, Any]:
        columns = {
            "run": np.asarray(self.run_ids)[:, None],
            "step": self.steps,
            "value": self.values,
            "gap": self._records.gap,
            "evaluations": self.evaluations,
            "status": np.asarray(self.status)[:, None],
        }
        return self._with_metrics({name: v for name, v in columns.items() if v is not None})

    def _all_evaluations(self) -> float:
        return float(self.evaluations[:, -1].sum())

    def _describe(self) -> str:
        mean = np.asarray(self.mean)[-1]
        stderr = np.asarray(self.stderr)[-1]
        doubt = "" if np.asarray(self.reliable)[-1] else " (not reliable: see expected_gap)"
        return (
            f"Estimate({self.method}, {self.runs} runs of {self.steps[-1]} steps, last mean "
            f"{mean:.8g} ± {stderr:.2g}{doubt}, {describe_statuses(self.status)})"
        )

    def _to_fields(self) -> dict[str, Any]:
        return super()._to_fields() | {
            "run_ids": self.run_ids,
            "gap_floor": None if self._records.gap is None else mean_floor(self._floors),
            "floors": self._floors,
            "identity": self._identity,
            "method": self.method,
        }

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Estimate":
        fields = with_floors(fields, fields["gap_floor"], fields["values"].dtype)
        check_axes(fields, dict.fromkeys(("run_ids", "floors"), fields["status"].shape))
        return cls(
            **cls._shared_fields(fields),
            run_ids=np.asarray(fields["run_ids"]),
            method=fields["method"],
            _floors=fields["floors"],
            _identity=fields["identity"],
        )._timed(fields["seconds"])


def design_of(study: Any, name: str) -> Design:
    check_resumable(study, Estimate, "estimate", name)
    metrics = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[2:], a.dtype), study.metrics)
    kept = study._records.gap is not None, study.x is not None
    return Design(
        study._recording, study.method, study._identity, metrics, *kept, study.values.dtype
    )


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a study. To go on, repeat the call with `resume=error.partial`.

    Attributes:
        partial: The result of the runs that had finished, or None if none had.
    """

    def __init__(self, partial: Any) -> None:
        super().__init__(
            f"{partial.runs if partial else 0} runs had finished. They are in this error's "
            "`partial`; at a prompt or in a notebook, sys.last_value.partial."
        )
        self.partial = partial

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.partial,)
