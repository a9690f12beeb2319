"""Farkas certificates, which prove that no x meets the rows within the limits."""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, ratio, usable_scale
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.flat import FlatProblem

_ROUNDING = 16  # in units of ε: the error of a sum, relative to the sizes of its terms
_FAR_EXPONENT = 0.35  # ε to minus this is far beyond x, and well short of what rounding hides


def as_weights(rows: LinearRows, direction: Array, negligible: Array) -> Array:
    """Return a direction of the prices, without the rows that have no bound or count for little.

    A row counts for little below the share `negligible` of the largest.
    """
    bounded = jnp.isfinite(jnp.where(direction > 0, rows.lower, rows.upper))
    shares = jnp.where(bounded, jnp.abs(direction) * rows.row_units, 0)
    largest = usable_scale(jnp.max(shares))
    return jnp.where(shares > negligible * largest, direction / largest, 0)


def proves_infeasible(flat: FlatProblem, weights: Array, size: Array) -> Array:
    """Return whether the bounds ask more of yᵀ A x than the limits allow, as in Farkas's lemma.

    Towards a missing limit an entry's slope must cancel: to rounding, or to half the digits and
    so well that the entry could not help even far beyond the `size` of the others.
    """
    rows = flat.rows
    lower, upper = flat.limits.box
    eps = epsilon(weights)
    slopes = rows.slopes_at(weights)
    terms = rows.slope_terms(weights)
    ends = jnp.where(slopes > 0, upper, lower)
    limited = jnp.isfinite(ends)
    ends = jnp.where(jnp.isfinite(ends), ends, 0)
    asked = jnp.where(weights == 0, 0, weights * jnp.where(weights > 0, rows.lower, rows.upper))
    scale = jnp.sum(jnp.abs(slopes * ends) + terms * size * rows.units) + jnp.sum(jnp.abs(asked))
    leak = jnp.max(
        jnp.where(limited, 0, jnp.maximum(ratio(jnp.abs(slopes), terms) - _ROUNDING * eps, 0))
    )
    doubt = (_ROUNDING * eps + leak / eps**_FAR_EXPONENT) * scale
    return (jnp.sum(asked) - jnp.sum(slopes * ends) > doubt) & (leak <= eps**0.5)
