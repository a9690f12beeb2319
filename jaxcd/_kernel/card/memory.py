"""The memory of a card's thread, and that of a team of threads.

A *team* is a thread block that works on one unit with runs inside it, such as an island. All its
threads run the unit's code, and so take the same branches. Each has its own copy of the smallest
arrays. The others are shared, and are written only between two barriers. So no thread can read an
entry while another writes it, and every thread reaches every barrier.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxcd._kernel.arrays import Buffer, Index, Position, Shape, Span, Stored, row_major
from jaxcd._kernel.ir import Code, Executor, Value
from jaxcd._kernel.memory import Axis, Memory, Vectors

WARP = 32  # Threads read memory in groups of so many, and fastest if their addresses are adjacent.
# The driver sets a stack aside for each thread that the card could hold, outside XLA's memory.
_MOST_ON_STACK = 64


def special_register(code: Code, name: str) -> Value:
    """Read `tid`, a thread's number in its block; `ntid`, their count; or the block's `ctaid`."""
    function = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
    code.declarations[f"declare {function} nounwind readnone"] = None
    return code.compute(f"call {function}", np.dtype(np.uint32))


class ThreadMemory(Memory):
    """The threads of a warp have one scratch space, in which their entries alternate."""

    executor = Executor.THREAD
    most_on_stack = _MOST_ON_STACK

    def __init__(self, code: Code, threads: int = WARP) -> None:
        super().__init__(code, Vectors(1))
        self._threads = threads

    def _buffer(self, span: Span, kind: str) -> Buffer:
        first = self.code.pointer_into("%scratch", self._threads * span.start, kind)
        lane = special_register(self.code, "tid") & (WARP - 1)
        own = self.code.instruction(f"getelementptr {kind}, {kind}* {first}, {lane}")
        return Buffer(own, span, pitch=self._threads)


class TeamMemory(Memory):
    executor = Executor.TEAM
    most_on_stack = _MOST_ON_STACK
    # With `noalias`, LLVM would move the reads and writes of shared arrays past the barriers.
    parameters = f"{ThreadMemory.parameters}, i8* %shared"

    def __init__(self, code: Code) -> None:
        super().__init__(code, Vectors(1))
        self.of_thread = ThreadMemory(code)
        self.most_runs = 1

    def for_each_run(self, size: int) -> Iterator[Value]:
        self.most_runs = max(self.most_runs, size)
        return self._shared_out(size)

    def filling(
        self, target: Stored, shape: Shape, axes: list[Axis] | None = None
    ) -> Iterator[Index]:
        if target.buffer.on_stack:
            yield from super().filling(target, shape, axes)
            return
        if not (size := math.prod(shape)):
            return
        for number in self._shared_out(size):
            index = [Position()] * len(shape)
            for axis in np.argsort(target.strides, kind="stable"):
                index[axis] = Position.at(number % shape[axis])
                number = number / shape[axis]
            yield tuple(index)

    def updating(self, target: Stored, axes: list[Axis]) -> Iterator[tuple[Value | int, ...]]:
        if target.buffer.on_stack:
            yield from super().updating(target, axes)
            return
        for _ in self._shared_out(1):
            yield from super().updating(target, axes)

    def _shared_out(self, count: int) -> Iterator[Value]:
        """Give each number below the count to one thread."""
        thread = special_register(self.code, "tid")
        threads = special_register(self.code, "ntid")
        with self._between_barriers(), self.code.counting(count, thread, threads) as number:
            yield number.at_most(count - 1)

    @contextlib.contextmanager
    def _between_barriers(self) -> Iterator[None]:
        self.code.declarations["declare void @llvm.nvvm.barrier0() nounwind convergent"] = None
        self.code.lines.append("call void @llvm.nvvm.barrier0()")
        yield
        self.code.lines.append("call void @llvm.nvvm.barrier0()")

    def _buffer(self, span: Span, kind: str) -> Buffer:
        return Buffer(self.code.pointer_into("%shared", span.start, kind), span)

    def _strides(self, shape: Shape) -> Shape:
        """The first axis is usually that of the runs, so its entries are the adjacent ones."""
        return row_major(shape[::-1])[::-1]
