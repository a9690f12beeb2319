"""Reading traced programs, and calling them again with their closures as arguments."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core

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


def under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`, even if no argument shows it."""
    state = getattr(jax.extend.core, "get_opaque_trace_state", None)
    state = state or getattr(jax.core, "get_opaque_trace_state", None)
    if state is None or not hasattr(jax.core, "eval_context"):
        return isinstance(jax.numpy.zeros(()), jax.core.Tracer)  # this sees only `jit`
    now = state()
    with jax.core.eval_context():
        return now != state()


def inner_programs(value: Any) -> list[Any]:
    """The jaxprs that a parameter of an equation holds."""
    return [v for v in (value if isinstance(value, tuple) else (value,)) if hasattr(v, "eqns")]


def primitives(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, with those of its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for inner in inner_programs(value):
                yield from primitives(inner)


def opened(jaxpr: Any) -> Any:
    """The jaxpr without its constants. JAX 0.12 merged the two kinds of jaxpr into one."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def apply_equation(equation: Any, inputs: list[Any]) -> list[Any]:
    bound = equation.primitive.get_bind_params(equation.params)
    # Older releases return the functions that a call takes apart from its parameters.
    functions, bound = bound if isinstance(bound, tuple) else ([], bound)
    results = equation.primitive.bind(*functions, *inputs, **bound)
    return list(results) if equation.primitive.multiple_results else [results]


def evaluate(
    jaxpr: Any, inputs: list[Any], apply: Callable[..., Any] = apply_equation
) -> list[Any]:
    """The results for these constants and arguments, with each equation done by `apply`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, jax.extend.core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


class Program(NamedTuple):
    """A traced function that closes over nothing."""

    jaxpr: Any
    outputs: Any  # the tree structure of the result

    def __call__(self, closure: list[Any], *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, closure, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.outputs, leaves)


def traced(function: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """Trace a function now. Returns its program, and the arrays that it closed over."""
    # JAX caches traces by function, so a new lambda is what makes it read its globals again.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return Program(opened(closed), jax.tree.structure(shapes)), list(closed.consts)
