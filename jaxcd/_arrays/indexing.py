"""Reading and writing rows at indices that are known to be in range."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._trees import PyTree

T = TypeVar("T")


def take(array: Array, index: ArrayLike) -> Array:
    """Return array[index]. An index out of range would give the nearest row."""
    if jnp.ndim(index) == 0:
        return lax.dynamic_index_in_dim(array, index, keepdims=False)
    rank = jnp.ndim(index)
    axes = lax.GatherDimensionNumbers(tuple(range(rank, rank + array.ndim - 1)), (0,), (0,))
    sizes = (1, *array.shape[1:])
    return lax.gather(array, jnp.expand_dims(index, -1), axes, sizes, mode="promise_in_bounds")


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """Return the array with one row replaced, or several in a span."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0)


def take_tree(tree: T, index: ArrayLike) -> T:
    return jax.tree.map(lambda array: take(array, index), tree)


def put_tree(tree: T, index: ArrayLike, row: PyTree) -> T:
    return jax.tree.map(lambda array, value: put(array, index, value), tree, row)


def take_rows(tree: T, places: tuple[Array, ...]) -> tuple[T, ...]:
    """Return the row, or the stack of rows, at each of these places."""
    # If XLA fused these reads into later work, it would copy whole arrays before writing to them.
    stacked = lax.optimization_barrier(take_tree(tree, jnp.stack(places)))
    return tuple(jax.tree.map(lambda rows, k=k: rows[k], stacked) for k in range(len(places)))


def put_rows(tree: T, places: tuple[Array, ...], rows: tuple[PyTree, ...]) -> T:
    """Return the arrays with each of these rows, or stacks of rows, at its place."""
    index = jnp.stack(places)

    def written(array: Array, *values: Array) -> Array:
        window = tuple(range(index.ndim, index.ndim + array.ndim - 1))
        axes = lax.ScatterDimensionNumbers(window, (0,), (0,))
        new = jnp.stack(values).astype(array.dtype)
        return lax.scatter(array, index[..., None], new, axes, unique_indices=True, mode="clip")

    return jax.tree.map(written, tree, *rows)


def take_span(tree: T, first: ArrayLike, count: int) -> T:
    """Return `count` rows of each array, from `first` on."""
    return jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, first, count), tree)
