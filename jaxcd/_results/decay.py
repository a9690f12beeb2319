"""Telling a linear fall of the mean gap from a power law.

Take the mean at about K/8, K/4, K/2 and K, and its fall in each of the three windows between them.
A linear law, (1 - r)^k, falls by the same amount for each step. A power law, k^-q, falls by the
same amount for each doubling of k, and so by half as much for each step as in the window before.
The *bend* is 0 for the first and 1 for the second. A law is named only if the bend's whole
confidence interval is near its value.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._trees import is_traced, struct

_KINDS = np.array(["unclear", "linear", "power"])
_WHY_UNCLEAR = (
    "because there are too few steps or records above the floor",
    "because the runs are too few to tell",
    "neither plainly linear nor a power law",
)
_NEAR = 1 / 3  # A bend within this distance of 0 or 1 counts as that law.
# A sum of exponentials can pass for a power law over one window, so the one before must agree.
_NEAR_EARLIER = 0.6
# The least fall over the last two windows. Before its first decade (k + k₀)^-q looks linear too.
_LINEAR_FALL = math.log(10)
_POWER_FALL = 0.5
# A slope that settles as slowly as 1/√k has this many times its last change still to go.
_UNSETTLED = 1 / (math.sqrt(2) - 1)


@members_with_standard_settings
@struct
class Decay:
    """The law by which a mean gap falls, from `ExpectedGap.decay`. It is a measurement.

    Attributes:
        estimate: The r of (1 - r)^k, or the q of k^-q. It is NaN if the kind is unclear.
        low: The lower end of its interval.
        high: The upper end.
    """

    estimate: Any
    low: Any
    high: Any
    _kind: Any
    _why_unclear: Any  # a place in `_WHY_UNCLEAR`
    _unsettled: Any  # whether a change of slope, and not only sampling error, widens it

    @property
    def kind(self) -> Any:
        """`"linear"`, `"power"` or `"unclear"`; for a batch, an array of those."""
        kinds = _KINDS[np.asarray(self._kind)]
        return kinds if kinds.ndim else str(kinds)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._kind):
            return f"Decay({'traced' if is_traced(self) else self.kind})"
        return f"Decay({self._describe()})"

    def _describe(self) -> str:
        widened = ", widened for a slope that may not have settled" if self._unsettled else ""
        numbers = f"{self.estimate:.3g} ({self.low:.3g} to {self.high:.3g}{widened})"
        return {
            "linear": f"linear, as (1 - r)^k with r = {numbers}",
            "power": f"a power law, as k^-q with q = {numbers}",
            "unclear": f"unclear, {_WHY_UNCLEAR[int(self._why_unclear)]}",
        }[self.kind]


def fit_decay(
    xp: ModuleType,
    steps: np.ndarray,
    estimates: Any,
    last: Any,
    factor: float,
    cut_short: Any = False,
) -> Decay:
    """Fit the islands' `estimates` up to the record `last`. `factor` is Student's.

    `cut_short` says that more runs would have made later records usable.
    """
    records = [last]
    halfway = xp.asarray(np.maximum(np.searchsorted(steps, steps / 2, side="right") - 1, 0))
    for _ in range(3):
        records.insert(0, halfway[records[0]])
    ends = xp.stack(records, -1)
    k = xp.asarray(steps)[ends]
    sample = xp.take_along_axis(estimates, ends[..., None, :], -1)
    mean = sample.mean(-2, keepdims=True)
    # By the delta method, each island gives each fall a value of its own, and those scatter.
    falls = -xp.diff(xp.log(mean) + sample / mean)
    spans = xp.diff(k)[..., None, :]
    doublings = xp.diff(xp.log(k))[..., None, :]

    def interval(values: Any) -> tuple[Any, Any]:
        reach = factor * values.std(-1, ddof=1) / values.shape[-1] ** 0.5
        return values.mean(-1) - reach, values.mean(-1) + reach

    fall = falls.mean(-2, keepdims=True)
    bends = xp.diff(xp.log(fall / spans) + falls / fall) / xp.diff(xp.log(doublings / spans))
    least, most = interval(bends[..., 1])
    total = fall[..., 0, 1:].sum(-1)

    def all_near(bend: float) -> Any:
        return (least > bend - _NEAR) & (most < bend + _NEAR)

    def none_near(bend: float) -> Any:
        return (most <= bend - _NEAR) | (least >= bend + _NEAR)

    linear = all_near(0) & (total >= _LINEAR_FALL) & (k[..., 1] > 0)
    like_a_power = all_near(1) & (total >= _POWER_FALL)
    power = like_a_power & (abs(bends[..., 0].mean(-1) - 1) < _NEAR_EARLIER)
    neither = (none_near(0) & none_near(1)) | (like_a_power & (k[..., 0] > 0))
    straddles = xp.isfinite(most) & ~all_near(0) & ~all_near(1)
    why_unclear = xp.where(neither, 2, xp.where(cut_short | straddles, 1, 0))

    slopes = falls / xp.where(power[..., None, None], doublings, spans)
    now = interval(slopes[..., 2])
    extrapolated = interval(slopes[..., 2] + _UNSETTLED * (slopes[..., 2] - slopes[..., 1]))
    found = (
        slopes[..., 2].mean(-1),
        xp.minimum(now[0], extrapolated[0]),
        xp.maximum(now[1], extrapolated[1]),
    )
    estimate, low, high = (
        xp.where(power, s, xp.where(linear, -xp.expm1(-s), xp.nan)) for s in found
    )
    heading = (extrapolated[0] + extrapolated[1]) / 2
    unsettled = (heading < now[0]) | (heading > now[1])
    return Decay(estimate, low, high, 1 * linear + 2 * power, why_unclear, unsettled)
