"""The state of the interior-point method, and what its steps and its polish both need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point.barriers import AllPairs
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.kkt.blocks import diagonal_of, times_blocks
from jaxcd._solve.kkt.system import Vector, join, split
from jaxcd._solve.optimality.rounding import Sizes


class Iterate(NamedTuple):
    point: Vector
    pairs: AllPairs
    barrier: Array  # μ, the mean of the pairs' products


class Expansion(NamedTuple):
    """The costs' derivatives at a point, without their kinks. They are 0 for fixed entries."""

    gradient: Array  # in v, so that it is 0 for the rows' variables
    hessian: Array

    @classmethod
    def at(
        cls, flat: FlatProblem, found: FoundKinks | None, v: Array, wanted: ArrayLike = True
    ) -> "Expansion":
        x, s = split(flat.rows, v)
        lower, upper = flat.limits.box
        x = flat.inside(x)
        free = (lower < upper) & wanted
        if found is None:
            gradient = flat.gradient(x)
            hessian = flat.curvature(x)
        else:
            gradient, hessian = found.slopes(flat, x)
        both_free = free if hessian.ndim < 3 else free[:, :, None] & free[:, None, :]
        # Fused with the joining, the gradient would be computed an entry at a time.
        gradient = join(lax.optimization_barrier(jnp.where(free, gradient, 0)), jnp.zeros_like(s))
        return cls(gradient, jnp.where(both_free, hessian, 0))

    def change(self, rows: LinearRows, move: Array) -> Array:
        """Return H times a move in v."""
        dx, ds = split(rows, move)
        return join(times_blocks(self.hessian, dx), jnp.zeros_like(ds))

    def curvature(self, rows: LinearRows) -> Array:
        """Return the diagonal of H, in v."""
        return join(jnp.abs(diagonal_of(self.hessian)), jnp.zeros_like(rows.lower))


def units_of(rows: LinearRows) -> Array:
    """Return the equilibrated units of v."""
    return join(rows.units, rows.row_units)


def sizes_at(rows: LinearRows, v: Array, slopes: Array, first: Sizes) -> Sizes:
    return Sizes.at(rows, split(rows, v)[0], split(rows, slopes)[0]).at_least(first)


def scale_of(rows: LinearRows, v: Array, sizes: Sizes, first: Sizes) -> Array:
    """Return a long move for each entry of v: its own size plus a typical one."""
    return jnp.abs(v) + jnp.maximum(sizes.x, first.x) * units_of(rows)


def slope_terms(rows: LinearRows, slopes: Array, y: Array) -> Array:
    """Return the sizes of the terms in each entry's balance of slope and prices."""
    return jnp.abs(slopes) + join(rows.slope_terms(y), jnp.abs(y))


def weights_at(
    rows: LinearRows, point: Vector, slopes: Array, curvature: Array, sizes: Sizes
) -> Vector:
    """Return the inverse size of each equation: its own terms, and those of a typical one.

    H x is one of a slope's terms, even where the rest of the slope cancels it.
    """
    in_slopes = slope_terms(rows, slopes, point.y) + curvature * jnp.abs(point.v)
    in_slopes += sizes.slope / units_of(rows)
    in_rows = rows.sizes.times(jnp.abs(split(rows, point.v)[0]).ravel()) + sizes.x * rows.row_units
    return Vector(1 / in_slopes, 1 / in_rows)
