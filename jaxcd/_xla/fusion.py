"""Ordinary operations, written in the forms that XLA compiles best."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._xla import control
from jaxcd._xla.releases import OLD_XLA

T = TypeVar("T")
u32 = np.uint32
_SLICES = 8
_WINDOW = 32  # XLA splits a reduction over any longer axis into three kernels or more
_LONG_SUM = 4096  # below this the old releases are faster with a product than with slices


def kept_apart(values: T) -> T:
    """Compute values once, in a vectorized loop of their own, instead of inside each user."""
    return values if OLD_XLA else lax.optimization_barrier(values)


def zero_after(probe: Any) -> Array:
    """A uint32 zero that XLA can only get by computing `probe`: n² + n is always even."""
    probe = probe.astype(u32)
    return (probe * probe + probe) & u32(1)


def anywhere(mask: Array) -> Array:
    """`mask.any()` as a sum, which on a CPU compiles to one kernel instead of four."""
    return mask.astype(jnp.float32).sum() > 0


def long_sum(terms: Array) -> Array:
    """The sum of many terms that each take some arithmetic.

    On a CPU, a plain sum pulls that arithmetic into a reduction library, which runs it three
    times slower than a fused loop. So the terms are first added in a few long slices.
    """

    def by_slices(terms: Array) -> Array:
        if OLD_XLA and terms.size < _LONG_SUM:
            return terms @ jnp.ones_like(terms)
        if terms.size <= _WINDOW**2:
            return _in_windows(terms).sum()
        slices = jnp.pad(terms, (0, -terms.size % _SLICES)).reshape(_SLICES, -1)
        return sum(slices[1:], slices[0]).sum()

    if terms.size <= _WINDOW:
        return terms.sum()
    return control.platform_dependent(terms.ravel(), cpu=by_slices, default=jnp.sum)


def long_max(terms: Array) -> Array:
    """The same for the greatest of many terms that are not negative."""

    def by_slices(terms: Array) -> Array:
        if terms.size <= _WINDOW**2:
            return _in_windows(terms).max()
        slices = jnp.pad(terms, (0, -terms.size % _SLICES)).reshape(_SLICES, -1)
        return functools.reduce(jnp.maximum, slices).max()

    if terms.size <= _WINDOW:
        return terms.max()
    return control.platform_dependent(terms.ravel(), cpu=by_slices, default=jnp.max)


def _in_windows(terms: Array) -> Array:
    """Padded with zeros, in a shape whose reduction is one kernel."""
    return kept_apart(jnp.pad(terms, (0, -terms.size % _WINDOW)).reshape(-1, _WINDOW))


def clip(x: Array, least: Any, most: Any) -> Array:
    """One instruction a side, where `jnp.clip` spends three. A NaN in x still gets through."""
    x = jnp.where(least > x, least, x)
    return jnp.where(most < x, most, x)


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom. A row over a scalar takes one division, and then products."""
    return top * (1 / bottom) if jnp.ndim(top) > jnp.ndim(bottom) else top / bottom


def product_high(a: Any, b: Any) -> Array:
    """The upper 32 bits of the product of two uint32 arrays."""
    if not OLD_XLA and hasattr(
        lax, "mulhi"
    ):  # before that the instruction is missing, or cannot be sharded
        return lax.mulhi(*jnp.broadcast_arrays(a, b))
    half, mask = u32(16), u32(0xFFFF)
    a_high, a_low, b_high, b_low = a >> half, a & mask, b >> half, b & mask
    cross = a_high * b_low + ((a_low * b_low) >> half)
    return a_high * b_high + (cross >> half) + ((a_low * b_high + (cross & mask)) >> half)
