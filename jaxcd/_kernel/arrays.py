"""The three forms that an array takes while it is compiled, and the places of its entries.

An array is a function from an index to code. So a chain of operations on long arrays needs no
memory: it becomes the body of the one loop that finally sums it or stores it.
"""

import abc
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
    type_suffix,
)

Shape = tuple[int, ...]
_NEIGHBOURS = 4  # entries of a row that are read at once: a short vector in any processor


class Position(NamedTuple):
    """A place along an axis, for each of `width` lanes. It is always within the axis.

    In lane l it is constant + l · stride + scalar + vector[l]. The parts are kept apart, so that
    neighbouring entries are known as such, and are read as one vector.
    """

    constant: int = 0
    stride: int = 0
    width: int = 1
    scalar: Value | None = None  # an int64
    vector: Value | None = None  # of int32

    @classmethod
    def at(cls, place: Value) -> "Position":
        if place.width == 1:
            return cls(scalar=place.cast(np.int64))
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
        return Position(
            self.constant + other.constant,
            self.stride + other.stride,
            max(self.width, other.width),
            _sum(self.scalar, other.scalar),
            _sum(self.vector, other.vector),
        )

    def times(self, factor: int) -> "Position":
        if factor in (0, 1):
            return self if factor else Position()
        scalar, vector = (part and part * factor for part in (self.scalar, self.vector))
        return Position(self.constant * factor, self.stride * factor, self.width, scalar, vector)

    def by_lane(self, code: Code) -> Value:
        """Return the part that differs from lane to lane."""
        ramp = code.integers([lane * self.stride for lane in range(self.width)])
        return ramp if self.vector is None else self.vector + ramp if self.stride else self.vector

    def value(self, code: Code) -> Value:
        common = code.constant(self.constant, np.int64)
        common = common if self.scalar is None else self.scalar + common
        return common if self.width == 1 else self.by_lane(code) + common.cast(np.int32)

    @property
    def key(self) -> tuple[object, ...]:
        return *self[:3], self.scalar and self.scalar.name, self.vector and self.vector.name


Index = tuple[Position, ...]


def _sum(a: Value | None, b: Value | None) -> Value | None:
    return a + b if a and b else a or b


def offset_of(index: Index, strides: Sequence[int]) -> Position:
    offset = Position()
    for position, stride in zip(index, strides, strict=True):
        offset = offset.plus(position.times(stride))
    return offset


def row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Buffer:
    """Some memory. `start` and `size` place it in the kernel's scratch space, if it lies there."""

    def __init__(self, pointer: str, start: int | None = None, size: int = 0) -> None:
        self.pointer = pointer
        self.start = start
        self.size = size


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
        """Return the entries at an index: a scalar if they are known to be the same in all lanes."""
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
        lanes = position.value(self.code)
        return joined(self.value.lane(lanes.lane(k)) for k in range(lanes.width))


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

    def _entry(self, index: Index) -> Value:
        return self._read(index).at_most(self.most)

    def _read(self, index: Index) -> Value:
        offset = offset_of(index, self.strides)
        if _is_contiguous(offset) or self.strides[-1] != 1 or index[-1][1:] != Position()[1:]:
            return self.load(offset)
        return self._column(index[-1].constant, offset_of(index[:-1], self.strides[:-1]))

    def _column(self, column: int, rows: Position) -> Value:
        """Read a column of scattered rows. Its neighbours come along, for less than a gather each."""
        count = min(self.shape[-1], _NEIGHBOURS)
        first = min(column - column % count, self.shape[-1] - count)
        if count == 1:
            return self.load(rows)

        def neighbours() -> Value:
            starts = rows.by_lane(self.code)
            common = Position(rows.constant + first, 1, count, rows.scalar)
            lanes = (Position.at(starts.lane(lane).bits("i")) for lane in range(rows.width))
            return concatenated([self._raw(common.plus(lane)) for lane in lanes])

        every = self.code.once((self, first, rows.key), neighbours)
        return every.shuffled(range(column - first, count * rows.width, count)).cast(self.dtype)

    def load(self, offset: Position) -> Value:
        return self._raw(offset).cast(self.dtype)

    def _raw(self, offset: Position) -> Value:
        code = self.code
        dtype = self._stored_as
        kind = type_name(dtype, offset.width)
        if _is_contiguous(offset):
            name = code.instruction(f"load {kind}, {self._pointer(offset)}, align 1")
        else:
            mask = code.constant(True, bool).spread(offset.width)
            arguments = self._pointers(offset), "i32 1", str(mask), f"{kind} undef"
            name = code.instruction(self._masked("gather", kind, arguments, offset.width))
        return Value(code, name, dtype, offset.width)

    def store(self, index: Index, value: Value, wanted: Value | None = None) -> None:
        """Write entries, in the lanes where that is `wanted`. Later lanes overwrite earlier ones."""
        code = self.code
        offset = offset_of(index, self.strides)
        value = value.cast(self._stored_as)
        if not _is_contiguous(offset):
            mask = (wanted or code.constant(True, bool)).spread(offset.width)
            arguments = str(value.spread(offset.width)), self._pointers(offset), "i32 1", str(mask)
            code.lines.append(self._masked("scatter", "void", arguments, offset.width))
            return
        if wanted is not None:
            value = select(wanted, value, self._raw(offset))
        code.lines.append(f"store {value.spread(offset.width)}, {self._pointer(offset)}, align 1")

    def fill_in(self, index: Index, value: Value) -> None:
        """Write entries that will not change again, so that a read nearby needs no load."""
        self.store(index, value)
        self.code.known[self._key(index)] = value

    def _first(self, offset: Position) -> str:
        kind = type_name(self._stored_as)
        pointer = self.buffer.pointer
        for part in (offset.scalar, offset.constant and f"i64 {offset.constant}"):
            if part:
                pointer = self.code.pure(f"getelementptr {kind}, {kind}* {pointer}, {part}")
        return f"{kind}* {pointer}"

    def _pointer(self, offset: Position) -> str:
        if offset.width == 1:
            return self._first(offset)
        kind = type_name(self._stored_as, offset.width)
        return f"{kind}* " + self.code.pure(f"bitcast {self._first(offset)} to {kind}*")

    def _pointers(self, offset: Position) -> str:
        kind = type_name(self._stored_as)
        text = f"getelementptr {kind}, {self._first(offset)}, {offset.by_lane(self.code)}"
        return f"<{offset.width} x {kind}*> {self.code.pure(text)}"

    def _masked(self, action: str, result: str, arguments: Sequence[str], width: int) -> str:
        entries = type_suffix(self._stored_as, width)
        name = f"@llvm.masked.{action}.{entries}.v{width}p0{type_suffix(self._stored_as, 1)}"
        types = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
        self.code.declarations[f"declare {result} {name}({types})"] = None
        return f"call {result} {name}({', '.join(arguments)})"


def stored_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def _is_contiguous(offset: Position) -> bool:
    return offset.width == 1 or (offset.stride == 1 and offset.vector is None)
