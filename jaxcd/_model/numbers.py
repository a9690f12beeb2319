"""Turning what users pass as numbers into arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._arrays import PyTree, is_traced


def as_numbers(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers. Values that are not traced stay checkable."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
            if array.dtype == object and value is not None:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be real numbers of one shape: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be real numbers, got {value!r:.80}.")
    return array


def as_params(params: PyTree) -> PyTree:
    """Read lists of numbers as arrays, and a DataFrame as a dict of its columns."""

    def convert(path: Any, node: Any) -> PyTree:
        name = f"params{jax.tree_util.keystr(path)}"
        if hasattr(node, "columns"):
            return {key: as_numbers(f"{name}[{key!r}]", node[key]) for key in node.columns}
        return as_numbers(name, node)

    return jax.tree.map_with_path(convert, params, is_leaf=_is_written_array)


def is_number_list(node: Any) -> bool:
    if not isinstance(node, list | tuple) or not node:
        return False
    first = node[0]
    return isinstance(first, numbers.Number) or getattr(first, "shape", None) == ()


def _is_written_array(node: Any) -> bool:
    if type(node) is list and node and type(node[0]) in (list, tuple):
        return is_number_list(node[0])
    return type(node) in (list, tuple) and is_number_list(node)


def first_where(mask: Any) -> int | None:
    """The first row in which a mask holds, if any."""
    rows = np.flatnonzero(mask)
    return int(np.unravel_index(rows[0], np.shape(mask) or (1,))[0]) if rows.size else None


def check_nonnegative(name: str, values: Any) -> None:
    """Raise for an entry that is negative, infinite or NaN. Traced values pass."""
    if not is_traced(values):
        values = np.asarray(values, float)
        if (at := first_where(~(values >= 0) | np.isinf(values))) is not None:
            raise ValueError(f"{name}[{at}] is {values[at]}; it must be finite and ≥ 0.")


def working_dtype(arrays: list[Any]) -> np.dtype:
    """The widest float among the arrays, at least float32; JAX's default if there is none."""
    floats = [
        array.dtype
        for array in arrays
        if jnp.issubdtype(array.dtype, jnp.floating) and not getattr(array, "weak_type", False)
    ]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))
