"""Loops that index cheaply, and loops that reverse mode can pass through."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxcd._compat import control
from jaxcd._compat.derivatives import with_derivatives_of
from jaxcd._compat.programs import traced
from jaxcd._trees import select

T = TypeVar("T")


def bounded_while(going: Callable[[T], Array], body: Callable[[T], T], state: T, most: int) -> T:
    """Run a `while` loop that is known to end within `most` trips.

    Reverse mode cannot pass a `while`, so derivatives take a `scan` that skips its spare trips.
    """
    state = control.varying(state)
    (test, test_closure), (trip, trip_closure) = traced(going, state), traced(body, state)

    def with_while(test_closure: list[Array], trip_closure: list[Array], state: T) -> T:
        return control.while_loop(
            lambda state: test(test_closure, state), lambda state: trip(trip_closure, state), state
        )

    def with_scan(test_closure: list[Array], trip_closure: list[Array], state: T) -> T:
        def if_wanted(wanted: Array, state: T) -> T:
            # A spare trip may have infinite derivatives, which must not reach its inputs.
            inputs = trip_closure, state
            return select(wanted, trip(*select(wanted, inputs, lax.stop_gradient(inputs))), state)

        def maybe(state: T, _: None) -> tuple[T, None]:
            wanted = test(test_closure, state)
            state = control.cond(
                _in_any_lane(wanted), if_wanted, lambda _, state: state, wanted, state
            )
            return state, None

        return control.scan(maybe, state, length=most)[0]

    return with_derivatives_of(with_scan, with_while)(test_closure, trip_closure, state)


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Return the flag, or under `vmap` whether any lane has it.

    A `cond` on a batched flag takes both branches, and inside a derivative rule JAX cannot
    transpose it.
    """
    return flag


@_in_any_lane.def_vmap
def _over_the_lanes(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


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
