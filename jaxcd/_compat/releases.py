"""What the installed release of XLA can do."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcd._trees import u32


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
    """Return the upper 32 bits of the product of two uint32 arrays.

    It is one instruction in a kernel. Older releases of JAX lack it, so it is a primitive of ours.
    """
    a, b = jnp.broadcast_arrays(a, b)
    # The product has the type of the result, with the mesh axes of both factors.
    return _product_high.bind(a, b, a * b)


def _by_halves(a: Array, b: Array, _: Array) -> Array:
    half = u32(16)
    mask = u32(0xFFFF)
    cross = (a >> half) * (b & mask) + (((a & mask) * (b & mask)) >> half)
    other = (a & mask) * (b >> half) + (cross & mask)
    return (a >> half) * (b >> half) + (cross >> half) + (other >> half)


_product_high = Primitive("jaxcd_product_high")
_product_high.def_impl(_by_halves)
_product_high.def_abstract_eval(lambda a, b, like: like)
batching.defbroadcasting(_product_high)
mlir.register_lowering(_product_high, mlir.lower_fun(_by_halves, multiple_results=False))
