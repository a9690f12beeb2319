"""Arithmetic on uint32 arrays that a kernel may do in 64 bits, even while x64 is off."""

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
    """Apply an elementwise function that returns uint32 arrays, and works with x64 on or off."""
    operands = jnp.broadcast_arrays(*control.varying([jnp.asarray(a, jnp.uint32) for a in arrays]))
    return _primitive.bind(*operands, function=function, results=results)


def _apply(*arrays: Array, function: Elementwise, results: int) -> Sequence[Array]:
    return function(*arrays)


def _in_a_kernel(*arrays: Array, function: Elementwise) -> Sequence[Array]:
    with settings_as({"jax_enable_x64": True}):
        return function(*arrays)


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    pairs = zip(arrays, axes, strict=True)
    moved = jnp.broadcast_arrays(*(x if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs))
    return _primitive.bind(*moved, **params), [0] * params["results"]


_primitive: Any = Primitive("jaxcd_wide")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda first, *_, function, results: [first] * results)
_primitive.in_a_kernel = _in_a_kernel
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_apply))
