"""The settings under which jaxcd's own code is traced, whatever the caller has chosen.

Strict promotion, checks on broadcasting and the transfer guard are there to check the caller's
code. jaxcd mixes types, broadcasts and moves results to the host on purpose, and its loops would
take hours without `jit`. So it sets these four aside while it works, in this thread alone.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


def with_standard_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function under these settings: whatever users call, and rules that JAX calls later."""
    return standard_settings()(function)


def members_with_standard_settings(cls: type[T]) -> type[T]:
    """Apply `with_standard_settings` to the public methods and properties of a class."""
    members: dict[str, Any] = dict(vars(cls))
    for name, member in members.items():
        if name.startswith(("_", "tree_")) and name not in ("__init__", "__getitem__", "__repr__"):
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(with_standard_settings(member.fget)))
        elif inspect.isfunction(member):
            setattr(cls, name, with_standard_settings(member))
    return cls


def with_highest_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function's products at the highest precision, unless the user has chosen one.

    Accelerators otherwise round their factors to about three digits, and no tolerance is met.
    """

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
            return function(*args, **kwargs)

    return precise


def without_a_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function apart from any `jax.set_mesh`, unless that is inside a `shard_map`.

    Each operation remembers the mesh that it was traced under, and could then not be run in the
    `shard_map` that splits a batch.
    """

    @functools.wraps(function)
    def meshless(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = jax.sharding.get_abstract_mesh()
        with jax.sharding.use_abstract_mesh(mesh if mesh.manual_axes else AbstractMesh((), ())):
            return function(*args, **kwargs)

    return meshless
