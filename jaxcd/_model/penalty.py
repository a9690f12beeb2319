"""Convex piecewise-linear terms, which are added to the costs entry by entry."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._model.numbers import first_where, spread_over_goods
from jaxcd._trees import is_traced, struct

_FEW_PIECES = 5  # up to here a sum over them is written out, so that it joins the loop around it


@jax.tree_util.register_pytree_node_class
class Penalty:
    """A term as `jaxcd.penalties` makes it. `Problem` gives it the shape of the blocks."""

    def __init__(self, knots: Any, slopes: Any, by_block: bool, labels: Any = None) -> None:
        # With `by_block` a lone leading axis is the blocks'; otherwise it may be the goods'.
        self.knots, self.slopes, self.by_block, self.labels = knots, slopes, by_block, labels

    def __repr__(self) -> str:
        return f"Penalty(knots={self.knots!r:.60}, slopes={self.slopes!r:.60})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], bool]:
        return (self.knots, self.slopes), self.by_block

    @classmethod
    def tree_unflatten(cls, by_block: bool, arrays: Any) -> "Penalty":
        return cls(arrays[0], arrays[1], by_block)

    def fitted(self, count: int, shape: tuple[int, ...], where: str) -> "Penalty":
        """The same with an axis for the blocks, one for any goods, and one for the pieces."""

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


@struct
class Kinks:
    """The penalty h of some entries. The last axis lists K knots, and the K + 1 pieces' slopes."""

    knots: Array
    slopes: Array

    @classmethod
    def joined(cls, parts: list[tuple[Penalty | None, tuple[int, ...]]], dtype: Any) -> "Kinks":
        """Of families with these shapes of x. Spare knots repeat the last, and bend nothing."""
        most = max(penalty.knots.shape[-1] for penalty, _ in parts if penalty is not None)

        def padded(array: Any, shape: tuple[int, ...], size: int) -> Array:
            last = np.minimum(np.arange(size), array.shape[-1] - 1)
            array = array if array.shape[-1] == size else array[..., last]
            return jnp.broadcast_to(array, (*shape, size))

        none = Penalty(np.zeros(1, dtype), np.zeros(1, dtype), by_block=True)
        given = [(penalty or none, shape) for penalty, shape in parts]
        return cls(
            jnp.concatenate([padded(penalty.knots, shape, most) for penalty, shape in given]),
            jnp.concatenate([padded(penalty.slopes, shape, most + 1) for penalty, shape in given]),
        )

    @property
    def jumps(self) -> Array:
        """The rise of the slope at each knot."""
        return self.slopes[..., 1:] - self.slopes[..., :-1]

    @property
    def pieces(self) -> tuple[Array, Array]:
        """Where each piece begins and ends."""
        infinite = jnp.full_like(self.knots[..., :1], jnp.inf)
        return (
            jnp.concatenate([-infinite, self.knots], -1),
            jnp.concatenate([self.knots, infinite], -1),
        )

    def is_valid(self) -> Array:
        checks = [
            jnp.isfinite(array).all() & (array[..., 1:] >= array[..., :-1]).all()
            for array in (self.knots, self.slopes)
        ]
        return checks[0] & checks[1]

    def values(self, x: Array) -> Array:
        return self.above_line(x, self.knots[..., 0], jnp.zeros_like(x))

    def above_line(self, x: Array, origin: Array, slope: Array) -> Array:
        """h(x) - h(origin) - slope · (x - origin), piece by piece, so that nothing cancels."""

        def share(begin: Array, end: Array, own: Array) -> Array:
            return (own - slope) * (_within(x, begin, end) - _within(origin, begin, end))

        return self._over_pieces(share)

    def slope_below(self, x: Array) -> Array:
        return self._over_pieces(lambda a, b, slope: jnp.where((a < x) & (x <= b), slope, 0))

    def slope_above(self, x: Array) -> Array:
        return self._over_pieces(lambda a, b, slope: jnp.where((a <= x) & (x < b), slope, 0))

    def slope_nearest(self, x: Array, wanted: Array) -> Array:
        """The subgradient at x that is nearest to a wanted one."""
        return _within(wanted, self.slope_below(x), self.slope_above(x))

    def nearest_bend(self, x: Array) -> Array:
        """The nearest knot at which the slope really rises, or infinity."""
        distance = jnp.where(self.jumps > 0, jnp.abs(self.knots - x[..., None]), jnp.inf)
        nearest = jnp.take_along_axis(self.knots, distance.argmin(-1)[..., None], -1)[..., 0]
        return jnp.where(jnp.isfinite(distance.min(-1)), nearest, jnp.inf)

    def minimizer(self, root_at: Callable[[Array], Array]) -> Array:
        """Of h plus a convex function, given the root of that one's slope plus any constant.

        Each piece's root, cut off at the piece's end, is a point where the sum has not begun to
        rise. The minimizer is the last such point.
        """
        return self._over_pieces(
            lambda _, end, slope: jnp.minimum(root_at(slope), end), jnp.maximum
        )

    def _over_pieces(self, term: Callable[..., Array], combine: Any = jnp.add) -> Array:
        if (count := self.slopes.shape[-1]) > _FEW_PIECES:
            terms = jax.vmap(term, -1)(*self.pieces, self.slopes)
            return terms.sum(0) if combine is jnp.add else terms.max(0)
        ends = [-jnp.inf, *(self.knots[..., k] for k in range(count - 1)), jnp.inf]
        each = (term(ends[k], ends[k + 1], self.slopes[..., k]) for k in range(count))
        return functools.reduce(combine, each)


def _within(x: Array, begin: Any, end: Any) -> Array:
    """A clip whose derivative, at a knot, belongs wholly to the piece above it."""
    return jnp.where(x < begin, begin, jnp.where(x >= end, end, x))
