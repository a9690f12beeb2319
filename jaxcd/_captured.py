"""A user's function as data: what it computes is static, and the arrays that it reads are leaves.

So a function that is written again compiles nothing new, one whose globals have changed is not
mistaken for its former self, and `grad` and `vmap` reach the values that it closes over.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcd._arrays import PyTree, is_key, precisely, static, struct
from jaxcd._xla.programs import Program, inner_programs, opened, traced

# What JAX raises for code that is written with NumPy, `math` or Python's `if`.
NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
USE_JAX = (
    "Write it with jax.numpy instead of numpy or math, and with jnp.where instead of if, min "
    "and max."
)


class _Code:
    """A program that equals any other with the same operations."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._key = (_describe(program.jaxpr), program.outputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key == other._key


@struct
class Captured:
    """Call it as the function was called, with arguments of the same shapes."""

    closure: list[Any]
    code: _Code = static()

    def __call__(self, *args: PyTree) -> Any:
        return self.code.program(self.closure, *args)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        jaxpr, outputs = self.code.program
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.outvars]
        return jax.tree.unflatten(outputs, shapes)


def capture(function: Callable[..., Any], *shapes: PyTree) -> Captured:
    program, closure = traced(precisely(function), *shapes)
    # NumPy arrays are copied, because the user may change them in place later.
    arrays = [a if isinstance(a, jax.Array) else jax.device_put(np.array(a)) for a in closure]
    return Captured(arrays, _Code(program))


def _describe(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, _digest(variable.val)
        return variable.aval, numbers.setdefault(variable, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (e.primitive, tuple(map(name, [*e.invars, *e.outvars])), _describe_params(e))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _describe_params(equation: Any) -> Hashable:
    has_rules = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))

    def describe(value: Any) -> Hashable:
        if inner := inner_programs(value):
            constants = [_digest(c) for program in inner for c in getattr(program, "consts", ())]
            return *(_describe(opened(program)) for program in inner), *constants
        if has_rules and not isinstance(value, int):
            # A derivative rule is wrapped anew in each trace, so it goes by where it is written.
            return getattr(getattr(value, "debug_info", None), "func_src_info", None)
        return value if isinstance(value, Hashable) else id(value)

    return tuple((name, describe(value)) for name, value in sorted(equation.params.items()))


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).digest()
