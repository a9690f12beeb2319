"""Turning what users pass as numbers into arrays."""

import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcd._trees import is_traced


def as_numbers(name: str, value: Any) -> Any:
    """Return a NumPy or JAX array of real numbers. Values that are not traced stay checkable."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        array = _from_host(name, value)
    # To NumPy a timedelta is an integer.
    kinds = (jnp.floating, jnp.integer, bool)
    if array.dtype.kind in "mM" or not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        cure = " Divide it by a unit of time." * (array.dtype.kind in "mM")
        raise TypeError(f"{name} must be real numbers, got {array.dtype}: {value!r:.80}.{cure}")
    return array


def _from_host(name: str, value: Any) -> np.ndarray:
    rows = value if isinstance(value, list | tuple) and np.ndim(value[:1]) > 1 else [value]
    if any(map(np.ma.is_masked, rows)):
        row = first_where(np.ma.getmaskarray(np.ma.array(value)))
        raise ValueError(f"{name} is masked in row {row}. Fill it in, or drop that row.")
    try:
        array = np.asarray(value)
        if array.dtype != object or value is None:
            return array
        if any(isinstance(entry, str) for entry in array.flat):
            return array.astype(str)
        missing = hasattr(value, "isna")  # pandas has its own value for that.
        return value.to_numpy(float, na_value=np.nan) if missing else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers of one shape: {error}") from None


def as_limit(name: str, value: Any) -> Any:
    """Read numbers as `as_numbers` does, but take an entry that is None for no limit."""
    none = -np.inf if name.endswith(("lower", "at_least")) else np.inf
    if isinstance(value, list | tuple):
        value = jax.tree.map(lambda v: none if v is None else v, value, is_leaf=lambda v: v is None)
    elif getattr(value, "dtype", None) == np.dtype(object):
        value = np.where(
            np.frompyfunc(lambda v: v is None, 1, 1)(np.asarray(value)).astype(bool), none, value
        )
    return as_numbers(name, value)


def is_number_list(node: object) -> bool:
    if not isinstance(node, list | tuple) or not node:
        return False
    first = node[0]
    return isinstance(first, numbers.Number) or getattr(first, "shape", None) == ()


def first_where(mask: ArrayLike) -> int | None:
    """Return the first row in which a mask holds, if any."""
    rows = np.flatnonzero(mask)
    return int(np.unravel_index(rows[0], np.shape(mask) or (1,))[0]) if rows.size else None


def check_nonnegative(name: str, values: Any) -> None:
    """Raise for an entry that is negative, infinite or NaN. Traced values pass."""
    if not is_traced(values):
        values = np.asarray(values, float)
        if (at := first_where(~(values >= 0) | np.isinf(values))) is not None:
            raise ValueError(f"{name}[{at}] is {values[at]}; it must be finite and >= 0.")


def working_dtype(arrays: list[Any]) -> np.dtype:
    """Return the widest float among the arrays, at least float32, or else JAX's default."""
    floats = [
        array.dtype
        for array in arrays
        if jnp.issubdtype(array.dtype, jnp.floating) and not getattr(array, "weak_type", False)
    ]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def spread_over_goods(given: tuple[int, ...], full: tuple[int, ...], what: str) -> tuple[int, ...]:
    """Give a shape all the axes of `full`, which is (rows, goods) or less.

    A lone axis is that of the rows or of the goods, whichever it fits.
    """
    if len(given) == 1 and len(full) == 2 and given[0] == full[0] > 1:
        if full[0] == full[1]:
            raise ValueError(
                f"{what} has shape {given}, which fits either axis of {full}. Give it the shape "
                f"({full[0]}, 1), or (1, {full[1]}) for one number a good."
            )
        return (*given, 1)
    sizes = (1,) * (len(full) - len(given)) + given
    if len(sizes) > len(full) or any(a not in (1, b) for a, b in zip(sizes, full, strict=True)):
        raise ValueError(f"{what} has shape {given}, which does not broadcast to {full}.")
    return sizes


def strong(value: Any, dtype: np.dtype) -> jax.Array:
    """Return an array that is not weakly typed, which would cause a recompilation."""
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)
    return jax.device_put(np.array(value, dtype))


def as_count(name: str, value: Any, least: int) -> int:
    """Read a size that must be known before compiling. Whole floats such as 1e6 are fine."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced: make it a static argument.")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    return count
