"""Loops that index cheaply, and loops that reverse mode can pass through."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxcd._compat import control
from jaxcd._compat.derivatives import with_derivatives_of
from jaxcd._compat.programs import traced

T = TypeVar("T")


def bounded_while(going: Callable[[T], Array], body: Callable[[T], T], state: T, most: int) -> T:
    """Run a `while` loop that is known to end within `most` trips.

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


def unrolled_on_accelerators(body: Callable[[T, Any], T], state: T, steps: Any, unroll: int) -> T:
    """Run a `scan` over the leading axis of `steps`. A CPU gains nothing from unrolling it."""
    if unroll == 1:
        return control.scan(lambda state, step: (body(state, step), None), state, steps)[0]
    first = jax.tree.map(lambda leaf: leaf[0], steps)
    state = control.varying(state)
    program, closure = traced(body, state, first)

    def scan(unroll: int) -> T:
        def trip(state: T, step: Any) -> tuple[T, None]:
            return program(closure, state, step), None

        return control.scan(trip, state, steps, unroll=unroll)[0]

    return control.platform_dependent(cpu=lambda: scan(1), default=lambda: scan(unroll))


def element_by_element(function: Callable[..., T], *args: Any) -> T:
    """Call a function so that `vmap` runs it once an element instead of in lanes.

    A batched loop copies its whole state on each trip and evaluates every branch.
    """
    program, closure = traced(lambda: function(*args))
    return sequential_vmap(program.__call__)(closure)
