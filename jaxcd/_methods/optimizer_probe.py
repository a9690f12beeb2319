"""Finding out what an optax optimizer does, by trying it on two numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._compat.caches import by_shapes
from jaxcd._compat.internals import outside_transformations
from jaxcd._compat.programs import traced
from jaxcd._trees import is_traced

# A schedule may hide its weight decay at first, so the optimizer is tried at these step counts.
_COUNTS = (0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10**4, 10**5, 10**6)
_FAR = 1000.0  # from the origin, where even a small decay shows


class Behaviour(NamedTuple):
    searches: bool  # it evaluates the objective itself
    decays: bool  # it pulls x towards 0


@by_shapes
def behaviour_of(method: Any) -> Behaviour:
    """Probe the `optimizer` of a method."""
    import optax

    optimizer = method.optimizer
    update = optax.with_extra_args_support(optimizer).update
    calls = list[None]()

    def move(x: Array, count: Array, slope: Array) -> Array:
        """Return the update at x, on a parabola that has this slope there."""

        def parabola(y: Array) -> Array:
            calls.append(None)
            return (slope * (y - x) + (y - x) ** 2 / 2).sum()

        def at_count(path: Any, leaf: Any) -> Any:
            is_count = getattr(path[-1], "name", None) == "count" and not calls
            return count.astype(leaf.dtype) if is_count else leaf

        state = jax.tree.map_with_path(at_count, optimizer.init(x))
        gradient = slope + 0 * x
        return update(gradient, state, x, value=0 * x[0], grad=gradient, value_fn=parabola)[0]

    def pull(count: Array) -> Array:
        # With no gradient, only decay moves x. A line search would undo that, so it is given a
        # slope, and must then take the same step wherever x is.
        slope = searches * jnp.array([1.0, -2.0])
        near, far = (move(jnp.full(2, size), count, slope) for size in (1.0, _FAR))
        return (jnp.abs(near - far) > searches * 16 * _FAR * epsilon(near)).any()

    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    jax.eval_shape(move, jax.ShapeDtypeStruct((2,), number.dtype), number, number)
    searches = bool(calls)
    program, closure = traced(lambda: jax.lax.map(pull, jnp.array(_COUNTS)).any())
    if is_traced(closure):
        return Behaviour(searches, False)  # `solve` still judges the result by itself
    with outside_transformations():
        return Behaviour(searches, bool(program(closure)))
