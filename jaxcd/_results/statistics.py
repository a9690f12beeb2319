"""Statistics over runs, shared by values, gaps and metrics."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.batch import Batched, as_array
from jaxcd._trees import is_traced

_RUNS_PER_SQUARED_SKEW = 25  # Cochran's rule; docs/resampling.md has the measured coverage
_FEWEST_RUNS = 30


class Interval(NamedTuple):
    low: Any
    high: Any


class Moments(NamedTuple):
    mean: Any
    stderr: Any
    skew: Any


@members_with_standard_settings
class RunStatistics(Batched):
    """Statistics of `values`, which has a row a run. A run that is NaN makes them NaN."""

    _is_random: bool  # If not, one run is the exact mean.

    @property
    def runs(self) -> int:
        """The number of runs."""
        return jax.tree.leaves(self.values)[0].shape[len(self.batch_shape)]  # type: ignore[attr-defined]

    @property
    def mean(self) -> Array:
        """The mean over runs, at each recorded step."""
        return self._each(lambda xp, values, axis: centred(xp, values, axis)[0])

    @property
    def stderr(self) -> Array:
        """The standard error of the mean; NaN for a single run of a random method."""
        return self._each(lambda xp, values, axis: self._moments(xp, values, axis).stderr)

    @property
    def reliable(self) -> Array:
        """False where a few slow runs carry the mean, so that `stderr` and `interval` mislead.

        For the mean gap, `expected_gap` is the cure.
        """
        steps, runs = self.steps, self.runs  # type: ignore[attr-defined]
        halfway = np.maximum(np.searchsorted(steps, steps // 2, side="right") - 1, 0)

        def judge(xp: ModuleType, values: Any, axis: int) -> Any:
            if not self._is_random:
                return xp.isfinite(values).all(axis)
            skew = moments(xp, values, axis).skew
            fails = ~((_RUNS_PER_SQUARED_SKEW * skew**2 <= runs) & (runs >= _FEWEST_RUNS))
            # A sample that holds no slow run looks tame, so a failure since step k/2 counts too.
            so_far = xp.cumsum(fails, axis=axis)
            return ~fails & (so_far == xp.take(so_far - fails.astype(so_far.dtype), halfway, axis))

        return self._each(judge)

    def quantile(self, q: Any) -> Array:
        """Return quantiles over runs, at each recorded step. Several q give a row each."""
        if not is_traced(q) and not all(0 <= p <= 1 for p in np.ravel(q)):
            raise ValueError(f"q must be between 0 and 1, got {q}.")
        return self._each(lambda xp, a, axis: xp.quantile(a, xp.asarray(q, a.dtype), axis=axis), q)

    def interval(self, level: float = 0.95) -> Interval:
        """Return Student's confidence interval `(low, high)` for the mean. See `reliable`."""
        factor = student_factor(self.runs if self._is_random else np.inf, level)

        def end(side: int) -> Any:
            def reach(xp: ModuleType, values: Any, axis: int) -> Any:
                mean, stderr, _ = self._moments(xp, values, axis)
                return mean + side * factor * stderr

            return self._each(reach)

        return Interval(end(-1), end(1))

    def _moments(self, xp: ModuleType, values: Any, axis: int) -> Moments:
        found = moments(xp, values, axis)
        return found if self._is_random else found._replace(stderr=0 * found.mean)

    def _each(self, statistic: Callable[[Any, Any, int], Any], *also: Any) -> Any:
        """Apply a statistic to each array: in NumPy where possible, to compile nothing."""

        def apply(values: Any) -> Any:
            dtype = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else None
            dtype = dtype or jnp.result_type(float)
            if is_traced(values, also):
                return statistic(jnp, jnp.asarray(values, dtype), len(self.batch_shape))
            with np.errstate(all="ignore"):
                result = statistic(np, np.asarray(values, np.float64), len(self.batch_shape))
            return as_array(result if result.dtype == bool else result.astype(dtype))

        return jax.tree.map(apply, self.values)  # type: ignore[attr-defined]


def as_probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, got {value}.")
    return float(value)


def student_factor(count: float, level: float) -> float:
    """Return the half-width of a confidence interval from `count` samples, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, (1 + as_probability("level", level)) / 2))


def clopper_pearson(hits: Any, trials: int, level: float) -> Interval:
    """Return the exact confidence interval for a probability, from independent trials."""
    from scipy.special import betaincinv

    if is_traced(hits):
        every = clopper_pearson(np.arange(trials + 1), trials, level)
        return Interval(*(jnp.asarray(ends)[hits] for ends in every))
    tail = (1 - as_probability("level", level)) / 2
    misses = trials - hits
    low = np.where(hits == 0, 0, betaincinv(hits, misses + 1, tail))
    return Interval(low, np.where(misses == 0, 1, betaincinv(hits + 1, misses, 1 - tail)))


def centred(xp: ModuleType, values: Any, axis: int) -> tuple[Any, Any]:
    """Return the mean and the deviations from it. Summing differences keeps their digits."""
    first = xp.take(values, np.array([0]), axis)
    shift = (values - first).mean(axis, keepdims=True)
    return (first + shift).squeeze(axis), values - first - shift


def moments(xp: ModuleType, values: Any, axis: int) -> Moments:
    """The deviations are scaled, so that their powers neither overflow nor underflow."""
    mean, deviations = centred(xp, values, axis)
    size = xp.abs(deviations).max(axis, keepdims=True)
    scaled = deviations / xp.where(size == 0, 1, size)
    squares = scaled * scaled
    variance = xp.where(size.squeeze(axis) == 0, 1, squares.mean(axis))
    stderr = size.squeeze(axis) * xp.sqrt(variance / (values.shape[axis] - 1))
    return Moments(mean, stderr, (squares * scaled).mean(axis) / variance**1.5)
