"""The wall time of a result. It is no leaf, so that equal results compare as equal."""

from typing import Self


class Timed:
    @property
    def seconds(self) -> float | None:
        """Wall time without compilation; None for a result that went through `jit` or `vmap`."""
        return vars(self).get("_seconds")

    def _timed(self, seconds: float | None) -> Self:
        vars(self)["_seconds"] = seconds
        return self

    def _timed_as_both(self, first: "Timed", second: "Timed") -> Self:
        if first.seconds is None or second.seconds is None:
            return self
        return self._timed(first.seconds + second.seconds)
