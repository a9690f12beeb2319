"""Loops that index cheaply, and loops that reverse mode can pass through."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcd._xla import control
from jaxcd._xla.conventions import conventional
from jaxcd._xla.programs import traced

T = TypeVar("T")
u32 = np.uint32


def count_up(
    start: Any, stop: Any, body: Callable[[Array, T], T], state: T, most: int = 2**32 - 1
) -> T:
    """`lax.fori_loop` with an unsigned counter, which spares indexing its wrap-around code.

    A known bound `most` on stop spares the range checks too.
    """
    return control.while_loop(
        lambda carry: carry[0] < jnp.minimum(stop, u32(most)),
        lambda carry: (carry[0] + u32(1), body(*carry)),
        (jnp.asarray(start, u32), state),
    )[1]


def bounded_while(going: Callable[[T], Array], body: Callable[[T], T], state: T, most: int) -> T:
    """`lax.while_loop` for a loop that ends within `most` trips.

    Reverse mode cannot pass a `while`, so derivatives take a `scan` that skips its spare trips.
    """
    state = control.varying(state)
    (test, test_closure), (trip, trip_closure) = traced(going, state), traced(body, state)

    def with_while(test_closure: Any, trip_closure: Any, state: T) -> T:
        return control.while_loop(
            lambda state: test(test_closure, state), lambda state: trip(trip_closure, state), state
        )

    def with_scan(test_closure: Any, trip_closure: Any, state: T) -> T:
        def maybe(state: T, _: None) -> tuple[T, None]:
            wanted = test(test_closure, state)
            return control.cond(wanted, lambda: trip(trip_closure, state), lambda: state), None

        return control.scan(maybe, state, length=most)[0]

    return with_derivatives_of(with_scan, with_while)(test_closure, trip_closure, state)


def with_derivatives_of(twin: Callable[..., T], function: Callable[..., T]) -> Callable[..., T]:
    """`function`, replaced under differentiation by a twin that computes the same thing.

    Neither may close over a tracer.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))
    wrapped.defjvp(functools.partial(_jvp_of_varied, twin), symbolic_zeros=True)
    return wrapped


def with_partial_derivative(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivative is the partial one in its first argument.

    That derivative can be differentiated again in all the arguments.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    def rule(primals: Any, tangents: Any) -> Any:
        _, change = _jvp_of_varied(lambda a: function(a, *primals[1:]), primals[:1], tangents[:1])
        return wrapped(*primals), change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@conventional
def _jvp_of_varied(function: Callable[..., T], primals: Any, tangents: Any) -> Any:
    """What is held fixed must stay out of the derivative, where 0 · ∞ would make it NaN."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    varied = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_varied(*values: Array) -> T:
        given = dict(zip(varied, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [given.get(*each) for each in enumerate(leaves)])
        )

    return jax.jvp(of_varied, [leaves[k] for k in varied], [changes[k] for k in varied])


def differentiated_as(twin: Callable[..., T], function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` with the derivatives of `twin(*args)`. Both may close over tracers."""
    program, closure = traced(function, *args)
    if not any(isinstance(value, jax.core.Tracer) for value in closure):
        # The twin is then traced only if a derivative is asked for.
        return with_derivatives_of(twin, lambda *args: program(closure, *args))(*args)
    twin_program, twin_closure = traced(twin, *args)
    return with_derivatives_of(
        lambda _, closure, *args: twin_program(closure, *args),
        lambda closure, _, *args: program(closure, *args),
    )(closure, twin_closure, *args)


def unrolled_on_accelerators(body: Callable[[T, Any], T], state: T, steps: Any, unroll: int) -> T:
    """A `scan` over the leading axis of `steps`. A CPU gains nothing from unrolling it."""
    first = jax.tree.map(lambda leaf: leaf[0], steps)
    state = control.varying(state)
    program, closure = traced(body, state, first)

    def scan(unroll: int) -> T:
        def trip(state: T, step: Any) -> tuple[T, None]:
            return program(closure, state, step), None

        return control.scan(trip, state, steps, unroll=unroll)[0]

    return control.platform_dependent(cpu=lambda: scan(1), default=lambda: scan(unroll))
