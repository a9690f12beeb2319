"""Asking the processor for rows that will soon be read. It changes no result."""

from collections.abc import Sequence

from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def prefetching(arrays: Sequence[Array], rows: Array) -> Array:
    """Return the numbers of some rows. A kernel also has those rows of the arrays cached."""
    return _prefetch.bind(rows, *lax.stop_gradient(arrays))


_prefetch = Primitive("jaxcd_prefetch")
_prefetch.def_impl(lambda rows, *_: rows)
_prefetch.def_abstract_eval(lambda rows, *_: rows)
batching.primitive_batchers[_prefetch] = lambda operands, axes: (operands[0], axes[0])
mlir.register_lowering(_prefetch, lambda _, rows, *arrays: [rows])
