"""Telling whether two programs compute the same thing, with the same derivatives.

A derivative rule is a Python function that JAX calls later, and it may read values of its own. So
each rule is traced here, and what it does and reads is part of the fingerprint. Whatever cannot be
described gets a mark that equals no other.

This is what a user's function *is*: for compiled programs, for copies, and for a study's identity.
"""

import enum
import hashlib
import weakref
import zlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from jaxcd._compat.internals import apply_equation, is_literal, is_primitive, opened
from jaxcd._compat.programs import inner_programs, traced
from jaxcd._trees import is_key, is_tracer

_ORDERS = 3  # Second derivatives of `solve` need the third derivative of a cost, and nothing more.
_known: weakref.WeakKeyDictionary[Any, dict[int, "Fingerprint"]] = weakref.WeakKeyDictionary()


class Fingerprint(NamedTuple):
    key: Hashable
    # Whether a call or a rule within holds arrays, or has no forward derivative.
    is_opaque: bool = False


class Digest(NamedTuple):
    exact: bytes
    single: int  # of the numbers in float32, whose further digits may differ between machines


def fingerprint_of(jaxpr: Jaxpr, orders: int = _ORDERS) -> Fingerprint:
    """Describe a program up to this many derivatives. The values of its constants are left out."""
    known = _known.setdefault(jaxpr, {})
    if orders not in known:
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> Hashable:
            if is_literal(variable):
                return variable.aval, digest(variable.val)
            return variable.aval, numbers.setdefault(variable, len(numbers))

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        flow = tuple(tuple(map(name, [*e.invars, *e.outvars])) for e in jaxpr.eqns)
        key, is_opaque = _joined([fingerprint_of_operation(e, orders) for e in jaxpr.eqns])
        known[orders] = Fingerprint((inputs, flow, key, tuple(map(name, jaxpr.outvars))), is_opaque)
    return known[orders]


def fingerprint_of_operation(equation: JaxprEqn, orders: int = _ORDERS) -> Fingerprint:
    """Describe what an equation does, whatever it is applied to."""
    parts = [Fingerprint(equation.primitive)]
    rule = has_rule(equation)
    for name, value in sorted(equation.params.items()):
        if inner := inner_programs(value):
            parts += [_with_constants(opened(p), getattr(p, "consts", ()), orders) for p in inner]
        elif not rule:
            parts.append(Fingerprint((name, value if isinstance(value, Hashable) else object())))
    return _joined([*parts, _of_rule(equation, orders)] if rule and orders else parts)


def has_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def digest(value: Any) -> Hashable:
    if is_tracer(value):
        return object()
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    array = single = np.asarray(value)
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            single = array.astype(np.float32)
    return Digest(_hashed(array.tobytes()), zlib.crc32(single.tobytes()))


def summary(key: Hashable, exact: bool) -> bytes:
    """Return a hash of the operations, their wiring and their numbers, the same in any process.

    It leaves out what only has an identity, such as a callback, and the names of functions.
    """

    def words(part: Any) -> Iterator[Any]:
        if isinstance(part, Digest):
            yield part.exact if exact else part.single
        elif isinstance(part, tuple):
            if not (part and isinstance(part[0], str) and part[0] == "name"):
                yield from (word for each in part for word in words(each))
        elif isinstance(part, int | float | str | slice | enum.Enum | np.generic | np.dtype):
            yield part
        elif is_primitive(part):
            yield part.name
        elif hasattr(part, "shape") and hasattr(part, "dtype"):
            yield part.shape, part.dtype

    return _hashed(" ".join(map(str, words(key))).encode())


def checksum(key: Hashable) -> int:
    """Return 32 bits of the summary, for a file or a pickle to hold."""
    return int.from_bytes(summary(key, exact=False)[:4])


def _hashed(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def _of_rule(equation: Any, orders: int) -> Fingerprint:
    def derivative(*inputs: Any) -> Any:
        return jax.jvp(
            lambda *args: apply_equation(equation, list(args)), inputs, tuple(map(_tangent, inputs))
        )

    if equation.primitive.name.startswith("custom_vjp"):
        return Fingerprint(object(), is_opaque=True)
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    try:
        program, read = traced(derivative, *shapes)
    except Exception:  # The user's rule may raise anything, and may never be needed.
        return Fingerprint(object())
    return _with_constants(program.jaxpr, read, orders - 1)


def _tangent(value: Any) -> Any:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _with_constants(jaxpr: Jaxpr, constants: Any, orders: int) -> Fingerprint:
    key, is_opaque = fingerprint_of(jaxpr, orders)
    return Fingerprint((key, *map(digest, constants)), is_opaque or bool(constants))


def _joined(parts: list[Fingerprint]) -> Fingerprint:
    return Fingerprint(tuple(part.key for part in parts), any(part.is_opaque for part in parts))
