"""JAX's loops and branches, made to work inside `shard_map`.

There each value's type says along which mesh axes it varies, and a loop's state must keep its
type. A counter that starts at a constant does not. So in a `shard_map` every state and every
branch's result is marked as varying along all axes, and the drivers undo that in their results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._trees import u32

T = TypeVar("T")


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    return lax.while_loop(going, _to_varying(body), varying(state))


def scan(
    body: Callable[[T, Any], Any], state: T, steps: Any = None, **options: Any
) -> tuple[T, Any]:
    return lax.scan(_to_varying(body), varying(state), steps, **options)


def cond(condition: ArrayLike, yes: Callable[..., T], no: Callable[..., T], *args: Any) -> T:
    return lax.cond(condition, _to_varying(yes), _to_varying(no), *varying(args))


def switch(number: ArrayLike, branches: Sequence[Callable[[], T]]) -> T:
    return lax.switch(number, list(map(_to_varying, branches)))


def platform_dependent(*args: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    return lax.platform_dependent(*args, cpu=_to_varying(cpu), default=_to_varying(default))


def varying(tree: T) -> T:
    """Return the same values, typed as varying along every axis of the enclosing `shard_map`s."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Array) -> Array:
        missing = tuple(axis for axis in axes if axis not in mesh_axes_of(leaf))
        if not missing or jax.typeof(leaf).dtype == jax.dtypes.float0:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, tree) if axes else tree


def varying_only_as(inputs: Any, results: T) -> T:
    """Return results that no longer claim to vary along the axes along which no input does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return results
    real = frozenset().union(*map(mesh_axes_of, jax.tree.leaves(inputs)))

    def unmark(leaf: Array) -> Array:
        for axis in mesh_axes_of(leaf) - real:
            first = jnp.where(lax.axis_index(axis) == 0, leaf, jnp.zeros_like(leaf))
            leaf = lax.psum(first, axis).astype(leaf.dtype)
        return leaf

    return jax.tree.map(unmark, results)


def _to_varying(function: Callable[..., T]) -> Callable[..., T]:
    """The result is always a new object, since JAX would keep its trace of one that it has seen."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return functools.partial(function)
    return lambda *args: varying(function(*args))


def mesh_axes_of(leaf: ArrayLike) -> frozenset[Any]:
    kind: Any = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def count_up(start: ArrayLike, stop: ArrayLike, body: Callable[[Array, T], T], state: T) -> T:
    """Loop with an unsigned counter, which spares indexing its wrap-around code."""
    return lax.while_loop(
        lambda carry: carry[0] < stop,
        lambda carry: varying((carry[0] + u32(1), body(*carry))),
        varying((jnp.asarray(start, u32), state)),
    )[1]
