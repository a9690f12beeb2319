"""Writing LLVM IR as text, in the form that LLVM 15 and all later releases parse.

A `Value` is a number or a vector of numbers, and its operators are LLVM's own instructions. Where
XLA defines a result that LLVM does not, `elementwise.py` adds the guard.
"""

import contextlib
import enum
import itertools
import struct
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar, Union

import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")
Operand = Union["Value", float]
BOOL = np.dtype(bool)

# The instruction for floats, for signed integers and for unsigned ones. No fast-math flag is set.
# Most would break compensated sums, and fusing at LLVM's will would round a lane unlike a lone run.
_ARITHMETIC = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "shift_left": ("", "shl", "shl"),
    "shift_right": ("", "ashr", "lshr"),
    **{name: ("", name, name) for name in ("and", "or", "xor")},
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{c: (f"fcmp o{c}", f"icmp s{c}", f"icmp u{c}") for c in ("lt", "le", "gt", "ge")},
}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}


class Unsupported(ValueError):
    """The compiler has no rule for a part of a program. The message names that part."""


class Executor(enum.Enum):
    """What runs a piece of code."""

    CORE = "a core of a CPU"
    THREAD = "a thread of a card"
    TEAM = "a thread block of a card, whose threads all take the same branches"

    @property
    def platform(self) -> str:
        return "cpu" if self is Executor.CORE else "cuda"


def type_name(dtype: np.dtype, width: int = 1) -> str:
    bits = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    scalar = f"i{bits}" if dtype.kind != "f" else "float" if bits == 32 else "double"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def type_suffix(dtype: np.dtype, width: int) -> str:
    """Return the part of an intrinsic's name that stands for a type."""
    scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return scalar if width == 1 else f"v{width}{scalar}"


def _operator(name: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    def apply(self: "Value", other: Operand) -> "Value":
        a, b = self.code.aligned(*((other, self) if reflected else (self, other)))
        instruction = (_ARITHMETIC.get(name) or _COMPARISONS[name])[_COLUMN[a.dtype.kind]]
        dtype = BOOL if name in _COMPARISONS else a.dtype
        return self.code.compute(f"{instruction} {a}, {b.name}", dtype, a.width)

    return apply


class Value:
    """A register or a constant. Beside a vector, a scalar stands for itself in every lane."""

    most: int | None = None  # If known, it is an integer from 0 to this, which spares range checks.

    def __init__(self, code: "Code", name: str, dtype: np.dtype, width: int) -> None:
        self.code = code
        self.name = name
        self.dtype = dtype
        self.width = width
        self.type = type_name(dtype, width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", reflected=True)
    __mod__ = _operator("rem")
    __and__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shift_left")
    __rshift__ = _operator("shift_right")
    __lt__ = _operator("lt")
    __le__ = _operator("le")
    __gt__ = _operator("gt")
    __ge__ = _operator("ge")
    equals = _operator("eq")
    differs = _operator("ne")

    def __invert__(self) -> "Value":
        return self ^ -1

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        return self.code.compute(f"fneg {self}", self.dtype, self.width)

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    def cast(self, dtype: DTypeLike) -> "Value":
        """Convert the number. A float must be within the range of an integer that it becomes."""
        old = self.dtype
        new = np.dtype(dtype)
        if new.kind == "b" and old.kind != "b":
            return self.differs(0)
        if type_name(old) == type_name(new):
            return self.view(new)
        if old.kind == new.kind == "f":
            how = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif old.kind == "f":
            how = "fptosi" if new.kind == "i" else "fptoui"
        elif new.kind == "f":
            how = "sitofp" if old.kind == "i" else "uitofp"
        elif new.itemsize < old.itemsize:
            how = "trunc"
        else:
            how = "sext" if old.kind == "i" else "zext"
        return self.code.compute(f"{how} {self} to {type_name(new, self.width)}", new, self.width)

    def view(self, dtype: DTypeLike) -> "Value":
        """Read the same bits as another type of the same size."""
        new = np.dtype(dtype)
        wanted = type_name(new, self.width)
        if wanted == self.type:
            same = Value(self.code, self.name, new, self.width)
            return same.at_most(self.most if self.dtype.itemsize >= 4 else None)
        return self.code.compute(f"bitcast {self} to {wanted}", new, self.width)

    def at_most(self, most: int | None) -> "Value":
        """Note a bound that has been proved. One that a signed type could not hold is dropped."""
        if most is not None and 0 <= most < 2**31:
            self.most = most
        return self

    def bits(self, kind: str = "i") -> "Value":
        return self.view(f"{kind}{self.dtype.itemsize}")

    def lane(self, number: Operand) -> "Value":
        if self.width == 1:
            return self
        position = number if isinstance(number, Value) else f"i32 {number}"
        return self.code.compute(f"extractelement {self}, {position}", self.dtype)

    def shuffled(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """Return these lanes of a vector, which those of `other` follow."""
        order = self.code.integers(lanes)
        text = f"shufflevector {self}, {other or self}, {order}"
        return self.code.compute(text, self.dtype, len(lanes))

    def spread(self, width: int) -> "Value":
        if self.width == width:
            return self
        kind = type_name(self.dtype, width)
        first = self.code.compute(f"insertelement {kind} undef, {self}, i32 0", self.dtype, width)
        text = f"shufflevector {first}, {kind} undef, <{width} x i32> zeroinitializer"
        return self.code.compute(text, self.dtype, width)


def select(condition: Value, yes: Operand, no: Operand) -> Value:
    width = max(value.width for value in (condition, yes, no) if isinstance(value, Value))
    a, b = (value.spread(width) for value in condition.code.aligned(yes, no))
    # Without the mark LLVM may make a branch, which random data would defeat.
    text = f"select {condition}, {a}, {b}, !unpredictable !{{}}"
    return condition.code.compute(text, a.dtype, width)


def intrinsic(name: str, first: Value, *others: Operand) -> Value:
    """Call one of LLVM's own functions, whose arguments and result all have one type."""
    values = first.code.aligned(first, *others)
    return first.code.call(f"llvm.{name}.{type_suffix(first.dtype, values[0].width)}", values)


def fused(a: Value, b: Operand, c: Operand) -> Value:
    """Return a b + c, in one instruction and with one rounding where the processor can."""
    return intrinsic("fmuladd", a, b, c)


def joined(lanes: Iterable[Value]) -> Value:
    """Return the vector of these scalars."""
    first, *others = lanes
    vector = first.spread(1 + len(others))
    for number, lane in enumerate(others, 1):
        text = f"insertelement {vector}, {lane}, i32 {number}"
        vector = first.code.compute(text, first.dtype, vector.width)
    return vector


def concatenated(vectors: Sequence[Value]) -> Value:
    """Return vectors of one width end to end. Some may follow again, up to a power of two."""
    while len(vectors) > 1:
        pairs = itertools.zip_longest(vectors[::2], vectors[1::2])
        vectors = [first.shuffled(range(2 * first.width), second) for first, second in pairs]
    return vectors[0]


class Code:
    """The body of one function. It remembers what has been computed on the way to its end."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.stack: list[str] = []
        self.lines: list[str] = []
        self.known: dict[Hashable, Any] = {}
        self._numbers = itertools.count()

    def function(self, head: str, result: str = "void") -> str:
        """Return the text of the function, after that of all that it declares."""
        body = [*self.stack, *self.lines, f"ret {result}"]
        return "\n".join([*self.declarations, head + " {", *body, "}"])

    def fresh_name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self.known:
            self.known[key] = make()
        return self.known[key]

    def instruction(self, text: str) -> str:
        name = self.fresh_name()
        self.lines.append(f"{name} = {text}")
        return name

    def pure(self, text: str) -> str:
        """Return the register of an instruction that reads no memory, and so need not be redone."""
        return self.once(text, lambda: self.instruction(text))

    def compute(self, text: str, dtype: np.dtype, width: int = 1) -> Value:
        return Value(self, self.pure(text), dtype, width)

    def call(self, function: str, values: Sequence[Value]) -> Value:
        """Call a pure function whose result has the type of its first argument."""
        first = values[0]
        types = ", ".join(value.type for value in values)
        self.declarations[f"declare {first.type} @{function}({types}) nounwind readnone"] = None
        text = f"call {first.type} @{function}({', '.join(map(str, values))})"
        return self.compute(text, first.dtype, first.width)

    def constant(self, number: Any, dtype: DTypeLike) -> Value:
        kind = np.dtype(dtype)
        if kind.kind == "f":  # LLVM reads any float as the bits of a double.
            return Value(self, "0x" + struct.pack(">d", kind.type(number)).hex(), kind, 1)
        whole = int(bool(number) if kind.kind == "b" else number)
        return Value(self, str(whole), kind, 1).at_most(whole)

    def data(self, content: bytes, kind: str = "i8") -> str:
        """Return a pointer, with its type, to constant entries of some kind."""
        name = self.fresh_name("@constant")
        array = f"[{len(content)} x i8]"
        escaped = "\\" + content.hex("\\")
        self.declarations[f'{name} = private constant {array} c"{escaped}", align 8'] = None
        return f"{kind}* bitcast ({array}* {name} to {kind}*)"

    def integers(self, numbers: Sequence[int]) -> Value:
        text = ", ".join(f"i32 {number}" for number in numbers)
        return Value(self, f"<{text}>", np.dtype(np.int32), len(numbers))

    def aligned(self, *operands: Operand) -> list[Value]:
        """Return operands of one type: Python's numbers take the dtype of the values."""
        values = [operand for operand in operands if isinstance(operand, Value)]
        width = max(value.width for value in values)
        return [
            (x if isinstance(x, Value) else self.constant(x, values[0].dtype)).spread(width)
            for x in operands
        ]

    def on_stack(self, kind: str, count: int = 1) -> str:
        name = self.fresh_name()
        self.stack.append(f"{name} = alloca {kind}, i32 {count}")
        return name

    def pointer_into(self, space: str, start: int, kind: str) -> str:
        """Return a pointer to entries of some type that begin so many bytes into a space."""
        first = self.instruction(f"getelementptr i8, i8* {space}, i64 {start}")
        return self.instruction(f"bitcast i8* {first} to {kind}*")

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Forget afterwards what is computed within, since not every path passes through it."""
        size = len(self.known)
        yield
        while len(self.known) > size:
            self.known.popitem()

    @contextlib.contextmanager
    def while_true(self, test: Callable[[], Value]) -> Iterator[None]:
        label = self.fresh_name("loop")
        self.lines += [f"br label %{label}", f"{label}:"]
        with self.scope():
            going = test()
            self.lines += [f"br {going}, label %{label}.body, label %{label}.end", f"{label}.body:"]
            yield
        self.lines += [f"br label %{label}", f"{label}.end:"]

    @contextlib.contextmanager
    def counting(
        self, stop: Operand, first: Value | None = None, step: Operand = 1
    ) -> Iterator[Value]:
        """Repeat what is written within for each number of range(first or 0, stop, step)."""
        counter = Variable(first or self.constant(0, np.int64))
        with self.while_true(lambda: counter.get() < stop):
            number = counter.get()
            yield number
            counter.set(number + step)

    def branches(self, index: Value, count: int) -> Iterator[int]:
        """Yield each case of a switch in turn. The last also takes any index out of range."""
        label = self.fresh_name("case")
        cases = " ".join(f"{index.type} {k}, label %{label}.{k}" for k in range(count - 1))
        self.lines.append(f"switch {index}, label %{label}.{count - 1} [{cases}]")
        for number in range(count):
            self.lines.append(f"{label}.{number}:")
            with self.scope():
                yield number
            self.lines.append(f"br label %{label}.end")
        self.lines.append(f"{label}.end:")


class Variable:
    """A value that a loop changes. LLVM keeps it in a register."""

    def __init__(self, first: Value) -> None:
        self._first = first
        self._pointer = f"{first.type}* {first.code.on_stack(first.type)}"
        self.set(first)

    def get(self) -> Value:
        first = self._first
        name = first.code.instruction(f"load {first.type}, {self._pointer}")
        return Value(first.code, name, first.dtype, first.width)

    def set(self, value: Value) -> None:
        value.code.lines.append(f"store {value.spread(self._first.width)}, {self._pointer}")
