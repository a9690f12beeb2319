"""The three forms that an array takes while it is compiled, and the places of its entries.

An array is a function from an index to code. So a chain of operations on long arrays needs no
memory: it becomes the body of the one loop that finally sums it or stores it.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcd._kernel.ir import (
    Code,
    Value,
    concatenated,
    intrinsic,
    joined,
    select,
    type_name,
)

Shape = tuple[int, ...]
_NEIGHBOURS = 8  # entries of a row that are read at once: one or two short vectors


class Position(NamedTuple):
    """A place along an axis, for each of `width` lanes. It is always within the axis.

    In lane l it is constant + l · stride + scalar + scale · vector[l]. The parts are kept apart, so
    that neighbouring entries are known as such, and are read as one vector.
    """

    constant: int = 0
    stride: int = 0
    width: int = 1
    scalar: Value | None = None  # an int64
    vector: Value | None = None  # of int32
    scale: int = 1

    @classmethod
    def at(cls, place: Value) -> "Position":
        if place.width == 1:
            return cls(scalar=place.bits("u").cast(np.int64))
        return cls(width=place.width, vector=place.cast(np.int32))

    @classmethod
    def clamped(cls, place: Value, last: int) -> tuple["Position", Value]:
        """Return the nearest of 0, ..., last to any integer, and whether that is the integer."""
        if last and place.most is not None and place.most <= last:
            return cls.at(place), place.code.constant(True, bool)
        place = place.cast(np.int32) if place.dtype.itemsize < 4 else place
        if place.dtype.kind == "u":
            nearest = intrinsic("umin", place, last)
        else:
            nearest = intrinsic("smin", intrinsic("smax", place, 0), last)
        return cls.at(nearest) if last else cls(), place.bits("u") <= last

    def plus(self, other: "Position") -> "Position":
        lanes = self if self.vector else other
        if self.vector and other.vector:
            lanes = Position(vector=self.vector * self.scale + other.vector * other.scale)
        both = self.scalar and other.scalar and self.scalar + other.scalar
        return lanes._replace(
            constant=self.constant + other.constant,
            stride=self.stride + other.stride,
            width=max(self.width, other.width),
            scalar=both or self.scalar or other.scalar,
        )

    def times(self, factor: int) -> "Position":
        if factor in (0, 1):
            return self if factor else Position()
        return self._replace(
            constant=self.constant * factor,
            stride=self.stride * factor,
            scalar=self.scalar and self.scalar * factor,
            scale=self.scale * factor if self.vector else 1,
        )

    def lane(self, number: int) -> "Position":
        common = Position(self.constant + number * self.stride, scalar=self.scalar)
        if self.vector is None:
            return common
        return common.plus(Position(scalar=self.vector.lane(number).cast(np.int64) * self.scale))

    def value(self, code: Code) -> Value:
        total = code.constant(self.constant, np.int64)
        total = total if self.scalar is None else self.scalar + total
        if self.width == 1:
            return total
        total = code.integers([k * self.stride for k in range(self.width)]) + total.cast(np.int32)
        return total if self.vector is None else total + self.vector * self.scale

    @property
    def is_contiguous(self) -> bool:
        return self.width == 1 or (self.stride == 1 and self.vector is None)

    @property
    def key(self) -> tuple[object, ...]:
        names = (part and part.name for part in (self.scalar, self.vector))
        return self.constant, self.stride, self.width, self.scale, *names


Index = tuple[Position, ...]


def offset_of(index: Index, strides: Sequence[int]) -> Position:
    offset = Position()
    for position, stride in zip(index, strides, strict=True):
        offset = offset.plus(position.times(stride))
    return offset


def row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Span(NamedTuple):
    """A part of a kernel's scratch space, in bytes."""

    start: int
    size: int
    itemsize: int


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    pointer: str
    span: Span | None = None  # if it lies in the scratch space
    on_stack: bool = False
    pitch: int = 1  # Its entries lie so far apart, with those of other threads between them.


class Array(abc.ABC):
    buffers: frozenset[Buffer] = frozenset()  # that its entries read
    cost = 0  # of an entry, in cheap instructions
    depth = 0  # of the formulas within it

    def __init__(self, code: Code, shape: Shape, dtype: np.dtype) -> None:
        self.code = code
        self.shape = shape
        self.dtype = dtype
        self.size = math.prod(shape)

    def entry(self, index: Index) -> Value:
        """Return the entries at an index, as a scalar if all lanes are known to be alike."""
        key = self._key(index)
        if key not in self.code.known:
            self.code.known[key] = self._entry(self._within(index))
        return self.code.known[key]

    def _within(self, index: Index) -> Index:
        """An axis of length 1 is broadcast, and so is a scalar."""
        return tuple(p if n > 1 else Position() for p, n in zip(index, self.shape, strict=False))

    def _key(self, index: Index) -> tuple[object, ...]:
        return self, *(p.key for p, n in zip(index, self.shape, strict=False) if n > 1)

    @abc.abstractmethod
    def _entry(self, index: Index) -> Value: ...


class Held(Array):
    """An array in one register: a scalar that fills it, or a vector along its only long axis."""

    def __init__(self, value: Value, shape: Shape) -> None:
        super().__init__(value.code, shape, value.dtype)
        self.value = value

    def entry(self, index: Index) -> Value:
        return self._entry(index)

    def _entry(self, index: Index) -> Value:
        if (width := self.value.width) == 1:
            return self.value
        position = index[self.shape.index(width)]
        if position == Position(0, 1, width):
            return self.value
        lanes = (position.lane(k).value(self.code) for k in range(position.width))
        return joined(map(self.value.lane, lanes))


class Formula(Array):
    """An array whose entries are computed where they are needed."""

    def __init__(
        self,
        like: Array,
        function: Callable[[Index], Value],
        operands: Sequence[Array] = (),
        cost: int = 0,
    ) -> None:
        super().__init__(like.code, like.shape, like.dtype)
        self._function = function
        self.buffers = frozenset().union(*(operand.buffers for operand in operands))
        self.cost = cost + sum(operand.cost for operand in operands)
        self.depth = 1 + max((operand.depth for operand in operands), default=0)

    def _entry(self, index: Index) -> Value:
        return self._function(index)


class Blank(Array):
    """The shape and the dtype of a result that is yet to be made."""

    def _entry(self, index: Index) -> Value:
        raise AssertionError("A blank has no entries.")


class Stored(Array):
    """The present contents of a buffer. After an update in place, `renewed` takes over."""

    most: int | None = None  # as for a `Value`, and of all its entries

    def __init__(self, like: Array, buffer: Buffer, strides: Shape) -> None:
        super().__init__(like.code, like.shape, like.dtype)
        self.buffer = buffer
        self.buffers = frozenset([buffer])
        self.strides = strides
        self._stored_as = stored_dtype(like.dtype)

    def renewed(self) -> "Stored":
        return Stored(self, self.buffer, self.strides)

    def row(self, number: Position) -> "Stored":
        _, pointer = self._pointer(number.times(self.strides[0])).split(maxsplit=1)
        like = Blank(self.code, self.shape[1:], self.dtype)
        return Stored(like, Buffer(pointer, pitch=self.buffer.pitch), self.strides[1:])

    def _entry(self, index: Index) -> Value:
        return self._read(index).at_most(self.most)

    def _read(self, index: Index) -> Value:
        offset = offset_of(index, self.strides)
        if offset.is_contiguous or self.strides[-1] != 1 or index[-1][1:] != Position()[1:]:
            return self.load(offset)
        return self._column(index[-1].constant, offset_of(index[:-1], self.strides[:-1]))

    def _column(self, column: int, rows: Position) -> Value:
        """Read a column of scattered rows. Its neighbours come along, at no further cost."""
        if (count := min(self.shape[-1], _NEIGHBOURS)) < 2:
            return self.load(rows.plus(Position(column)))
        first = min(column - column % count, self.shape[-1] - count)

        def neighbours() -> Value:
            lanes = (rows.lane(k).plus(Position(first, 1, count)) for k in range(rows.width))
            return concatenated(list(map(self.load, lanes)))

        every = self.code.once((self, first, rows.key), neighbours)
        return every.shuffled(range(column - first, count * rows.width, count))

    def load(self, offset: Position) -> Value:
        """Scattered lanes are read one by one, which on many processors beats a gather."""
        if not offset.is_contiguous:
            return joined([self.load(offset.lane(k)) for k in range(offset.width)])
        kind = type_name(self._stored_as, offset.width)
        name = self.code.instruction(f"load {kind}, {self._aligned(offset)}")
        return Value(self.code, name, self._stored_as, offset.width).cast(self.dtype)

    def store(self, index: Index, value: Value, wanted: Value | None = None) -> None:
        """Write entries, in the lanes where that is `wanted`."""
        self._store_at(offset_of(index, self.strides), value, wanted)

    def _store_at(self, offset: Position, value: Value, wanted: Value | None) -> None:
        if not offset.is_contiguous:
            for k in range(offset.width):
                self._store_at(offset.lane(k), value.lane(k), wanted and wanted.lane(k))
            return
        value = value if wanted is None else select(wanted, value, self.load(offset))
        value = value.cast(self._stored_as).spread(offset.width)
        self.code.lines.append(f"store {value}, {self._aligned(offset)}")

    def prefetch(self, row: Position) -> None:
        """Ask for both ends of a row, as data that will be read, and kept in all caches."""
        self.code.declarations["declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)"] = None
        last = offset_of(tuple(Position(n - 1) for n in self.shape[1:]), self.strides[1:])
        for end in dict.fromkeys([Position(), last]):
            pointer = self._pointer(row.times(self.strides[0]).plus(end))
            byte = self.code.pure(f"bitcast {pointer} to i8*")
            self.code.lines.append(
                f"call void @llvm.prefetch.p0i8(i8* {byte}, i32 0, i32 3, i32 1)"
            )

    def fill_in(self, index: Index, value: Value) -> None:
        """Write entries that will not change again, so that a read nearby needs no load."""
        self.store(index, value)
        self.code.known[self._key(index)] = value

    def _aligned(self, offset: Position) -> str:
        """A vector is aligned as its entries are. With less, a card would move single bytes."""
        return f"{self._pointer(offset)}, align {self._stored_as.itemsize}"

    def _pointer(self, offset: Position) -> str:
        kind = type_name(self._stored_as)
        pointer = self.buffer.pointer
        offset = offset.times(self.buffer.pitch)
        for part in (offset.scalar, offset.constant and f"i64 {offset.constant}"):
            if part:
                pointer = self.code.pure(f"getelementptr {kind}, {kind}* {pointer}, {part}")
        if offset.width == 1:
            return f"{kind}* {pointer}"
        vector = type_name(self._stored_as, offset.width)
        return f"{vector}* " + self.code.pure(f"bitcast {kind}* {pointer} to {vector}*")


def stored_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype
