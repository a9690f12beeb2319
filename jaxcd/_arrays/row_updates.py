"""Updating a few rows of a large array in a loop, in O(1) a step, as each backend wants it.

XLA copies a whole array if it fuses a read of it into a write to it. A barrier keeps the two
apart. Where barriers do not hold, each trip of a loop first writes the previous trip's result,
and then reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._arrays.indexing import put, take, take_cell
from jaxcd._compat.barriers import opaque_zero, unfused
from jaxcd._compat.control import count_up
from jaxcd._compat.releases import OLD_XLA
from jaxcd._trees import PyTree, u32

_WIDE_ROW = 32  # entries; shorter rows are copied as fast by scalar moves


Places = tuple[Array, ...]  # the indices of the rows that a step touches


Writer = Callable[[Array, Places, tuple[Array, ...]], Array]


def read(rows: PyTree, places: Places) -> tuple[PyTree, ...]:
    """Return, for each place, that row of every array in a pytree."""
    return tuple(jax.tree.map(lambda array, at=place: take(array, at), rows) for place in places)


def write(writer: Writer, rows: PyTree, places: Places, new: tuple[PyTree, ...]) -> Any:
    """Write rows back to the places that `read` took them from."""
    return jax.tree.map(lambda array, *values: writer(array, places, values), rows, *new)


def masked(places: Array, wanted: Array) -> Array:
    """Return the places, with those that are not wanted beyond the end of any array."""
    return jnp.where(wanted, places, u32(2**31 - 1))


def write_stacked(rows: PyTree, places: Array, new: tuple[PyTree, ...]) -> Any:
    """Write with one scatter an array, to stacked places of which some may be `masked`."""

    def one(array: Array, values: Array) -> Array:
        return array.at[places].set(
            values, unique_indices=True, mode="drop", wrap_negative_indices=False
        )

    # With the barrier before the stacking, all the arithmetic of a step is one kernel.
    stacked = jax.tree.map(lambda *values: jnp.stack(values), *lax.optimization_barrier(new))
    return jax.tree.map(one, rows, stacked)


def one_by_one(array: Array, places: Places, values: tuple[Array, ...]) -> Array:
    """A scatter cannot be part of a native loop on the CPU, but a loop of single writes can."""
    if places[0].ndim == 0:
        for place, value in zip(places, values, strict=True):
            array = put(array, place, _vectorizable(value, place))
        return array

    def write_one(k: Array, array: Array) -> Array:
        return one_by_one(array, *(tuple(take(part, k) for part in parts) for parts in listed))

    listed = [p.reshape(-1) for p in places], [v.reshape(-1, *array.shape[1:]) for v in values]
    return count_up(0, u32(places[0].size), write_one, array)


def _vectorizable(row: Array, place: Array) -> Array:
    """LLVM unrolls a plain copy into scalar moves. Some idle arithmetic gets it vectorized."""
    if row.size < _WIDE_ROW:
        return row
    zero = opaque_zero(place >> 1).astype(row.dtype)
    return (row * (zero + 1) + zero) * (zero + 1)


def prefetch(arrays: PyTree, places: Places) -> Array:
    """Read the drawn rows in a tight loop, where cache misses overlap. Returns a zero to use."""
    total = sum(
        take(array, index)
        if array.ndim == 1
        else take_cell(array, index, 0) + take_cell(array, index, array.shape[1] - 1)
        for array in jax.tree.leaves(arrays)
        for index in places
    )
    return opaque_zero(jnp.sum(total) > 0)


def update_in_place(
    update: Callable[[Array, tuple[PyTree, ...], Any], tuple[tuple[PyTree, ...], Any]],
    places_at: Callable[[Any], Places],
    state: tuple[Any, Any],
    *,
    count: ArrayLike,
    most: int,
    scalar: bool,
) -> tuple[Any, Any]:
    """For k = 1, ..., count, replace the rows at `places_at(k)` by `update(k, those, shared)`.

    The state is the rows and the shared part. `places_at(0)` may be any rows, and is written
    back unchanged. Barriers hold only in a `scalar` loop, which steps one run.
    """

    def direct(done: Array, carry: Any) -> Any:
        (rows, shared), places = carry, places_at(done + u32(1))
        new, shared = update(done + u32(1), read(rows, places), shared)
        return write(one_by_one, rows, places, unfused(new)), shared

    def deferred(done: Array, carry: Any) -> Any:
        rows, pending, shared = carry
        rows = write(one_by_one, rows, places_at(done), pending)
        return rows, *update(done + u32(1), read(rows, places_at(done + u32(1))), shared)

    if scalar and not OLD_XLA:
        return count_up(0, count, direct, state, most)
    start = (state[0], read(state[0], places_at(u32(0))), state[1])
    rows, pending, shared = count_up(0, count, deferred, start, most)
    return write(one_by_one, rows, places_at(count), pending), shared


class Rows(NamedTuple):
    """Arrays whose rows a user's own loop can read and replace in O(1). The last write waits."""

    older: PyTree
    places: Places
    pending: tuple[PyTree, ...]

    @classmethod
    def of(cls, arrays: PyTree, places: Places) -> "Rows":
        """Wrap arrays. `places` may be any rows, with the shapes of those that steps will touch."""
        return cls(arrays, places, read(arrays, places))

    @property
    def arrays(self) -> Any:
        def assign(array: Array, places: Places, values: tuple[Array, ...]) -> Array:
            for place, value in zip(places, values, strict=True):
                array = array.at[place].set(value) if place.ndim else put(array, place, value)
            return array

        return write(assign, *self)

    def updated(
        self, places: Places, update: Callable[[tuple[PyTree, ...]], tuple[tuple[PyTree, ...], Any]]
    ) -> tuple["Rows", Any]:
        """Replace some rows by the first result of `update(rows)`, and pass on its second."""
        arrays = self.arrays
        new, other = update(read(arrays, places))
        return Rows(arrays, places, new), other
