"""A user's function as data: what it computes is static, and the arrays that it reads are leaves.

So a function that is written again compiles nothing new, one whose globals have changed is not
mistaken for its former self, and `grad` and `vmap` reach the values that it closes over.
"""

import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.control import mesh_axes_of
from jaxcd._compat.internals import is_literal, opened, source_of
from jaxcd._compat.programs import Program, inner_programs, primitives, traced
from jaxcd._compat.settings import with_highest_precision
from jaxcd._trees import PyTree, is_key, is_tracer, static, struct

# What JAX raises for code that is written with NumPy, `math` or Python's `if`.
NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
_LIBRARY_RULE = re.compile(r"[/\\](jax[/\\]_src[/\\]|jaxcd[/\\]costs\.py)")
USE_JAX = (
    "Write it with jax.numpy instead of numpy or math, and with jnp.where instead of if, min "
    "and max."
)


class _Code:
    """A program that equals any other with the same operations."""

    def __init__(self, function: Callable[..., Any], args: PyTree) -> None:
        self.function, self.takes = function, _kinds(args)
        self.program, read = traced(with_highest_precision(function), *args)
        # NumPy arrays are copied, because the user may change them in place later.
        read = [a if isinstance(a, jax.Array) else np.array(a) for a in read]
        # Whole numbers are part of the code, so that `grad` can still take the leaves as a whole.
        self.fixed = {k: array for k, array in enumerate(read) if not _is_leaf(array)}
        self.read = [array for array in read if _is_leaf(array)]
        digests = tuple((k, digest(array)) for k, array in self.fixed.items())
        self.rules = _describe_own_rules(self.program, read, args)
        self._key = (
            _describe(self.program.jaxpr),
            self.program.outputs,
            self.takes,
            digests,
            self.rules,
        )
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._hash == other._hash and self._key == other._key


@struct
class Captured:
    closure: list[Any]
    code: _Code = static()

    def __call__(self, *args: PyTree) -> Any:
        code, closure = self.code, self.everything_read
        if _kinds(args) == code.takes:
            return code.program(closure, *args)
        # A program holds for one kind of argument. For another, trace the function again, and
        # hand it the arrays that it read before.
        program, read = traced(with_highest_precision(code.function), *args)
        if [a.shape for a in read] != [a.shape for a in closure]:
            return program(read, *args)
        return program(
            [old.astype(new.dtype) for old, new in zip(closure, read, strict=True)], *args
        )

    @property
    def everything_read(self) -> list[Any]:
        """The closure, with the whole numbers that are part of the code in their places."""
        fixed, leaves = self.code.fixed, iter(self.closure)
        count = len(self.closure) + len(fixed)
        return [fixed[k] if k in fixed else next(leaves) for k in range(count)]

    @property
    def jaxpr(self) -> Any:
        return self.code.program.jaxpr

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self.code.program.result

    def takes(self, *args: PyTree) -> bool:
        return _kinds(args) == self.code.takes


def capture(function: Callable[..., Any], *shapes: PyTree) -> Captured:
    code = _Code(function, shapes)
    closure, code.read = code.read, []  # code outlives a trace, so it must hold no tracer
    return Captured([a if isinstance(a, jax.Array) else jax.device_put(a) for a in closure], code)


def _is_leaf(array: Any) -> bool:
    return is_tracer(array) or jnp.issubdtype(array.dtype, jnp.floating)


def _kinds(args: PyTree) -> Hashable:
    """Inside a `shard_map` that checks them, a value's mesh axes are part of its type."""
    leaves, structure = jax.tree.flatten(args)

    def kind(leaf: Any) -> Hashable:
        axes = mesh_axes_of(leaf) if is_tracer(leaf) else frozenset()
        return jnp.shape(leaf), getattr(leaf, "dtype", None), axes

    return structure, tuple(map(kind, leaves))


def _describe_own_rules(program: Program, closure: list[Any], args: PyTree) -> Hashable:
    """A user's derivative rule may read values too. Tracing it now also fixes what it has read."""
    places = [
        source_of(value)
        for equation in primitives(program.jaxpr)
        if equation.primitive.name == "custom_jvp_call"
        for value in equation.params.values()
    ]
    if all(not place or _LIBRARY_RULE.search(place) for place in places) or is_key(
        jax.tree.leaves(args)[0]
    ):
        return None

    def derivative(first: PyTree, *others: PyTree) -> Any:
        return jax.jvp(lambda first: program(closure, first, *others), (first,), (first,))[1]

    jvp, read = traced(derivative, *args)
    own = [array for array in read if not any(array is known for known in closure)]
    return _describe(jvp.jaxpr), tuple(map(digest, own))


def _describe(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if is_literal(variable):
            return variable.aval, digest(variable.val)
        return variable.aval, numbers.setdefault(variable, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (e.primitive, tuple(map(name, [*e.invars, *e.outvars])), describe_params(e))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def describe_params(equation: Any) -> Hashable:
    has_rules = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))

    def describe(value: Any) -> Hashable:
        if inner := inner_programs(value):
            constants = [digest(c) for program in inner for c in getattr(program, "consts", ())]
            return *(_describe(opened(program)) for program in inner), *constants
        if has_rules and not isinstance(value, int):
            # A derivative rule is wrapped anew in each trace, so it goes by where it is written.
            return source_of(value)
        return value if isinstance(value, Hashable) else id(value)

    return tuple((name, describe(value)) for name, value in sorted(equation.params.items()))


def digest(value: Any) -> Hashable:
    if is_tracer(value):
        return id(value)
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).digest()
