"""Judging a point and its prices within several constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import anywhere, default_tolerance, epsilon, ratio, usable_scale
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.certificate import Certificate, judge_entries, slopes_around
from jaxcd._solve.scales import ROUNDING

# Prices that cancel in an entry's slope earn it a tolerance, but only up to tol to this power
# times a typical slope. Where the constraints leave no room, prices can be arbitrarily large.
_CANCELLING_EXPONENT = 0.75


class Sizes(NamedTuple):
    """What is typical of an entry."""

    x: Array  # in the `units` of the rows
    work: Array  # slope times x

    @classmethod
    def at(cls, flat: FlatProblem, x: Array, gradient: Array) -> "Sizes":
        slope = jnp.abs(flat.slope_nearest(x, gradient, jnp.zeros_like(x)))
        return cls(
            (jnp.abs(x) / flat.constraint.units).mean(),
            jnp.where(x == 0, 0, slope * jnp.abs(x)).mean(),
        )

    @classmethod
    def at_start(cls, flat: FlatProblem, x: Array) -> "Sizes":
        return cls(*map(usable_scale, cls.at(flat, x, flat.gradient(x))))


def scale_within_rows(flat: FlatProblem, x: Array, first_size: Array | float) -> Array:
    """An entry's own size, and as much of the others' as rounding can pass on to it."""
    (lower, upper), tol = flat.limits.box, default_tolerance(x)
    rows = flat.constraint
    shared = jnp.maximum(
        ROUNDING * epsilon(x) / tol * rows.typical(x), tol * first_size * rows.units
    )
    return jnp.abs(x) + jnp.minimum(shared, upper - lower)


def certify_at_prices(flat: FlatProblem, x: Array, price: Array, first: Sizes) -> Certificate:
    """As `certify` does, with (Aᵀ y)_i for c_i λ, at the default tolerance.

    A row keeps its price only if it is within the tolerance of the bound that the price's sign
    belongs to. `first` are the sizes at the start, which keep scales from vanishing with x or f.
    """
    rows, tol, gradient = flat.constraint, default_tolerance(x), flat.gradient(x)
    scale = scale_within_rows(flat, x, first.x)
    value, volume = rows.of(x), rows.sizes.times(scale.ravel())
    excess = jnp.abs(value - jnp.clip(value, rows.lower, rows.upper))
    slack = jnp.where(price > 0, value - rows.lower, rows.upper - value)
    binds = ((slack <= tol * volume) | (rows.lower == rows.upper)) & (volume > 0)
    content = ~anywhere(flat.slope_nearest(x, gradient, jnp.zeros_like(x)) != 0)
    price = jnp.where(binds & ~content, price, 0)

    target, sizes = rows.slopes_at(price), Sizes.at(flat, x, gradient)
    work = jnp.maximum(jnp.nan_to_num(sizes.work, posinf=0), tol * first.work)
    typical = work / (jnp.abs(x) + jnp.maximum(sizes.x, tol * first.x) * rows.units)
    terms = rows.sizes.transposed_times(jnp.abs(price)).reshape(x.shape)
    size = jnp.abs(target) + jnp.minimum(terms, tol ** (_CANCELLING_EXPONENT - 1) * typical)
    # An entry with no slope of its own has only the others' to be judged by.
    idle = jnp.abs(flat.slope_nearest(x, gradient, target)) <= tol * typical
    size += jnp.where(idle, ROUNDING * epsilon(x) / tol * typical, 0)

    slopes = slopes_around(flat, x, gradient, tol * scale)
    residual, gap = judge_entries(flat, x, slopes, target, size, scale, tol)
    residual = jnp.maximum(residual, ratio(excess, volume).max())
    residual = jnp.where(jnp.isnan(price.sum() + value.sum()), jnp.nan, residual)
    gap += jnp.where(price == 0, 0, jnp.abs(price) * (jnp.abs(slack) + epsilon(x) * volume)).sum()
    return Certificate(price, residual, gap, tol * scale)
