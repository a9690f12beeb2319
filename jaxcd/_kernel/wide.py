"""Arithmetic on uint32 arrays that a kernel does in 64 bits, even while x64 is off."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcd._compat import control
from jaxcd._compat.internals import settings_as

Elementwise = Callable[..., Sequence[Array]]


def with_wide_integers(function: Elementwise, *arrays: Any, results: int) -> list[Array]:
    """Apply an elementwise function that returns uint32 arrays, and works with x64 on or off.

    XLA never sees a kernel's jaxpr, so there it is traced with x64 on, and can use 64 bits.
    """
    operands = jnp.broadcast_arrays(*control.varying([jnp.asarray(a, jnp.uint32) for a in arrays]))
    return _wide.bind(*operands, function=function, results=results)


def _apply(*arrays: Array, function: Elementwise, results: int) -> Sequence[Array]:
    return function(*arrays)


def _in_a_kernel(*arrays: Array, function: Elementwise) -> Sequence[Array]:
    with settings_as({"jax_enable_x64": True}):
        return function(*arrays)


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    pairs = zip(arrays, axes, strict=True)
    moved = jnp.broadcast_arrays(*(x if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs))
    return _wide.bind(*moved, **params), [0] * params["results"]


_wide: Any = Primitive("jaxcd_wide")
_wide.multiple_results = True
_wide.def_impl(_apply)
_wide.def_abstract_eval(lambda first, *_, function, results: [first] * results)
_wide.in_a_kernel = _in_a_kernel
batching.primitive_batchers[_wide] = _batch
mlir.register_lowering(_wide, mlir.lower_fun(_apply))
