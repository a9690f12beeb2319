"""Reductions, and the axis of goods."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import ratio


def anywhere(mask: Array) -> Array:
    """Return `mask.any()` as a sum, which on a CPU compiles to one kernel instead of four."""
    return mask.astype(jnp.float32).sum() > 0


def per_block(values: Any, x: Array) -> Any:
    """Give one value a block the trailing axis that lets it broadcast against x."""
    return values[..., None] if 0 < jnp.ndim(values) < x.ndim else values


def block_sum(terms: Array) -> Array:
    """Sum an array shaped like x over the goods, to one value a block."""
    return terms if terms.ndim == 1 else terms.sum(1)


def geometric_mean(values: Array) -> Array:
    """Return the geometric mean of the sizes that are neither 0 nor infinite.

    It is 0 if there are none.
    """
    usable = (values != 0) & jnp.isfinite(values)
    count = jnp.sum(usable.astype(values.dtype))
    logarithms = jnp.sum(jnp.log(jnp.where(usable, jnp.abs(values), 1)))
    return jnp.where(count > 0, jnp.exp(ratio(logarithms, count)), 0)
