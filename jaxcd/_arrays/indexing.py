"""Reading and writing rows at indices that are known to be in range."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._trees import PyTree, u32

T = TypeVar("T")


def take(array: Array, index: ArrayLike) -> Array:
    """Return array[index] for indices known to be in range."""
    if jnp.ndim(index) == 0:
        return lax.dynamic_index_in_dim(array, index, keepdims=False)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_cell(table: Array, row: ArrayLike, column: int) -> Array:
    """Return table[row, column], without fetching the rest of the row."""
    if jnp.ndim(row) == 0:
        return lax.dynamic_slice(table, (row, u32(column)), (1, 1))[0, 0]
    return table.at[row, u32(column)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """Return the array with one row replaced, or several in a span."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0)


def take_tree(tree: T, index: ArrayLike) -> T:
    return jax.tree.map(lambda array: take(array, index), tree)


def put_tree(tree: T, index: ArrayLike, row: PyTree) -> T:
    return jax.tree.map(lambda array, value: put(array, index, value), tree, row)


def put_rows(tree: T, places: tuple[Array, ...], rows: tuple[PyTree, ...]) -> T:
    """Return the arrays with each of these rows, or stacks of rows, at its place."""
    index = jnp.stack(places)

    def written(array: Array, *values: Array) -> Array:
        options: Any = {"mode": "clip", "unique_indices": True, "wrap_negative_indices": False}
        return array.at[index].set(jnp.stack(values), **options)

    return jax.tree.map(written, tree, *rows)
