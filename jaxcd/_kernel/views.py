"""A rule for each operation that only picks or rearranges entries, and so needs no memory.

A rule takes a blank result, the operands and the parameters that it names. It returns the function
that gives the result's entries at an index.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxcd._kernel.arrays import Array, Index, Position, Shape, offset_of, row_major
from jaxcd._kernel.elementwise import KEY
from jaxcd._kernel.ir import Value, select

Entries = Callable[[Index], Value]


def _broadcast(_: Array, x: Array, broadcast_dimensions: Shape) -> Entries:
    return lambda index: x.entry(tuple(index[axis] for axis in broadcast_dimensions))


def _transpose(_: Array, x: Array, permutation: Shape) -> Entries:
    return lambda index: x.entry(tuple(index[axis] for axis in np.argsort(permutation)))


def slice_of(_: Array, x: Array, start_indices: Shape, strides: Shape | None) -> Entries:
    steps = strides or [1] * len(x.shape)

    def entries(index: Index) -> Value:
        each = zip(index, start_indices, steps, strict=True)
        return x.entry(tuple(p.times(int(step)).plus(Position(int(at))) for p, at, step in each))

    return entries


def _reverse(result: Array, x: Array, dimensions: Shape) -> Entries:
    axes = range(len(x.shape))
    starts = tuple(x.shape[axis] - 1 if axis in dimensions else 0 for axis in axes)
    return slice_of(result, x, starts, tuple(-1 if axis in dimensions else 1 for axis in axes))


def only_moves_unit_axes(before: Shape, after: Shape) -> bool:
    return [n for n in before if n != 1] == [n for n in after if n != 1]


def _reshape(result: Array, x: Any) -> Entries:
    """Unless only axes of length 1 come and go, the compiler has stored x row by row."""
    if not only_moves_unit_axes(x.shape, result.shape):
        return lambda index: x.load(offset_of(index, row_major(result.shape)))

    def entries(index: Index) -> Value:
        long = (p for p, length in zip(index, result.shape, strict=True) if length != 1)
        return x.entry(tuple(Position() if length == 1 else next(long) for length in x.shape))

    return entries


def _iota(result: Array, dimension: int) -> Entries:
    return lambda index: index[dimension].value(result.code).cast(result.dtype)


def clamped_starts(starts: Sequence[Array], shape: Shape, sizes: Shape) -> Index:
    """Return the start of a slice, moved so that all of the slice lies within the array."""
    each = zip(starts, shape, sizes, strict=True)
    return tuple(Position.clamped(at.entry(()), length - size)[0] for at, length, size in each)


def _dynamic_slice(result: Array, x: Array, *starts: Array) -> Entries:
    first = clamped_starts(starts, x.shape, result.shape)
    return lambda index: x.entry(tuple(map(Position.plus, first, index)))


class Windows(NamedTuple):
    """The slices of an array that a gather reads, or a scatter writes.

    The last five fields are JAX's dimension numbers, which both list in this order.
    """

    shape: Shape
    sizes: Shape
    starts: Array
    window_axes: Shape
    collapsed_axes: Shape
    indexed_axes: Shape
    batching_axes: Shape
    batching_axes_of_starts: Shape

    def place(self, index: Index) -> tuple[Index, Value]:
        """Return an entry's place, with its window moved inside, and whether it was inside."""
        batch = [p for axis, p in enumerate(index) if axis not in self.window_axes]
        offsets = (index[axis] for axis in self.window_axes)
        absent = (*self.collapsed_axes, *self.batching_axes)
        place = [Position() if k in absent else next(offsets) for k in range(len(self.shape))]
        for axis, of_starts in zip(self.batching_axes, self.batching_axes_of_starts, strict=True):
            place[axis] = batch[of_starts]
        inside = self.starts.code.constant(True, bool)
        for number, axis in enumerate(self.indexed_axes):
            start = self.starts.entry((*batch, Position(number)))
            first, fits = Position.clamped(start, self.shape[axis] - self.sizes[axis])
            place[axis] = place[axis].plus(first)
            inside = inside & fits
        return tuple(place), inside


def _gather(
    _: Array,
    x: Array,
    starts: Array,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: Any,
) -> Entries:
    windows = Windows(x.shape, slice_sizes, starts, *dimension_numbers)

    def entries(index: Index) -> Value:
        place, inside = windows.place(index)
        if mode != lax.GatherScatterMode.FILL_OR_DROP:
            return x.entry(place)
        return select(inside, x.entry(place), x.code.constant(fill_value, x.dtype))

    return entries


def _wrap_key(_: Array, words: Array) -> Entries:
    def entries(index: Index) -> Value:
        first, second = (words.entry((*index, Position(k))).cast(KEY) for k in range(2))
        return first | (second << 32)

    return entries


def _unwrap_key(result: Array, keys: Array) -> Entries:
    def entries(index: Index) -> Value:
        shift = index[-1].value(keys.code).cast(KEY) * 32
        return (keys.entry(index[:-1]) >> shift).cast(result.dtype)

    return entries


RULES: dict[str, Callable[..., Entries]] = {
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "iota": _iota,
    "random_unwrap": _unwrap_key,
    "random_wrap": _wrap_key,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": slice_of,
    "squeeze": _reshape,
    "transpose": _transpose,
}
