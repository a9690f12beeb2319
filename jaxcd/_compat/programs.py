"""Reading traced programs, and calling them again with their closures as arguments."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jax.tree_util import PyTreeDef

from jaxcd._compat.internals import (
    apply_equation,
    eval_jaxpr,
    is_literal,
    opened,
    without_constants,
)

_CALLS = frozenset(
    "checkpoint closed_call custom_jvp_call custom_vjp_call jit pjit remat remat2".split()
)
_MARKED: Any = object()  # Unlike True, no literal is this.


def inner_programs(value: Any) -> list[Any]:
    """Return the jaxprs that a parameter of an equation holds."""
    return [v for v in (value if isinstance(value, tuple) else (value,)) if hasattr(v, "eqns")]


def called_program(equation: JaxprEqn) -> Any:
    """Return the jaxpr that an equation does nothing but call, or else None."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]


def primitives(jaxpr: Jaxpr) -> Iterator[Any]:
    """Yield every equation of a jaxpr, with those of its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for inner in inner_programs(value):
                yield from primitives(inner)


def evaluate(
    jaxpr: Any, inputs: list[Any], apply: Callable[..., Any] = apply_equation
) -> list[Any]:
    """Return the results for these constants and arguments, with each equation done by `apply`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if is_literal(variable) else known[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def depending_on(program: Any, marked: Sequence[bool]) -> list[bool]:
    """Return which of a program's results may depend on its marked constants and arguments."""

    def inside(closed: Any, flags: Sequence[bool]) -> list[bool]:
        return depending_on(closed, [False] * len(opened(closed).constvars) + list(flags))

    def spread(equation: JaxprEqn, inputs: list[Any]) -> list[bool]:
        flags = [flag is _MARKED for flag in inputs]
        params = equation.params
        if (called := called_program(equation)) is not None:
            found = inside(called, flags)
        elif equation.primitive.name == "cond" and not flags[0]:
            each = (inside(branch, flags[1:]) for branch in params["branches"])
            found = list(map(any, zip(*each, strict=True)))
        elif equation.primitive.name == "while":
            tested = params["cond_nconsts"]
            fixed = tested + params["body_nconsts"]
            found = flags[fixed:]
            before = None
            while found != before:
                before = found
                (going,) = inside(params["cond_jaxpr"], flags[:tested] + before)
                after = inside(params["body_jaxpr"], flags[tested:fixed] + before)
                found = [going or old or new for old, new in zip(before, after, strict=True)]
        else:
            found = [any(flags)] * len(equation.outvars)
        return [flag and _MARKED for flag in found]

    results = evaluate(opened(program), [flag and _MARKED for flag in marked], spread)
    return [result is _MARKED for result in results]


class Program(NamedTuple):
    """A traced function that closes over nothing."""

    jaxpr: Any
    outputs: Any  # the tree structure of the result

    def __call__(self, closure: list[Any], *args: Any) -> Any:
        leaves = eval_jaxpr(self.jaxpr, closure, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.outputs, leaves)

    @property
    def result(self) -> Any:
        """The shapes and dtypes of what it returns."""
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.jaxpr.outvars]
        return jax.tree.unflatten(self.outputs, shapes)


def traced(function: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """Trace a function now. Return its program, and the arrays that it closed over."""
    leaves, structure = jax.tree.flatten(args)
    # JAX caches traces by function, so a new one is what makes it read its globals again.
    flat = OnLeaves(function, structure)
    closed = jax.make_jaxpr(flat)(*leaves)
    return Program(without_constants(closed), flat.results[0]), list(closed.consts)


def dependencies(function: Callable[[list[Any]], list[Any]], arrays: list[Any]) -> np.ndarray:
    """Return a matrix that says, for each of the arrays, which results may depend on it."""
    program, closure = traced(function, arrays)
    marks = np.eye(len(arrays), len(closure) + len(arrays), len(closure), dtype=bool)
    return np.array([depending_on(program.jaxpr, row.tolist()) for row in marks])


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """Return the shapes of a function's result, as `jax.eval_shape` does."""
    leaves, structure = jax.tree.flatten(args)
    flat = OnLeaves(function, structure)
    return flat.tree_of(jax.eval_shape(flat, *leaves))


class OnLeaves:
    """A function of pytrees as one of their leaves.

    JAX keeps the tree structures that it sees in caches of its own. The static part of a structure
    may hold a user's function, and with it arrays and tracers, so JAX is not shown it.
    """

    def __init__(
        self, function: Callable[..., Any], structure: PyTreeDef, name: str = "function"
    ) -> None:
        self._function = function
        self._structure = structure
        self.__name__ = name
        self.results: list[Any] = []  # the tree structure of the result of each trace

    def __call__(self, *leaves: Any) -> dict[int, list[Any]]:
        found, structure = jax.tree.flatten(
            self._function(*jax.tree.unflatten(self._structure, leaves))
        )
        self.results.append(structure)
        return {self.results.index(structure): found}

    def tree_of(self, result: dict[int, list[Any]]) -> Any:
        ((number, leaves),) = result.items()
        return jax.tree.unflatten(self.results[number], leaves)
