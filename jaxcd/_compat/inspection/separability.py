"""Whether a block's goods interact, read from the operations of its cost.

Each entry of each intermediate array gets a mark: the one good that it depends on, or one of the
three below. A cost that is not `_MIXED` is a sum of functions of one good each. An operation that
is not known here mixes all that it reads, which is always safe.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcd._compat.inspection.operations import ENTRY_BY_ENTRY, has_references
from jaxcd._compat.internals import is_literal, opened, scan_counts
from jaxcd._compat.programs import called_program

_CONSTANT = -1
_SUM = -2
_MIXED = -3
_LINEAR = frozenset("add add_any convert_element_type copy neg sub".split())


@functools.lru_cache(maxsize=256)
def is_separable(jaxpr: Any) -> bool:
    """Return whether a cost's program, whose first argument is x, is a sum over the goods."""
    x, *others = jaxpr.invars
    if x.aval.size == 1:
        return True
    if has_references(jaxpr):  # What is written to one could come back anywhere.
        return False
    (result,) = _marks(jaxpr, [np.arange(x.aval.size), *map(_constant, others)])
    return bool(result != _MIXED)


def _constant(variable: Any) -> np.ndarray:
    return np.broadcast_to(_CONSTANT, variable.aval.shape)


def _marks(jaxpr: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> np.ndarray:
        varies = not is_literal(variable) and variable in known
        return known[variable] if varies else _constant(variable)

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        name = equation.primitive.name
        if not equation.outvars or all(map(_is_constant, given)):
            continue
        if (called := called_program(equation)) is not None:
            results = _marks(opened(called), given)
        elif name == "scan" and all(_is_constant(marks) for marks in _rows(equation, given)):
            results = _through_scan(equation.params, given)
        elif name == "unstack":
            results = list(np.moveaxis(given[0], equation.params["axis"], 0))
        elif name == "split":
            ends = np.cumsum(equation.params["sizes"])[:-1]
            results = np.split(given[0], ends, equation.params["axis"])
        else:
            results = [_apply(equation, given)] * len(equation.outvars)
        for variable, marks in zip(equation.outvars, results, strict=True):
            known[variable] = np.broadcast_to(marks, variable.aval.shape)
    return list(map(read, jaxpr.outvars))


def _is_constant(marks: np.ndarray) -> bool:
    return bool((marks == _CONSTANT).all())


def _rows(scan: Any, given: list[np.ndarray]) -> list[np.ndarray]:
    return given[sum(scan_counts(scan.params)) :]


def _through_scan(params: dict[str, Any], given: list[np.ndarray]) -> list[np.ndarray]:
    """A loop's state takes on the marks of each trip until they stay, as in Horner's rule."""
    fixed, carried = scan_counts(params)
    body = opened(params["jaxpr"])
    rows = list(map(_constant, body.invars[fixed + carried :]))
    state = given[fixed : fixed + carried]
    while True:
        after = _marks(body, [*given[:fixed], *state, *rows])
        merged = [_added(np.stack(pair), (0,)) for pair in zip(state, after, strict=False)]
        if all(map(np.array_equal, merged, state)):
            return state + after[carried:]
        state = merged


def _apply(equation: Any, given: list[np.ndarray]) -> Any:
    name = equation.primitive.name
    params = equation.params
    first = given[0]
    result = equation.outvars[0].aval
    if name in _LINEAR and jnp.issubdtype(result.dtype, jnp.floating):
        return _added(np.stack(np.broadcast_arrays(*given)), (0,))
    if name == "mul" or (name == "div" and (given[1] == _CONSTANT).all()):
        return _multiplied(*given)
    if (
        name in ENTRY_BY_ENTRY
        and np.broadcast_shapes(*(marks.shape for marks in given)) == result.shape
    ):
        return _bent(_added(np.stack(np.broadcast_arrays(*given)), (0,)))
    if name == "reduce_sum":
        return _added(first, tuple(params["axes"]))
    if name in ("argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or"):
        return _bent(_added(first, tuple(params["axes"])))
    if name == "dot_general":
        return _contracted(given, *params["dimension_numbers"])
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        in_order = first.transpose(np.argsort(params["broadcast_dimensions"]).astype(int))
        return in_order.reshape([sizes.get(axis, 1) for axis in range(result.ndim)])
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(result.shape)
    if name == "slice":
        strides = params["strides"] or [1] * first.ndim
        return first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "transpose":
        return first.transpose(params["permutation"])
    if name == "concatenate":
        return np.concatenate(given, params["dimension"])
    if name == "stack":
        return np.stack(given, params["axis"])
    if name == "rev":
        return np.flip(first, params["dimensions"])
    # Whatever else reads only one good depends only on that one.
    return _bent(_added(np.concatenate([marks.ravel() for marks in given]), (0,)))


def _added(marks: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    good = marks.max(axes, keepdims=True, initial=_CONSTANT)
    alone = ((marks == good) | (marks == _CONSTANT)).all(axes)
    return np.where((marks == _MIXED).any(axes), _MIXED, np.where(alone, good.squeeze(axes), _SUM))


def _bent(marks: np.ndarray) -> np.ndarray:
    return np.where(marks == _SUM, _MIXED, marks)


def _multiplied(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    both = np.where((a == b) & (a >= 0), a, _MIXED)
    return np.where(a == _CONSTANT, b, np.where(b == _CONSTANT, a, both))


def _contracted(given: list[np.ndarray], summed: Any, batch: Any) -> Any:
    """Follow a product with a vector, which is the only one that separable costs need."""
    if batch[0] or len(summed[0]) != 1 or min(marks.ndim for marks in given) != 1:
        return _MIXED
    a, b = (np.moveaxis(marks, axis, -1) for marks, (axis,) in zip(given, summed, strict=True))
    return _added(_multiplied(a, b), (-1,))
