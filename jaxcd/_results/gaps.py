"""Statistics of f(x^k) - f*."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.recording import Recording
from jaxcd._results.statistics import RunStatistics, as_probability, clopper_pearson
from jaxcd._status import advice_on_precision
from jaxcd._trees import is_traced


class Probability(NamedTuple):
    estimate: Any
    low: Any
    high: Any


@members_with_standard_settings
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Gaps(RunStatistics):
    """The gaps of a study, from `Estimate.gap`.

    Attributes:
        steps: The recorded k.
        values: f(x^k) - f*, of shape `(runs, records)`.
        floor: Gaps below this are rounding noise. In a batch it has the batch's shape.
    """

    steps: np.ndarray
    values: Array
    floor: Any

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-2]

    @property
    def resolved(self) -> Array:
        """Where the mean gap is above the floor."""
        return self.mean > (self.floor[..., None] if np.ndim(self.floor) else self.floor)

    def success_probability(self, eps: float, level: float = 0.95) -> Probability:
        """Return P[f(x^k) - f* ≤ eps] as `(estimate, low, high)`, by Clopper and Pearson."""
        check_above_floor(eps, self.floor, self.values.dtype)
        hits = (np.asarray(self.values) <= eps).sum(-2)
        return Probability(hits / self.runs, *clopper_pearson(hits, self.runs, level))

    def iterations(self, eps: float, rho: float) -> Any:
        """Return the first recorded k with P[f(x^k) - f* ≤ eps] ≥ 1 - rho, or else None.

        A batch gives a list of those.
        """
        if self.batch_shape:
            return [element.iterations(eps, rho) for element in self]
        failures = 1 - self.success_probability(eps).estimate
        reached = failures <= as_probability("rho", rho) * (1 + 1e-12)
        return int(self.steps[reached.argmax()]) if reached.any() else None

    def tree_flatten(self) -> tuple[tuple[Any, Any], Recording]:
        floor = self.floor
        if isinstance(floor, int | float):
            floor = np.full(self.batch_shape, floor, float)
        return (self.values, floor), Recording(self.steps)

    @classmethod
    def tree_unflatten(cls, recording: Recording, children: Any) -> "Gaps":
        return cls(recording.steps, *children)

    def _describe(self) -> str:
        last = describe_gap(self, -1)
        cure = "; for a reliable mean use expected_gap" if last.endswith("?") else ""
        return f"Gaps({self.runs} runs, {last} at k={self.steps[-1]}{cure})"


def check_above_floor(eps: Any, floor: Any, dtype: Any) -> None:
    if not is_traced(eps, floor) and not eps > (highest := np.max(floor)):
        raise ValueError(
            f"eps is {eps:.3g}, but gaps below {highest:.3g} are rounding noise. Raise eps, "
            f"or with estimate pass optimum=solve(problem). {advice_on_precision(dtype)}".rstrip()
        )


def describe_gap(gaps: Any, record: Any) -> str:
    """Return a mean gap with its standard error, and a `?` if that is not reliable."""
    mean, stderr, reliable = (
        np.asarray(a)[record] for a in (gaps.mean, gaps.stderr, gaps.reliable)
    )
    if mean <= np.asarray(gaps.floor):
        return f"< {gaps.floor:.1e} (floor)"
    return f"{mean:.3e} ± {stderr:.1e}{'' if reliable else '?'}"
