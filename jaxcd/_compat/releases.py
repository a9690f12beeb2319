"""What the installed release of XLA can do."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax

from jaxcd._trees import u32

_RELEASE = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])

# From 0.12 XLA compiles loops of our size into one native function unasked. Older releases do
# so only for tiny bodies, and dispatch each operation of the others: several times slower.
# They also fuse across optimization barriers.
OLD_XLA = _RELEASE < (0, 12)


@functools.cache
def knows_option(name: str, value: bool | int) -> bool:
    """Return whether XLA takes this option, by compiling an empty program in about 10 ms."""
    try:
        _empty_program().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _empty_program() -> jax.stages.Lowered:
    return jax.jit(lambda: None).lower()


def product_high(a: Any, b: Any) -> Array:
    """Return the upper 32 bits of the product of two uint32 arrays."""
    # In older releases the instruction is missing, or cannot be sharded.
    if not OLD_XLA and hasattr(lax, "mulhi"):
        return lax.mulhi(*jnp.broadcast_arrays(a, b))
    half, mask = u32(16), u32(0xFFFF)
    a_high, a_low, b_high, b_low = a >> half, a & mask, b >> half, b & mask
    cross = a_high * b_low + ((a_low * b_low) >> half)
    return a_high * b_high + (cross >> half) + ((a_low * b_high + (cross & mask)) >> half)
