"""The limits of floating-point numbers, and arithmetic that is safe near them."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._compat.settings import with_standard_settings

COST_ROUNDING = 16  # in units of ε times a cost's size: a few operations, and the sum


class HasDtype(Protocol):
    """An array, or anything else that has its precision, such as a problem."""

    @property
    def dtype(self) -> np.dtype: ...


def epsilon(x: HasDtype) -> float:
    return float(jnp.finfo(x.dtype).eps)


def default_tolerance(x: HasDtype) -> float:
    """Return two thirds of the digits, which leaves a third for rounding in the costs."""
    return epsilon(x) ** (2 / 3)


def tiny(x: HasDtype) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def huge(x: HasDtype) -> float:
    """Return a stand-in for infinity whose square, summed over blocks, is still finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.4


def usable_scale(scale: Array) -> Array:
    """Return the scale, or 1 where x is all zeros and so has none."""
    return jnp.where(scale > 0, scale, 1)


def ratio(top: Any, bottom: Any) -> Array:
    """Return top / bottom, with 0 / 0 = 0."""
    return top / jnp.where((top == 0) & (bottom == 0), 1, bottom)


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """Divide, for a caller that clips huge results. Those have the derivative 0, not NaN."""
    # A row over a scalar takes one division, and then products.
    return top * (1 / bottom) if jnp.ndim(top) > jnp.ndim(bottom) else top / bottom


@quotient.defjvp
@with_standard_settings
def _quotient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value = quotient(*primals)
    usable = jnp.abs(value) < huge(value)
    change = tangents[0] - jnp.where(usable, value, 0) * tangents[1]
    return value, jnp.where(usable, change / jnp.where(usable, primals[1], 1), 0)


def float_midpoint(low: Array, high: Array) -> Array:
    """Return the float halfway between two others by count, so 64 bisections close any interval."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")

    def flip_negative(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    a, b = (flip_negative(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    return lax.bitcast_convert_type(flip_negative((a >> 1) + (b >> 1) + (a & b & 1)), low.dtype)


def power_of_two_below(size: Array) -> Array:
    """Return the largest power of 2 up to a positive float. Dividing by it rounds nothing."""
    integer = jnp.dtype(f"int{8 * size.dtype.itemsize}")
    digits = jnp.finfo(size.dtype).nmant
    bits = lax.bitcast_convert_type(size, integer)
    return lax.bitcast_convert_type(bits >> digits << digits, size.dtype)


def clip(x: Array, least: ArrayLike, most: ArrayLike) -> Array:
    """Clip with one instruction a side, where `jnp.clip` spends three.

    A NaN in x still gets through.
    """
    x = jnp.where(least > x, least, x)
    return jnp.where(most < x, most, x)
