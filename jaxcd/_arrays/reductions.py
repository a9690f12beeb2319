"""Sums and maxima over many terms."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import ratio
from jaxcd._compat import control
from jaxcd._trees import even_share

_LONGEST_PRODUCT = 1024  # A product adds in turn, so its rounding grows with its length.
_WINDOW = 32  # XLA splits a reduction over any longer axis into three kernels or more


def anywhere(mask: Array) -> Array:
    """Return `mask.any()` as a sum, which on a CPU compiles to one kernel instead of four."""
    return mask.astype(jnp.float32).sum() > 0


def long_sum(terms: Array) -> Array:
    """Return the sum of many terms that each take some arithmetic.

    On a CPU a product with ones is one vectorized kernel, where a reduction is three scalar ones.
    """

    def by_product(terms: Array) -> Array:
        width = even_share(terms.size, _LONGEST_PRODUCT)
        rows = jnp.pad(terms, (0, -terms.size % width)).reshape(-1, width)
        return (rows @ jnp.ones(width, terms.dtype)).sum()

    if terms.size <= _WINDOW:
        return terms.sum()
    return control.platform_dependent(terms.ravel(), cpu=by_product, default=jnp.sum)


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
    count = long_sum(usable.astype(values.dtype))
    logarithms = long_sum(jnp.log(jnp.where(usable, jnp.abs(values), 1)))
    return jnp.where(count > 0, jnp.exp(ratio(logarithms, count)), 0)
