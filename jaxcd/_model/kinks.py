"""Convex piecewise-linear terms, which are added to the costs entry by entry."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._trees import struct

_FEW_PIECES = 5  # up to here a sum over them is written out, so that it joins the loop around it


@struct
class Kinks:
    """The penalty h of some entries. The last axis lists K knots, and the K + 1 pieces' slopes."""

    knots: Array
    slopes: Array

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
        """Return h(x) - h(origin) - slope · (x - origin), by pieces, so that nothing cancels."""

        def share(begin: Array, end: Array, own: Array) -> Array:
            return (own - slope) * (within_piece(x, begin, end) - within_piece(origin, begin, end))

        return self._over_pieces(share)

    def slope_below(self, x: Array) -> Array:
        return self._over_pieces(lambda a, b, slope: jnp.where((a < x) & (x <= b), slope, 0))

    def slope_above(self, x: Array) -> Array:
        return self._over_pieces(lambda a, b, slope: jnp.where((a <= x) & (x < b), slope, 0))

    def slope_nearest(self, x: Array, wanted: Array) -> Array:
        """Return the subgradient at x that is nearest to a wanted one."""
        return within_piece(wanted, self.slope_below(x), self.slope_above(x))

    def nearest_kink(self, x: Array) -> Array:
        """Return the nearest knot at which the slope really rises, or infinity."""
        distance = jnp.where(self.jumps > 0, jnp.abs(self.knots - x[..., None]), jnp.inf)
        nearest = jnp.take_along_axis(self.knots, distance.argmin(-1)[..., None], -1)[..., 0]
        return jnp.where(jnp.isfinite(distance.min(-1)), nearest, jnp.inf)

    def minimizer(self, root_at: Callable[[Array], Array]) -> Array:
        """Minimize h plus a convex function, given the root of that one's slope plus any constant.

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


def within_piece(x: Array, begin: Array, end: Array) -> Array:
    """Return a clip whose derivative, at a knot, belongs wholly to the piece above it."""
    return jnp.where(x < begin, begin, jnp.where(x >= end, end, x))
