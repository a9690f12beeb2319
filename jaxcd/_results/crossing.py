"""The step at which a falling curve, known only at its records, first reaches a level."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Crossing(NamedTuple):
    """A crossing, with the range that interpolating leaves open. All are inf if there is none."""

    step: Any
    earliest: Any
    latest: Any
    record: Any  # the first at or below the level


def crossing(xp: ModuleType, steps: np.ndarray, curve: Any, level: Any, floor: Any) -> Crossing:
    """Interpolate the log of the curve, which is exact for a linear rate.

    Where the log is convex or concave, it lies between the chord and the next chord on either
    side, drawn on. So the crossing is off by at most its distance from that side's record, times
    the relative change in slope. Beside a record below the floor nothing is known but the span.
    """
    reached = curve <= level
    record = reached.argmax(-1)
    around = xp.clip(record[..., None] + np.arange(-2, 2), 0, len(steps) - 1)
    k = xp.asarray(steps.astype(float))[around]
    values = xp.take_along_axis(curve, around, -1)
    logs = xp.log(xp.maximum(values, xp.maximum(floor, xp.finfo(curve.dtype).tiny)[..., None]))
    start = k[..., 1]
    end = k[..., 2]
    fall = logs[..., 1] - logs[..., 2]
    share = xp.nan_to_num((logs[..., 1] - xp.log(level)) / fall, nan=1)
    slopes = xp.diff(xp.where(values > floor[..., None], logs, xp.nan)) / xp.diff(k)
    changes = abs(slopes[..., 1:2] / slopes[..., ::2] - 1)
    distances = xp.where(xp.isnan(changes), xp.inf, xp.stack([share, 1 - share], -1))
    doubt = xp.nan_to_num(distances.min(-1) * xp.fmax(changes[..., 0], changes[..., 1]), nan=1)
    found = (start + xp.clip(share + side * doubt, 0, 1) * (end - start) for side in (0, -1, 1))
    step, earliest, latest = (xp.where(reached.any(-1), each, xp.inf) for each in found)
    return Crossing(step, earliest, latest, record)
