"""Giving a function other derivatives than those of its own operations."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxcd._compat.programs import traced
from jaxcd._compat.settings import with_standard_settings
from jaxcd._trees import is_tracer

T = TypeVar("T")


def with_derivatives_of(twin: Callable[..., T], function: Callable[..., T]) -> Callable[..., T]:
    """Return `function`, replaced under differentiation by a twin that computes the same thing.

    Neither may close over a tracer. Under `vmap` both must return their batches along the same
    axes, because a staged program keeps those of `function`: see `with_batch_first`.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))
    wrapped.defjvp(functools.partial(jvp_of_varied, twin), symbolic_zeros=True)
    return wrapped


def with_batch_first(function: Callable[..., T]) -> Callable[..., T]:
    """Return `function`, with the batch of any `vmap` along the first axis of every result."""
    return lambda *args: _batch_first(function(*args), jax.tree.leaves(args))


@jax.custom_jvp
def _batch_first(results: T, inputs: list[Array]) -> T:
    identity = custom_vmap(lambda results, _: results)

    @identity.def_vmap
    def rule(size: int, batched: Any, results: T, inputs: list[Array]) -> Any:
        def with_batch(leaf: Array, has_one: bool) -> Array:
            return leaf if has_one else lax.broadcast(leaf, (size,))

        results = _batch_first(jax.tree.map(with_batch, results, batched[0]), inputs)
        return results, jax.tree.map(lambda _: True, results)

    return identity(results, inputs)


_batch_first.defjvp(
    lambda primals, tangents: (_batch_first(*primals), tangents[0]), symbolic_zeros=True
)


def with_partial_derivative(function: Callable[..., T]) -> Callable[..., T]:
    """Return `function`, whose derivative is the partial one in its first argument.

    That derivative can be differentiated again in all the arguments.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    def rule(primals: Any, tangents: Any) -> Any:
        _, change = jvp_of_varied(lambda a: function(a, *primals[1:]), primals[:1], tangents[:1])
        return wrapped(*primals), change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@with_standard_settings
def jvp_of_varied(function: Callable[..., T], primals: Any, tangents: Any) -> Any:
    """What is held fixed must stay out of the derivative, where 0 · ∞ would make it NaN."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    varied = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_varied(*values: Array) -> T:
        given = dict(zip(varied, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [given.get(*each) for each in enumerate(leaves)])
        )

    return jax.jvp(of_varied, [leaves[k] for k in varied], [changes[k] for k in varied])


def differentiated_as(twin: Callable[..., T], function: Callable[..., T], *args: Any) -> T:
    """Return `function(*args)` with the derivatives of `twin(*args)`.

    Both may close over tracers.
    """

    def paired(twin: Callable[..., T], function: Callable[..., T]) -> Callable[..., T]:
        return with_derivatives_of(with_batch_first(twin), with_batch_first(function))

    program, closure = traced(function, *args)
    if not any(is_tracer(value) for value in closure):
        # The twin is then traced only if a derivative is asked for.
        return paired(twin, lambda *args: program(closure, *args))(*args)
    twin_program, twin_closure = traced(twin, *args)
    return paired(
        lambda _, closure, *args: twin_program(closure, *args),
        lambda closure, _, *args: program(closure, *args),
    )(closure, twin_closure, jax.tree.leaves(args))


def refusing_derivatives(inputs: T, reason: str) -> T:
    """Return the same inputs, with a clear error in place of a meaningless derivative."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(reason)

    identity = jax.custom_jvp(lambda inputs: inputs)
    identity.defjvp(refuse)
    return identity(inputs)


def warn_if_differentiated(inputs: Any, message: str) -> None:
    """Warn if a derivative is ever taken in these arrays, now or from the program being traced."""

    def rule(primals: Any, tangents: Any) -> Any:
        warnings.warn(message, stacklevel=2)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda inputs: inputs)
    identity.defjvp(rule)
    identity(inputs)
