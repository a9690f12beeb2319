"""Loops over whole arrays, and the memory that they write to."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcd._kernel.arrays import (
    Array,
    Buffer,
    Held,
    Index,
    Position,
    Shape,
    Span,
    Stored,
    row_major,
    stored_dtype,
)
from jaxcd._kernel.ir import Code, Executor, Value, intrinsic, type_name

_SHORTEST_VECTOR = 4  # Fewer entries are quicker one by one.
_MOST_UNROLLED = 4  # Up to this many trips are written out, so that LLVM can use registers.
CACHE_LINE = 64


class Vectors(NamedTuple):
    """How a kernel uses vector registers."""

    width: int
    across_first: bool = False  # whether an axis of just that width comes before all others

    def axis_of(self, shape: Shape) -> int | None:
        """Return the axis along which an array is computed. It is the innermost one in memory.

        It is the last long one, so a run's sums have the same order alone as in a lane.
        """
        long = [axis for axis, length in enumerate(shape) if length >= _SHORTEST_VECTOR]
        if self.width == 1 or not long:
            return None
        return shape.index(self.width) if self.across_first and self.width in shape else long[-1]


class Axis(NamedTuple):
    """An axis, taken `width` entries at a time.

    The last trip overlaps the one before, so that no lane ever lies beyond the end.
    """

    length: int
    width: int

    @property
    def trips(self) -> int:
        return -(-self.length // self.width)

    def at(self, trip: Value | int) -> Position:
        last = self.length - self.width
        lanes = Position(0, int(self.width > 1), self.width)
        if isinstance(trip, int):
            return lanes._replace(constant=min(trip * self.width, last))
        start = trip * self.width if self.width > 1 else trip
        return lanes._replace(scalar=intrinsic("umin", start, last) if last % self.width else start)

    def is_new(self, code: Code, trip: Value | int) -> Value | None:
        """Return the lanes that no earlier trip has had, or None if that is all of them."""
        if not self.length % self.width or (isinstance(trip, int) and trip < self.trips - 1):
            return None
        number = code.constant(trip, np.int64) if isinstance(trip, int) else trip
        repeated = (number * self.width - (self.length - self.width)).cast(np.int32)
        return code.integers(range(self.width)) >= repeated


class Memory:
    """Hands out buffers, and takes back those of the scratch space. This one is a CPU core's."""

    executor = Executor.CORE
    most_on_stack = 512  # in bytes: LLVM turns such an array into registers where it can
    parameters = "i8* noalias %scratch"  # of the kernel, after its arrays

    def __init__(self, code: Code, vectors: Vectors) -> None:
        self.code = code
        self.vectors = vectors
        self.scratch_bytes = 0
        self.allocated: set[Buffer] = set()  # by the body that is being compiled
        self._free: list[Span] = []

    def allocate(self, like: Array, strides: Shape | None = None) -> Stored:
        if like.size * like.dtype.itemsize > self.most_on_stack:
            return self.in_scratch(like, strides)
        pointer = self.code.on_stack(type_name(stored_dtype(like.dtype)), like.size)
        return self._holding(Buffer(pointer, on_stack=True), like, strides)

    def in_scratch(self, like: Array, strides: Shape | None = None) -> Stored:
        itemsize = like.dtype.itemsize
        span = self._reserve(CACHE_LINE * math.ceil(like.size * itemsize / CACHE_LINE), itemsize)
        return self._holding(self._buffer(span, type_name(stored_dtype(like.dtype))), like, strides)

    def release(self, buffers: set[Buffer]) -> None:
        self.allocated -= buffers
        self._free += [buffer.span for buffer in buffers if buffer.span]
        # The order of a set differs from process to process, and the code must not.
        self._free.sort()

    def _holding(self, buffer: Buffer, like: Array, strides: Shape | None) -> Stored:
        self.allocated.add(buffer)
        return Stored(like, buffer, self._strides(like.shape) if strides is None else strides)

    def _reserve(self, size: int, itemsize: int) -> Span:
        """A span keeps its size of entry, or it would overlap those of other threads on a card."""
        for span in self._free:
            if (span.size, span.itemsize) == (size, itemsize):
                self._free.remove(span)
                return span
        self.scratch_bytes += size
        return Span(self.scratch_bytes - size, size, itemsize)

    def _buffer(self, span: Span, kind: str) -> Buffer:
        return Buffer(self.code.pointer_into("%scratch", span.start, kind), span)

    def _strides(self, shape: Shape) -> Shape:
        if (axis := self.vectors.axis_of(shape)) is None:
            return row_major(shape)
        *outer, _ = row_major((*shape[:axis], *shape[axis + 1 :], shape[axis]))
        return (*outer[:axis], 1, *outer[axis:])

    def axes(self, shape: Shape, vector_axis: int | None) -> list[Axis]:
        return [
            Axis(length, min(length, self.vectors.width) if axis == vector_axis else 1)
            for axis, length in enumerate(shape)
        ]

    def is_unrolled(self, axes: list[Axis]) -> bool:
        return math.prod(axis.trips for axis in axes) <= _MOST_UNROLLED

    def trips(self, axes: list[Axis]) -> Iterator[tuple[Value | int, ...]]:
        """Yield the trips of nested loops: each in turn if they are few, and else once for all."""
        if self.is_unrolled(axes):
            yield from np.ndindex(*(axis.trips for axis in axes))
        else:
            yield from self._loops(axes, {})

    def _loops(
        self, axes: list[Axis], trips: dict[int, Value]
    ) -> Iterator[tuple[Value | int, ...]]:
        left = [k for k, axis in enumerate(axes) if axis.trips > 1 and k not in trips]
        if not left:
            yield tuple(trips.get(k, 0) for k in range(len(axes)))
            return
        outermost = min(left, key=lambda k: axes[k].width)
        with self.code.counting(axes[outermost].trips) as trip:
            yield from self._loops(axes, trips | {outermost: trip})

    def indices(self, shape: Shape, axes: list[Axis] | None = None) -> Iterator[Index]:
        axes = self.axes(shape, self.vectors.axis_of(shape)) if axes is None else axes
        for trips in self.trips(axes):
            yield tuple(map(Axis.at, axes, trips))

    def filling(
        self, target: Stored, shape: Shape, axes: list[Axis] | None = None
    ) -> Iterator[Index]:
        """Yield the indices of a loop that writes to the target, in any order."""
        return self.indices(shape, axes)

    def updating(self, target: Stored, axes: list[Axis]) -> Iterator[tuple[Value | int, ...]]:
        """Yield the trips of a loop that writes to the target in this very order."""
        return self.trips(axes)

    def fits_a_register(self, shape: Shape) -> bool:
        return all(axis.trips == 1 for axis in self.axes(shape, self.vectors.axis_of(shape)))

    def write(self, target: Stored, array: Array, start: Index | None = None) -> int | None:
        """Copy an array into one that is new, or from `start` on into a part of it.

        Return the bound that all its entries are known to have, if any.
        """
        bounds = set()
        for index in self.filling(target, array.shape):
            place = index if start is None else tuple(map(Position.plus, start, index))
            target.fill_in(place, array.entry(index))
            bounds.add(array.entry(index).most)
        return bounds.pop() if len(bounds) == 1 else None

    def stored(self, array: Array, strides: Shape | None = None) -> Stored:
        target = self.allocate(array, strides)
        target.most = self.write(target, array)
        return target

    def evaluated(self, array: Array) -> Array:
        """Return the same entries, computed now, and apart from any buffer that they have read."""
        if not self.fits_a_register(array.shape):
            return self.stored(array)
        (index,) = self.indices(array.shape)
        return Held(array.entry(index), array.shape)
