"""What every estimate of the mean gap can say: its rate, its steps to an accuracy, and a ratio."""

import enum
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._model.floor import MARGIN
from jaxcd._results.batch import as_array
from jaxcd._results.crossing import crossing
from jaxcd._results.statistics import student_factor
from jaxcd._status import StatusWarning, advice_on_precision
from jaxcd._trees import is_traced

_CLEAR_OF_FLOOR = 100  # A fall is measured where the mean is this many floors or more.


class Rate(NamedTuple):
    estimate: Any
    low: Any
    high: Any


class Steps(NamedTuple):
    estimate: Any
    low: Any
    high: Any


class Ratio(NamedTuple):
    estimate: Any
    low: Any
    high: Any


class Verdict(enum.IntEnum):
    """Whether there is a count of steps to an accuracy, or else why not."""

    SUCCESS = 0
    BELOW_FLOOR = 1
    NOT_REACHED = 2
    NOT_RELIABLE = 3


_WARNINGS = {
    Verdict.BELOW_FLOOR: "is below the rounding floor{}, so the count is NaN.",
    Verdict.NOT_REACHED: "is never reached{}, so the count is inf. Take more steps.",
    Verdict.NOT_RELIABLE: (
        "is reached where the mean is not reliable{}, so the count is NaN. Use expected_gap, with "
        "more runs if need be."
    ),
}


@members_with_standard_settings
class MeanGap:
    """A mean over independent *samples*, which are runs or islands.

    A subclass also has `steps`, `mean`, `floor`, `resolved`, `reliable` and `interval`.
    """

    def rate(self: Any, level: float = 0.95) -> Rate:
        """Return the linear rate r, for a mean that falls as (1 - r)^k, as `(estimate, low, high)`.

        It is measured over the second half of the steps at which the mean is reliable and well
        above the floor, and is NaN if there are none. It takes for granted that the fall is linear,
        which `ExpectedGap.decay` tests.
        """
        xp = self._xp
        steps = self.steps.astype(float)
        last = self._last_clear_record()
        halfway = np.maximum(np.searchsorted(steps, steps / 2, side="right") - 1, 0)
        ends = xp.stack([xp.asarray(halfway)[last], last], -1)
        samples = xp.take_along_axis(self._samples(), ends[..., None, :], -1)
        mean = samples.mean(-2)
        span = xp.diff(xp.asarray(steps)[ends])[..., 0]
        with np.errstate(all="ignore"):
            reach = _reach(xp.diff(_errors_of_log(samples)), self._independent, level)[..., 0]
            change = xp.log(mean[..., 1] / mean[..., 0])
            rates = (-xp.expm1((change + side * reach) / span) for side in (0, 1, -1))
            return Rate(*map(self._out, rates))

    def steps_to(self: Any, eps: float, level: float = 0.95) -> Steps:
        """Return the first step at which the mean gap is at most eps, as `(estimate, low, high)`.

        Between records the mean is interpolated, and the interval allows for that. If eps is never
        reached the estimate is inf, and if the mean is not reliable there all three are NaN. Both
        come with a warning. An eps below the floor raises a `ValueError`, or is NaN in a batch.

        Examples:
            >>> import jax, jaxcd
            >>> mean = jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 1000, 1000)
            >>> steps = mean.steps_to(mean.mean[0] / 1e4)
            >>> bool(steps.low <= 622 <= steps.high)
            True
        """
        steps, verdicts = self._steps_to(eps, level)
        if is_traced(verdicts):
            return steps
        if not verdicts.ndim and verdicts == Verdict.BELOW_FLOOR:
            check_above_floor(eps, self.floor, self.mean.dtype)
        for verdict, text in _WARNINGS.items():
            if count := np.count_nonzero(verdicts == verdict):
                where = f" in {count} of {verdicts.size} studies" if verdicts.ndim else ""
                warnings.warn(f"eps = {eps:.3g} {text.format(where)}", StatusWarning, stacklevel=3)
        return steps

    def versus(self: Any, other: "MeanGap", level: float = 0.95) -> Ratio:
        """Return this mean gap over the other's at each record, as `(estimate, low, high)`.

        Below 1 this method is ahead. Runs or islands are paired in order, which narrows the
        interval if both studies have one key, and is also right if they do not. All three are NaN
        where either mean is not reliable, as below its floor.

        Examples:
            >>> import jax, jaxcd
            >>> problem, key = jaxcd.datasets.ieee300(), jax.random.key(0)
            >>> pairs, uniform = (
            ...     jaxcd.expected_gap(problem, key, 1000, 1000, method=jaxcd.Pairwise(sampling))
            ...     for sampling in ("lipschitz", "uniform")
            ... )
            >>> bool(pairs.versus(uniform).high[5] < 1)
            True
        """
        _check_comparable(self, other)
        both: tuple[Any, Any] = self, other
        xp = jnp if is_traced(both) else np
        samples = [xp.asarray(each._samples()) for each in both]
        mine, theirs = (each.mean(-2) for each in samples)
        known = xp.asarray(both[0].reliable) & xp.asarray(both[1].reliable)
        if not is_traced(known) and not known[..., 1:].any():
            warnings.warn(
                "No record after the first has two reliable means, so the ratio is NaN. Use "
                "expected_gap, with more runs if need be.",
                StatusWarning,
                stacklevel=3,
            )
        rows = max(each.shape[-2] for each in samples)
        with np.errstate(all="ignore"):
            first, second = (_padded(xp, _errors_of_log(each), rows) for each in samples)
            reach = _reach(first - second, min(each._independent for each in both), level)
            for each, mean in zip(both, (mine, theirs), strict=True):
                reach = reach + xp.asarray(each.floor)[..., None] / MARGIN / mean
            ends = (mine / theirs * xp.exp(side * reach) for side in (0, -1, 1))
            return Ratio(*(self._out(xp.where(known, end, xp.nan)) for end in ends))

    def _steps_to(self: Any, eps: Any, level: float) -> tuple[Steps, Any]:
        """The interval is that of the mean, turned on its side."""
        if not is_traced(eps) and not eps > 0:
            raise ValueError(f"eps must be positive, got {eps}.")
        xp = jnp if is_traced(self, eps) else np
        mean, floor, low, high = (
            xp.asarray(self._in(each)) for each in (self.mean, self.floor, *self.interval(level))
        )
        known = xp.asarray(self.reliable) | xp.asarray(self._is_surely_at_floor())
        with np.errstate(all="ignore"):
            middle, early, late = (
                crossing(xp, self.steps, curve, eps, floor)
                for curve in (mean, low, xp.where(known, high, xp.inf))
            )
        beside = xp.maximum(middle.record[..., None] + np.arange(-1, 1), 0)
        verdict = xp.select(
            [
                (eps <= floor) & (mean[..., -1] <= mean[..., 0]),
                xp.isinf(middle.step) & xp.isfinite(mean[..., 0]),
                ~xp.take_along_axis(known, beside, -1).all(-1),
            ],
            [int(each) for each in _WARNINGS],
        )
        found = middle.step, xp.minimum(early.earliest, int(self.steps[-1])), late.latest
        counted = (verdict == int(Verdict.SUCCESS)) | (verdict == int(Verdict.NOT_REACHED))
        return Steps(*(self._out(xp.where(counted, xp.ceil(k), xp.nan)) for k in found)), verdict

    def _samples(self) -> Any:
        """Return the samples' own estimates, with the last axes (samples, records)."""
        raise NotImplementedError

    def _is_surely_at_floor(self) -> Any:
        """Return where the true mean, and not only this one, is below the floor."""
        raise NotImplementedError

    @property
    def _independent(self: Any) -> float:
        """The number of samples. One run of a method that is not random stands for any number."""
        return self._samples().shape[-2] if self._is_random else np.inf

    @property
    def _xp(self) -> ModuleType:
        return jnp if is_traced(self) else np

    def _in(self, array: Any) -> Any:
        return array if is_traced(self) else np.asarray(array, np.float64)

    def _out(self: Any, array: Any) -> Array:
        return as_array(array if array.dtype == bool else array.astype(self._dtype))

    def _clear_of_floor(self: Any) -> Any:
        return self._in(self.mean) > _CLEAR_OF_FLOOR * self._xp.asarray(self.floor)[..., None]

    def _last_clear_record(self: Any) -> Any:
        usable = self._xp.asarray(self.reliable) & self._clear_of_floor()
        return self._xp.where(usable, np.arange(len(self.steps)), 0).max(-1)


def check_above_floor(eps: Any, floor: Any, dtype: DTypeLike) -> None:
    if not is_traced(eps, floor) and not eps > (highest := np.max(floor)):
        raise ValueError(
            f"eps is {eps:.3g}, but gaps below {highest:.3g} are rounding noise. Raise eps, "
            f"or with estimate pass optimum=solve(problem). {advice_on_precision(dtype)}".rstrip()
        )


def _errors_of_log(samples: Any) -> Any:
    """Return each sample's share of the error in the log of the mean, by the delta method."""
    return (samples / samples.mean(-2, keepdims=True) - 1) / samples.shape[-2]


def _reach(errors: Any, count: float, level: float) -> Any:
    """Return half of Student's interval for a sum of independent errors."""
    variance = (errors * errors).sum(-2) / (1 - np.float64(1 / count))
    return student_factor(count, level) * variance**0.5


def _padded(xp: ModuleType, errors: Any, rows: int) -> Any:
    return xp.pad(errors, [(0, 0)] * (errors.ndim - 2) + [(0, rows - errors.shape[-2]), (0, 0)])


def _check_comparable(first: Any, second: Any) -> None:
    if not isinstance(second, MeanGap):
        raise TypeError(
            "other must be a result of expected_gap, or the gap() of a result of estimate; got "
            f"{type(second).__name__}."
        )
    if not np.array_equal(first.steps, steps := second.steps):  # type: ignore[attr-defined]
        raise ValueError(
            f"The studies have other records: {len(first.steps)} up to step {first.steps[-1]}, and "
            f"{len(steps)} up to step {steps[-1]}. Give both the same steps and record_every."
        )
