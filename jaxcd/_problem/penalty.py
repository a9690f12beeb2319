"""A penalty as users write it."""

from typing import Any

import jax
import numpy as np

from jaxcd._problem.reading.labels import Axis, Labelled, aligned, aligned_to_broadcast
from jaxcd._problem.reading.numbers import first_where, spread_over_goods
from jaxcd._trees import is_traced


@jax.tree_util.register_pytree_node_class
class Penalty:
    """A term as `jaxcd.penalties` makes it. `Problem` gives it the shape of the blocks."""

    def __init__(self, knots: Any, slopes: Any, by_block: bool, axes: Any = ((), ())) -> None:
        # With `by_block` a lone leading axis is the blocks'; otherwise it may be the goods'.
        self.knots = knots
        self.slopes = slopes
        self.by_block = by_block
        self._axes = axes  # These label the leading axes of the knots, and of the slopes.

    @property
    def is_labelled(self) -> bool:
        return any(self._axes)

    def aligned(self, blocks: Axis, goods: Axis | None) -> "Penalty":
        align = aligned if self.by_block else aligned_to_broadcast
        knots, slopes = (
            align(Labelled(array, axes), "penalty", blocks, goods)
            for array, axes in zip((self.knots, self.slopes), self._axes, strict=True)
        )
        return Penalty(knots, slopes, self.by_block)

    def __repr__(self) -> str:
        return f"Penalty(knots={self.knots!r:.60}, slopes={self.slopes!r:.60})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], bool]:
        return (self.knots, self.slopes), self.by_block

    @classmethod
    def tree_unflatten(cls, by_block: bool, arrays: Any) -> "Penalty":
        return cls(arrays[0], arrays[1], by_block)

    def fitted(self, count: int, shape: tuple[int, ...], where: str) -> "Penalty":
        """Return the penalty with axes for the blocks, for any goods, and for the pieces."""

        def fit(array: Any) -> Any:
            given = array.shape[:-1]
            if self.by_block and len(given) == len(shape) == 1:
                given = (*given, 1)
            sizes = spread_over_goods(given, (count, *shape), f"{where}: the penalty")
            return array.reshape(*sizes, -1)

        return Penalty(fit(self.knots), fit(self.slopes), by_block=True)


def check_penalty(penalty: Penalty, where: str) -> None:
    """Raise for bad values. Traced ones are left to `Kinks.is_valid`."""
    for name, array, disorder in (
        ("knots", penalty.knots, "knots are out of order. Sort them, with their slopes."),
        ("slopes", penalty.slopes, "slopes fall, so it is not convex. They must rise or stay."),
    ):
        if is_traced(array):
            continue
        array = np.atleast_2d(array)
        if (row := first_where(~np.isfinite(array))) is not None:
            raise ValueError(
                f"{where}, block {row}: the penalty's {name} must be finite. To keep x in a "
                "range, use lower and upper."
            )
        if (row := first_where(np.diff(array) < 0)) is not None:
            raise ValueError(f"{where}, block {row}: the penalty's {disorder}")
