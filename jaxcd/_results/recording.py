"""The steps at which a run is recorded, and what is noted there."""

from typing import Any, NamedTuple

import numpy as np

from jaxcd._problem.reading.numbers import as_count
from jaxcd._trees import PyTree, is_traced

_LONGEST_INTERVAL = 2**30  # loop counters are uint32, whatever the number of steps
_LOG_POINTS = 100


class Recording:
    """Recorded steps, as static data: int64 on the host even when x64 is off."""

    def __init__(self, steps: Any) -> None:
        self.steps = np.array(steps, np.int64)
        self.steps.flags.writeable = False

    def __hash__(self) -> int:
        return hash((len(self.steps), int(self.steps[-1])))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and np.array_equal(self.steps, other.steps)

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps from each stop to the next, and which stops are records.

        Stop 0 is step 0. Stops that are not records only keep the intervals short.
        """
        stops = self.steps
        if stops[-1] > _LONGEST_INTERVAL:
            stops = np.union1d(stops, np.arange(0, stops[-1], _LONGEST_INTERVAL))
        return np.diff(stops, prepend=0).astype(np.uint32), np.searchsorted(stops, self.steps)


def spacing(steps: int, record_every: int | None, steps_per_pass: int) -> int:
    """Return the steps between records: by default a hundredth, if that is at least a pass."""
    if record_every is not None:
        return as_count("record_every", record_every, least=1)
    return max(1, steps // min(max(steps // steps_per_pass, 10), 100))


def evenly(steps: int, every: int) -> Recording:
    return Recording(np.append(np.arange(0, steps, every), steps))


def at_steps(steps: int, record_at: Any) -> Recording:
    if isinstance(record_at, str):
        if record_at != "log":
            raise ValueError(f"record_at must be 'log' or a list of steps, got {record_at!r}.")
        record_at = np.minimum(np.rint(np.geomspace(1, max(steps, 1), _LOG_POINTS)), steps)
    if is_traced(record_at):
        raise TypeError("record_at sets a size, so it cannot be traced: pass a NumPy array.")
    wanted = np.ravel(record_at)
    if ((wanted < 0) | (wanted > steps) | (wanted != np.floor(wanted))).any():
        raise ValueError(f"record_at must hold whole numbers from 0 to steps = {steps}.")
    return Recording(np.union1d(wanted.astype(np.int64), [0, steps]))


def cut_intervals(
    intervals: np.ndarray, longest: int, period: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Cut intervals into pieces of at most `longest` steps that cross no multiple of `period`.

    Returns the pieces' lengths, and for each stop the piece that ends there.
    """
    stops = np.cumsum(intervals, dtype=np.int64)
    ends = np.union1d(stops, np.arange(0, stops[-1], period or stops[-1] + 1))
    spans = np.diff(ends, prepend=0)
    pieces = np.maximum(-(-spans // longest), 1)
    lengths = np.full(pieces.sum(), longest)
    last = np.cumsum(pieces) - 1
    lengths[last] = spans - (pieces - 1) * longest
    return lengths.astype(np.uint32), last[np.searchsorted(ends, stops)]


class Record(NamedTuple):
    """What is noted of a run at one step."""

    value: Any
    gap: Any
    repeats: Any
    metrics: dict[str, PyTree]
    drift_gap: Any = None  # The part of the gap that rounding has caused. Only its floor is kept.
