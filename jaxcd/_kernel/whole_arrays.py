"""A rule for each operation that needs loops of its own: reductions, joins and updates in place.

A rule takes the kernel's memory, a blank result, the operands and the parameters that it names.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxcd._kernel.arrays import (
    Array,
    Buffer,
    Formula,
    Held,
    Index,
    Position,
    Shape,
    Stored,
    row_major,
    stored_dtype,
)
from jaxcd._kernel.elementwise import add, maximum, minimum, multiply
from jaxcd._kernel.ir import Unsupported, Value, Variable, intrinsic, select, type_name
from jaxcd._kernel.memory import Axis, Memory
from jaxcd._kernel.views import Windows, clamped_starts, slice_of

Combine = Callable[[Value, Value], Value]
# A long sum is a sum of partial sums of this many terms, so that its error grows as log N.
_TERMS = 64


def _extreme(dtype: np.dtype, largest: bool) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if largest else np.iinfo(dtype).min
    return largest if dtype.kind == "b" else np.inf if largest else -np.inf


def _reduction(combine: Combine, neutral_for: Callable[[np.dtype], Any]) -> Callable[..., Array]:
    def rule(memory: Memory, result: Array, x: Array, axes: Shape) -> Array:
        neutral = memory.code.constant(neutral_for(x.dtype), x.dtype)
        if not x.size:
            return Held(neutral, result.shape)
        every = memory.axes(x.shape, memory.vectors.axis_of(x.shape))
        kept = [axis for axis in range(len(every)) if axis not in axes]
        inner = sorted(axes, key=lambda axis: every[axis].width)
        unrolled = memory.is_unrolled([every[axis] for axis in inner])
        lanes = max((axis.width for axis in every), default=1)

        def over(left: list[int], places: dict[int, Position]) -> Value:
            if not left:
                return x.entry(tuple(places[axis] for axis in range(len(every))))
            axis = every[left[0]]

            def term(trip: Value | int) -> Value:
                value = over(left[1:], places | {left[0]: axis.at(trip)})
                is_new = axis.is_new(memory.code, trip)
                return value if is_new is None else select(is_new, value, neutral)

            if unrolled or axis.trips == 1:
                return functools.reduce(combine, map(term, range(axis.trips)))
            return _in_partial_sums(term, combine, neutral.spread(lanes), axis.trips)

        target = memory.allocate(result)
        for index in memory.filling(target, result.shape, [every[axis] for axis in kept]):
            total = over(inner, dict(zip(kept, index, strict=True)))
            if inner and every[inner[-1]].width > 1:
                total = _across_lanes(combine, total.spread(lanes))
            # A sum of negative zeros is +0 in XLA, since it begins at the neutral number.
            target.fill_in(index, combine(total, neutral) if combine is add else total)
        return target

    return rule


def _in_partial_sums(
    term: Callable[[Value], Value], combine: Combine, neutral: Value, count: int
) -> Value:
    code = neutral.code

    def partial(first: Value, span: int) -> Value:
        if span == 1:
            return term(first)
        step = span // _TERMS
        total = Variable(neutral)
        with code.counting(intrinsic("umin", (count + step - 1 - first) / step, _TERMS)) as number:
            part = partial(first + number * step, step)
            total.set(combine(total.get(), part))
        return total.get()

    span = _TERMS
    while span < count:
        span *= _TERMS
    return partial(code.constant(0, np.int64), span)


def _across_lanes(combine: Combine, vector: Value) -> Value:
    while vector.width > 2 and vector.width % 2 == 0:
        half = vector.width // 2
        vector = combine(vector.shuffled(range(half)), vector.shuffled(range(half, 2 * half)))
    return functools.reduce(combine, map(vector.lane, range(vector.width)))


def constant(memory: Memory, result: Array, value: np.ndarray) -> Array:
    code = memory.code
    data = value.tobytes()
    if data == data[: value.itemsize] * value.size:
        return Held(code.constant(value.flat[0], result.dtype), result.shape)
    _, pointer = code.data(data, type_name(stored_dtype(result.dtype))).split(maxsplit=1)
    return Stored(result, Buffer(pointer), row_major(result.shape))


def _concatenate(memory: Memory, result: Array, *parts: Array, dimension: int) -> Array:
    target = memory.allocate(result)
    start = [Position()] * len(result.shape)
    for part in parts:
        memory.write(target, part, tuple(start))
        start[dimension] = start[dimension].plus(Position(part.shape[dimension]))
    return target


def _pad(memory: Memory, result: Array, x: Array, fill: Array, padding_config: Any) -> Array:
    """Negative padding cuts entries off. So x is padded by the rest, and then sliced."""
    shape = tuple(
        length + max(-low, 0) + max(-high, 0)
        for length, (low, high, _) in zip(result.shape, padding_config, strict=True)
    )
    target = memory.stored(Held(fill.entry(()), shape)).renewed()
    for index in memory.filling(target, x.shape):
        each = zip(index, padding_config, strict=True)
        place = (
            p.times(int(gap) + 1).plus(Position(max(int(low), 0))) for p, (low, _, gap) in each
        )
        target.store(tuple(place), x.entry(index))
    starts = tuple(max(-low, 0) for low, _, _ in padding_config)
    return Formula(result, slice_of(result, target, starts, None), [target])


def _prefetch(memory: Memory, _: Array, rows: Array, *arrays: Array) -> Array:
    rows = memory.evaluated(rows)
    for index in memory.indices(rows.shape, memory.axes(rows.shape, None)):
        for array in arrays:
            if isinstance(array, Stored) and array.size:
                array.prefetch(Position.clamped(rows.entry(index), array.shape[0] - 1)[0])
    return rows


def _update_slice(memory: Memory, _: Array, x: Stored, update: Array, *starts: Array) -> Array:
    target = x.renewed()
    memory.write(target, update, clamped_starts(starts, x.shape, update.shape))
    return target


def _scatter(combine: Combine | None) -> Callable[..., Array]:
    def rule(
        memory: Memory,
        _: Array,
        x: Stored,
        starts: Array,
        updates: Array,
        dimension_numbers: Sequence[Shape],
        mode: lax.GatherScatterMode,
        update_jaxpr: Any,
    ) -> Array:
        if combine is None and update_jaxpr is not None and update_jaxpr.eqns:
            raise Unsupported("scatter with a function, as from at[...].apply")
        window_axes, collapsed, _indexed, batching, batching_of_starts = dimension_numbers
        lengths = (updates.shape[k] for k in window_axes)
        sizes = [1 if k in (*collapsed, *batching) else next(lengths) for k in range(len(x.shape))]
        windows = Windows(x.shape, tuple(sizes), starts, *dimension_numbers)
        # Lanes along any other axis might meet in one place, where their order would matter.
        others = [axis for axis in range(len(updates.shape)) if axis not in window_axes]
        apart = (*window_axes, *(others[k] for k in batching_of_starts))
        along = memory.vectors.axis_of(updates.shape)
        axes = memory.axes(updates.shape, along if along in apart else None)
        for trips in memory.updating(x, axes):
            index: Index = tuple(map(Axis.at, axes, trips))
            place, inside = windows.place(index)
            conditions = [None if mode == lax.GatherScatterMode.CLIP else inside]
            value = updates.entry(index)
            if combine is not None:
                value = combine(x.renewed().entry(place), value)
                conditions += [axis.is_new(x.code, k) for axis, k in zip(axes, trips, strict=True)]
            wanted = [condition for condition in conditions if condition is not None]
            x.store(place, value, functools.reduce(operator.and_, wanted) if wanted else None)
        return x.renewed()

    return rule


# These overwrite their first operand, which the compiler has made sure that nothing else needs.
IN_PLACE: dict[str, Callable[..., Array]] = {
    "dynamic_update_slice": _update_slice,
    "scatter": _scatter(None),
    "scatter-add": _scatter(add),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
    "scatter-mul": _scatter(multiply),
    "scatter-sub": _scatter(operator.sub),
}
RULES: dict[str, Callable[..., Array]] = {
    **IN_PLACE,
    "concatenate": _concatenate,
    "constant": constant,
    "jaxcd_prefetch": _prefetch,
    "pad": _pad,
    "reduce_and": _reduction(operator.and_, lambda _: -1),
    "reduce_max": _reduction(maximum, lambda dtype: _extreme(dtype, largest=False)),
    "reduce_min": _reduction(minimum, lambda dtype: _extreme(dtype, largest=True)),
    "reduce_or": _reduction(operator.or_, lambda _: 0),
    "reduce_prod": _reduction(multiply, lambda _: 1),
    "reduce_sum": _reduction(add, lambda _: 0),
    "reduce_xor": _reduction(operator.xor, lambda _: 0),
}
