"""Reading traced programs, and calling them again with their closures as arguments."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core

from jaxcd._compat.internals import apply_equation, eval_jaxpr, is_literal, opened

T = TypeVar("T")
_CACHE_SIZE = 64  # enough for a notebook's worth of problems; each entry may hold a program


def by_shapes(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function that depends on its pytree arguments as `jit` does: not on their values."""
    cache: dict[Any, T] = {}

    @functools.wraps(function)
    def cached(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        types = tuple(map(jax.typeof, leaves))
        key = (structure, types, jax.config.jax_enable_x64)
        result = cache.pop(key) if key in cache else function(*args)
        cache[key] = result
        if len(cache) > _CACHE_SIZE:
            cache.pop(next(iter(cache)), None)
        return result

    return cached


def inner_programs(value: Any) -> list[Any]:
    """Return the jaxprs that a parameter of an equation holds."""
    return [v for v in (value if isinstance(value, tuple) else (value,)) if hasattr(v, "eqns")]


def primitives(jaxpr: Any) -> Iterator[Any]:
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
    """Trace a function now. Returns its program, and the arrays that it closed over."""
    # JAX caches traces by function, so a new lambda is what makes it read its globals again.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return Program(opened(closed), jax.tree.structure(shapes)), list(closed.consts)
