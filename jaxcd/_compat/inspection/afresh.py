"""Making JAX read a user's globals again.

JAX remembers the trace of each function that it is given as a branch or as the body of a loop, so
one that is defined at module level keeps the globals that it first read. A new value in a user
context makes those caches miss. It does so for `jax.numpy` too, which makes tracing about five
times as slow, so a function is traced that way only once it is known to have a branch or a loop.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxcd._compat.programs import Program, primitives, traced

P = ParamSpec("P")
T = TypeVar("T")
_REMEMBERED = frozenset("checkpoint cond remat remat2 scan while".split())
_context = jax.make_user_context()


def afresh(function: Callable[P, T]) -> Callable[P, T]:
    """Return the function, with none of JAX's earlier traces in use while it runs."""

    @functools.wraps(function)
    def uncached(*args: P.args, **kwargs: P.kwargs) -> T:
        with _context(object()):
            return function(*args, **kwargs)

    return uncached


def traced_as_written(function: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """Return the program of a user's function as it is now, and the arrays that it reads."""
    program, read = traced(function, *args)
    if any(equation.primitive.name in _REMEMBERED for equation in primitives(program.jaxpr)):
        return traced(afresh(function), *args)
    return program, read
