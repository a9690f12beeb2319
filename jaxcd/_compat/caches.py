"""Caches of programs that stay small, and that keep none of a user's tracers alive.

`jax.jit` keeps thousands of programs for each function, at about 10 MB each, for as long as the
function lives. So each kind of argument gets a function of its own here, and only the recent ones
are kept. When one is dropped, JAX frees its programs.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcd._compat.inspection.stamps import reads_tracer
from jaxcd._compat.internals import trace_settings, under_transformation
from jaxcd._compat.programs import OnLeaves

T = TypeVar("T")
P = ParamSpec("P")
MOST_KEPT = 32  # for each function: a notebook's worth of problems


class Recent:
    """The results for the most recently used keys."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T], arguments: Any = None) -> T:
        """A result is not kept if its `arguments` close over a tracer."""
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is not None:  # The first key is kept, so that the newer one can be freed.
                self._entries[entry[0]] = entry
                return entry[1]
        result = make()
        if not (under_transformation() and reads_tracer(arguments)):
            with self._lock:
                self._entries[key] = key, result
                while len(self._entries) > MOST_KEPT:
                    del self._entries[next(iter(self._entries))]
        return result


def by_shapes(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function that depends on its pytree arguments as `jit` does: not on their values.

    Keyword arguments are passed on, but do not tell one call from another.
    """
    recent = Recent()

    @functools.wraps(function)
    def cached(*args: Any, **others: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(jax.typeof, leaves)), trace_settings()
        return recent.get(key, functools.partial(function, *args, **others), args)

    return cached


def jitted(
    function: Callable[P, T],
    *,
    inline: bool = False,
    options: Callable[..., dict[str, Any] | None] | None = None,
) -> Callable[P, T]:
    """Apply `jax.jit`, with keyword arguments as the static ones.

    `options` takes the positional arguments, and returns XLA's options for their program.
    """
    recent = Recent()

    def make(structure: PyTreeDef, static: dict[str, Any]) -> Callable[..., T]:
        flat = OnLeaves(functools.partial(function, **static), structure, function.__name__)

        @functools.cache
        def program(chosen: tuple[Any, ...]) -> Any:  # All options share one trace of `flat`.
            return jax.jit(flat, inline=inline, compiler_options=dict(chosen) or None)

        return lambda chosen, *leaves: flat.tree_of(program(chosen)(*leaves))

    @functools.wraps(function)
    def call(*args: P.args, **static: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        chosen = tuple(((options and options(*args)) or {}).items())
        kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        key = structure, kinds, tuple(static.items())
        return recent.get(key, lambda: make(structure, static), args)(chosen, *leaves)

    return call
