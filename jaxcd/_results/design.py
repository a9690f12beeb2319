"""Telling whether two results are parts of one study."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcd._results.recording import Recording
from jaxcd._trees import PyTree

_PROBE_TOLERANCE = 1e-4  # sums in float32 differ by less from one machine to another


class Design(NamedTuple):
    """All that two sets of runs must share to be one study."""

    recording: Recording
    method: str
    identity: dict[str, Any]
    metrics: dict[str, PyTree]  # the shapes of one record
    has_gaps: bool
    has_x: bool
    dtype: Any

    def check_same(self, other: "Design") -> None:
        if (difference := self._difference(other)) is not None:
            raise ValueError(f"The studies differ in {difference}, so they cannot join.")

    def _difference(self, other: "Design") -> str | None:
        def shapes(design: Design) -> dict[str, list[Any]]:
            return {k: [a.shape for a in jax.tree.leaves(v)] for k, v in design.metrics.items()}

        for mine, theirs, what in (
            (self.recording, other.recording, "steps or in what they record"),
            (self.method, other.method, f"method: {self.method} and {other.method}"),
            (self.dtype, other.dtype, f"precision: {self.dtype} and {other.dtype}"),
            (self.has_gaps, other.has_gaps, "that only one was given optimum"),
            (self.has_x, other.has_x, "keep_x"),
            (shapes(self), shapes(other), f"metrics: {shapes(self)} and {shapes(other)}"),
        ):
            if mine != theirs:
                return what
        for name in sorted(self.identity.keys() & other.identity.keys()):
            mine = np.asarray(self.identity[name])
            theirs = np.asarray(other.identity[name])
            rtol = _PROBE_TOLERANCE if mine.dtype.kind == "f" else 0
            if not np.allclose(mine, theirs, rtol=rtol, atol=0):
                inputs = name.removesuffix(" (its numbers)") in ("problem", "costs", "key", "x0")
                return f"problem, key or x0 (here: {name})" if inputs else name
        return None


def check_resumable(study: Any, kind: type, driver: str, name: str = "resume") -> None:
    if not isinstance(study, kind):
        raise TypeError(f"{name} must be a result of {driver}, got {type(study).__name__}.")
    if study.batch_shape:  # type: ignore[attr-defined]
        raise ValueError(f"{name} is a batch. Pick one of its elements, as in study[0].")
