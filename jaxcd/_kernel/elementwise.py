"""A rule for each operation that works entry by entry. It gives what XLA gives, at the edges too.

A rule takes the operands' entries, and those of the operation's parameters that it names.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from jax import lax

from jaxcd._kernel import elementary
from jaxcd._kernel.ir import Unsupported, Value, fused, intrinsic, joined, select, type_suffix

Rule = Callable[..., Any]
KEY = np.dtype(np.uint64)  # A Threefry key is one entry, whose lower half is its first word.
# The rotations and the key schedule of Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _bit_count(x: Value) -> int:
    return 8 * x.dtype.itemsize


def add(a: Value, b: Value) -> Value:
    return a | b if a.dtype.kind == "b" else a + b


def multiply(a: Value, b: Value, out_dtype: np.dtype | None = None) -> Value:
    if out_dtype is not None:
        a = convert(a, out_dtype)
        b = convert(b, out_dtype)
    return a & b if a.dtype.kind == "b" else a * b


def maximum(a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return select(a > b, a, b)
    # A NaN gets through, and of two zeros the positive one is the larger.
    larger = select((a > b) | a.differs(a), a, b)
    return select(a.equals(b), (a.bits() & b.bits()).view(a.dtype), larger)


def minimum(a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        bounds = [x.most for x in (a, b) if x.most is not None and x.dtype.kind == "u"]
        return select(a < b, a, b).at_most(min(bounds, default=None))
    smaller = select((a < b) | a.differs(a), a, b)
    return select(a.equals(b), (a.bits() | b.bits()).view(a.dtype), smaller)


def _safe_divisor(a: Value, b: Value) -> Value:
    """A processor traps on division by 0, and on the least integer over -1."""
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps = traps | (a.equals(np.iinfo(a.dtype).min) & b.equals(-1))
    return select(traps, 1, b)


def _divide(a: Value, b: Value) -> Value:
    return a / b if a.dtype.kind == "f" else select(b.equals(0), -1, a / _safe_divisor(a, b))


def _remainder(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return _library("fmod")(a, b)
    return select(b.equals(0), a, a % _safe_divisor(a, b))


def _shift(move: Callable[[Value, Value], Value]) -> Rule:
    def rule(x: Value, count: Value) -> Value:
        within = count.bits("u") < _bit_count(x)
        return select(within, move(x.bits("u"), count.bits("u")), 0).view(x.dtype)

    return rule


def _shift_with_sign(x: Value, count: Value) -> Value:
    limited = intrinsic("umin", count.bits("u"), _bit_count(x) - 1)
    return (x.bits() >> limited.bits()).view(x.dtype)


def convert(x: Value, new_dtype: np.dtype) -> Value:
    """A float that becomes an integer stops at the ends of its range, and NaN becomes 0."""
    new = np.dtype(new_dtype)
    if x.dtype.kind != "f" or new.kind not in "iu":
        return x.cast(new)
    info = np.iinfo(new)
    result = select(x > info.min, x.cast(new), info.min)
    result = select(x >= info.max, info.max, result)
    return select(x.equals(x), result, 0)


def _sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        unit = select(abs(x) > 0, 1, x * 0)
        return intrinsic("copysign", unit, x)
    return (x > 0).cast(x.dtype) - (x < 0).cast(x.dtype)


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return _divide(x.code.constant(1, x.dtype), _integer_power(x, -y))
    if y < 2:
        return x if y else x.code.constant(1, x.dtype)
    of_square = _integer_power(x * x, y // 2)
    return of_square * x if y % 2 else of_square


def _power(x: Value, y: Value) -> Value:
    x, y = x.code.aligned(x, y.cast(x.dtype))
    return elementary.single_power(x, y) if x.dtype == np.float32 else _library("pow")(x, y)


def _product_high(a: Value, b: Value) -> Value:
    if a.dtype.itemsize == 8:
        raise Unsupported("mulhi of 64 bits")
    wide = np.dtype(f"{a.dtype.kind}{2 * a.dtype.itemsize}")
    return ((a.cast(wide) * b.cast(wide)) >> _bit_count(a)).cast(a.dtype)


def _leading_zeros(x: Value) -> Value:
    name = f"llvm.ctlz.{type_suffix(x.dtype, x.width)}"
    return x.code.call(name, [x, x.code.constant(False, bool)])


def _choose(which: Value, first: Value, *others: Value) -> Value:
    if which.dtype.kind == "b":
        return select(which, others[0], first) if others else first
    for number, case in enumerate(others, 1):
        first = select(which >= number, case, first)
    return first


def _round(x: Value, rounding_method: lax.RoundingMethod) -> Value:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return intrinsic("nearbyint" if to_even else "round", x)


def _polynomial(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda total, next: fused(total, x, next), reversed(coefficients))


def _in_total_order(compare: Callable[[Value, Value], Value]) -> Rule:
    def ordinal(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        return select(x.bits() < 0, x.bits() ^ np.iinfo(x.bits().dtype).max, x.bits())

    return lambda a, b: compare(ordinal(a), ordinal(b))


def _threefry(first: Value, second: Value, x: Value, y: Value) -> tuple[Value, Value]:
    keys = (first, second, first ^ second ^ _PARITY)
    x = x + first
    y = y + second
    for number in range(1, 6):
        for rotation in _ROTATIONS[(number - 1) % 2]:
            x = x + y
            y = x ^ intrinsic("fshl", y, y, rotation)
        x = x + keys[number % 3]
        y = y + (keys[(number + 1) % 3] + number)
    return x, y


def _library(name: str) -> Rule:
    """Return the rule that calls a function of C's library, one lane at a time."""

    def rule(*operands: Value) -> Value:
        code = operands[0].code
        values = code.aligned(*operands)
        symbol = name + "f" * (values[0].dtype == np.float32)
        if not llvm.address_of_symbol(symbol):  # LLVM would end the process when it links.
            raise Unsupported(f"{name}, which this system's C library does not export")
        lanes = range(values[0].width)
        return joined(code.call(symbol, [value.lane(k) for value in values]) for k in lanes)

    return rule


# These take an instruction or two, so it is quicker to repeat them than to store their results.
CHEAP: dict[str, Rule] = {
    "abs": operator.abs,
    "add": add,
    "add_any": add,
    "and": operator.and_,
    "convert_element_type": convert,
    "eq": Value.equals,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": lambda x: abs(x) < math.inf,
    "le": operator.le,
    "lt": operator.lt,
    "mul": multiply,
    "ne": Value.differs,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "select_n": _choose,
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}
RULES: dict[str, Rule] = {
    **CHEAP,
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "ceil": lambda x: intrinsic("ceil", x),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "clz": _leading_zeros,
    "div": _divide,
    "eq_to": _in_total_order(Value.equals),
    "floor": lambda x: intrinsic("floor", x),
    "fma": lambda a, b, c: intrinsic("fma", a, b, c),
    "fmuladd": fused,
    "integer_pow": _integer_power,
    "le_to": _in_total_order(operator.le),
    "lt_to": _in_total_order(operator.lt),
    "max": maximum,
    "min": minimum,
    "mulhi": _product_high,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    "population_count": lambda x: intrinsic("ctpop", x),
    "pow": _power,
    "rem": _remainder,
    "round": _round,
    "rsqrt": lambda x: 1 / intrinsic("sqrt", x),
    "shift_left": _shift(operator.lshift),
    "shift_right_arithmetic": _shift_with_sign,
    "shift_right_logical": _shift(operator.rshift),
    "sign": _sign,
    "sqrt": lambda x: intrinsic("sqrt", x),
    "threefry2x32": _threefry,
}
RULES |= {
    name: getattr(elementary, name)
    for name in "acosh asinh atanh cosh erf_inv exp exp2 expm1 log log1p log2 logistic".split()
    + "sinh tanh".split()
}
RULES |= {
    name: _library(name)
    for name in "acos asin atan atan2 cbrt cos erf erfc lgamma nextafter sin tan".split()
}
