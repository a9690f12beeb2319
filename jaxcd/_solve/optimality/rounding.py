"""How far rounding alone can leave an optimum from meeting the optimality conditions.

Each row and each entry is judged by the sizes of its own terms, as in Oettli and Prager's
componentwise backward error. So a huge row or cost hides nothing of a small one, and x is the
exact optimum for data that differ from the given ones in their last few bits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, usable_scale
from jaxcd._arrays.reductions import geometric_mean
from jaxcd._model.constraints.rows import LinearRows

# In units of ε times the terms' sizes: storing x or y costs a half, a product another, and the sum
# and Newton's last step about as much again.
ROUNDING = 4


class Sizes(NamedTuple):
    """What is typical of an entry and of its slope, in the equilibrated units of the rows."""

    x: Array
    slope: Array

    @classmethod
    def at(cls, rows: LinearRows, x: Array, slopes: Array) -> "Sizes":
        """The slopes' mean is geometric, since a few prohibitive costs are common."""
        size = jnp.sum(jnp.abs(x) / rows.units) / x.size
        return cls(size, geometric_mean(slopes * rows.units))

    @classmethod
    def usable_at(cls, rows: LinearRows, x: Array, slopes: Array) -> "Sizes":
        """Return the sizes with 1 in place of 0."""
        return cls(*map(usable_scale, cls.at(rows, x, slopes)))

    def at_least(self, first: "Sizes") -> "Sizes":
        """Return sizes that do not vanish where the optimum is x = 0, or has no slopes."""
        share = default_tolerance(self.x)
        return Sizes(*(jnp.fmax(now, share * then) for now, then in zip(self, first, strict=True)))


def negligible(size: Array) -> Array:
    """A sum whose terms should all be 0 has no size of its own, and may be this far from 0."""
    return epsilon(size) * default_tolerance(size) * size


def _growth(count: Array) -> Array:
    """Return how a sum's rounding grows with k terms: between a running sum's √k and a tree's 1."""
    return jnp.sqrt(jnp.sqrt(count))


def row_rounding(rows: LinearRows, x: Array, bound: Array, sizes: Sizes) -> Array:
    """Return the error that rounding allows in A x = bound."""
    terms = rows.sizes.times(jnp.abs(x).ravel()) * _growth(rows.row_counts)
    floor = jnp.where(bound == 0, negligible(sizes.x) * rows.row_units, 0)
    return ROUNDING * epsilon(x) * terms + floor


def slope_rounding(rows: LinearRows, slopes: Array, price: Array, sizes: Sizes) -> Array:
    """Return the error that rounding allows in Aᵀ y = slopes."""
    terms = rows.slope_terms(price) + jnp.nan_to_num(jnp.abs(slopes), posinf=0)
    terms *= _growth(rows.column_counts)
    return ROUNDING * epsilon(price) * terms + negligible(sizes.slope) / rows.units
