"""Loops that stay cheap under `vmap`, and loops that reverse mode can pass through."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxcd._compat import control
from jaxcd._compat.derivatives import with_derivatives_of
from jaxcd._compat.programs import traced
from jaxcd._trees import select

T = TypeVar("T")


def bounded_while(going: Callable[[T], Any], body: Callable[[T], T], state: T, most: int) -> T:
    """Run a `while` loop that is known to end within `most` trips.

    Reverse mode cannot pass a `while`, so derivatives take a `scan` that skips its spare trips.
    """
    state = control.varying(state)
    test, test_closure = traced(going, state)
    trip, trip_closure = traced(body, state)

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
                ~least_in_batch(~wanted), if_wanted, lambda _, state: state, wanted, state
            )
            return state, None

        return control.scan(maybe, state, length=most)[0]

    return with_derivatives_of(with_scan, with_while)(test_closure, trip_closure, state)


@custom_vmap
def least_in_batch(value: Array) -> Array:
    """Return a scalar as it is, or under `vmap` the least of all elements, as one number.

    A loop whose length differs by element selects among whole states on each trip. A `cond` on a
    batched flag takes both branches, and inside a derivative rule JAX cannot transpose it.
    """
    return value


@least_in_batch.def_vmap
def _over_the_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return least_in_batch(values.min()), False


def element_by_element(function: Callable[..., T], *args: Any) -> T:
    """Call a function so that `vmap` runs it once for each element, in turn.

    A batched loop copies its whole state on each trip and evaluates every branch.
    """
    program, closure = traced(lambda: function(*args))
    return sequential_vmap(program.__call__)(closure)
