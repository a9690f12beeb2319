"""Statistics of f(x^k) - f*."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._model.floor import MARGIN
from jaxcd._results.batch import as_array
from jaxcd._results.mean_gap import MeanGap, check_above_floor
from jaxcd._results.recording import Recording
from jaxcd._results.statistics import Interval, RunStatistics, as_probability, clopper_pearson
from jaxcd._status import StatusWarning
from jaxcd._trees import is_traced

_DOUBT = 0.05  # A step count is shown by the runs if it holds with 95% confidence.


class Probability(NamedTuple):
    estimate: Any
    low: Any
    high: Any


@members_with_standard_settings
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Gaps(MeanGap, RunStatistics):
    """The gaps of a study, from `Estimate.gap`.

    Attributes:
        steps: The recorded k.
        values: f(x^k) - f*, of shape `(runs, records)`.
        floor: Gaps below this are rounding noise. In a batch it has the batch's shape.
    """

    steps: np.ndarray
    values: Array
    floor: Any
    _is_random: bool = True

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-2]

    @property
    def resolved(self) -> Array:
        """Where the mean gap is above the floor."""
        return self.mean > (self.floor[..., None] if np.ndim(self.floor) else self.floor)

    @property
    def reliable(self) -> Array:
        """False below the floor, and where slow runs that are rare or unseen may carry the mean.

        For the second, `expected_gap` is the cure.
        """
        xp: Any = jnp if is_traced(self) else np
        mean, tame, varies = map(xp.asarray, (self.mean, super().reliable, self.stderr))
        with np.errstate(all="ignore"):
            # The sample may have missed a few runs that have not moved since the last record.
            before = xp.concatenate([mean[..., :1], mean[..., :-1]], -1)
            unseen = (varies > 0) * before * (-math.log(_DOUBT) / self.runs)
            tame = tame & (mean >= unseen)
            # Once the slow runs have left the sample, the rest may look tame on a far lower level.
            # The slow ones are taken to go on falling at the rate that the mean had until then.
            falls = xp.log(xp.maximum(mean, unseen) / mean[..., :1])
            rates = xp.where(~tame & (self.steps > 0), falls / np.maximum(self.steps, 1), -xp.inf)
            lost = mean[..., :1] * xp.exp(xp.maximum.accumulate(rates, axis=-1) * self.steps)
        return as_array(tame & ~(mean < lost) & xp.asarray(self.resolved))

    def interval(self, level: float = 0.95) -> Interval:
        """Return Student's interval `(low, high)` for the mean; below the floor, `(0, floor)`."""
        return down_to_floor(super().interval(level), self.mean, self.floor)

    def success_probability(self, eps: float, level: float = 0.95) -> Probability:
        """Return P[f(x^k) - f* ≤ eps] as `(estimate, low, high)`, by Clopper and Pearson."""
        check_above_floor(eps, self.floor, self.values.dtype)
        hits = (np.asarray(self.values) <= eps).sum(-2)
        return Probability(hits / self.runs, *clopper_pearson(hits, self.runs, level))

    def iterations(self, eps: float, rho: float) -> Any:
        """Return the first recorded k with P[f(x^k) - f* ≤ eps] ≥ 1 - rho, or else None.

        A batch gives a list of those. It warns if there are fewer than about 3 / rho runs, because
        even if all of them succeed, the chance of a failure may then be above rho.
        """
        if self.runs < (needed := runs_to_show(rho)):
            warnings.warn(
                f"{self.runs:,} runs cannot show a chance as small as rho = {rho:g}, which takes "
                f"{needed:,}, so this count may be far too low. Use "
                "expected_gap(...).failure_probability(eps), which reaches far below 1 / runs.",
                StatusWarning,
                stacklevel=3,
            )
        return self._first_success(eps, rho)

    def _first_success(self, eps: float, rho: float) -> Any:
        if self.batch_shape:
            return [element._first_success(eps, rho) for element in self]
        reached = 1 - self.success_probability(eps).estimate <= rho * (1 + 1e-12)
        return int(self.steps[reached.argmax()]) if reached.any() else None

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Recording, bool]]:
        floor = self.floor
        if isinstance(floor, int | float):
            floor = np.full(self.batch_shape, floor, float)
        return (self.values, floor), (Recording(self.steps), self._is_random)

    @classmethod
    def tree_unflatten(cls, static: tuple[Recording, bool], children: Any) -> "Gaps":
        recording, is_random = static
        values, floor = children
        return cls(recording.steps, values, floor, is_random)

    @property
    def _dtype(self) -> Any:
        return self.values.dtype

    def _samples(self) -> Any:
        return self._in(self.values)

    def _is_surely_at_floor(self) -> Any:
        """Random runs may all be there, and yet the mean far above."""
        return (self._in(self.mean) <= self._xp.asarray(self.floor)[..., None]) & (
            not self._is_random
        )

    def _describe(self) -> str:
        last = describe_gap(self, -1)
        cure = "; for a reliable mean use expected_gap" if last.endswith("?") else ""
        return f"Gaps({self.runs} runs, {last} at k={self.steps[-1]}{cure})"


def runs_to_show(rho: float) -> int:
    """Return the fewest runs that, if none fails, put the chance of a failure below rho."""
    return math.ceil(math.log(_DOUBT) / math.log1p(-as_probability("rho", rho)))


def mean_floor(floors: Any) -> Any:
    """Return the floor of a mean, from those of its runs or islands."""
    if is_traced(floors):
        return floors.mean(-1)
    return np.asarray(floors, np.float64).mean(-1).astype(floors.dtype)


def with_floors(fields: dict[str, Any], floor: Any, dtype: DTypeLike) -> dict[str, Any]:
    """Return a file's fields with `floors`. Where that is absent, all runs share one floor."""
    shared = np.zeros(fields["status"].shape) + np.asarray(0 if floor is None else floor)[..., None]
    return {"floors": as_array(shared.astype(dtype))} | fields


def down_to_floor(interval: Interval, mean: Any, floor: Any) -> Interval:
    """Return the interval with room for rounding noise, or `(0, floor)` where the mean is noise."""
    xp: Any = jnp if is_traced(interval, floor) else np
    floor = xp.asarray(floor, mean.dtype)[..., None]
    below = xp.asarray(mean) <= floor
    low, high = map(xp.asarray, interval)
    low = low - floor / MARGIN
    high = high + floor / MARGIN
    return Interval(as_array(xp.where(below, 0, low)), as_array(xp.where(below, floor, high)))


def describe_gap(gaps: Any, record: int) -> str:
    """Return a mean gap with its standard error, and a `?` if that is not reliable."""
    mean, stderr, reliable = (
        np.asarray(a)[record] for a in (gaps.mean, gaps.stderr, gaps.reliable)
    )
    if mean <= np.asarray(gaps.floor):
        return f"< {gaps.floor:.1e} (floor)"
    return f"{mean:.3e} ± {stderr:.1e}{'' if reliable else '?'}"
