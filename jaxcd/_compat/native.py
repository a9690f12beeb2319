"""Getting XLA's CPU backend to compile a loop as one native function."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxcd._compat import control
from jaxcd._compat.barriers import opaque_zero
from jaxcd._compat.control import count_up
from jaxcd._compat.derivatives import with_derivatives_of
from jaxcd._compat.internals import experimental
from jaxcd._compat.programs import primitives, traced
from jaxcd._compat.releases import OLD_XLA

T = TypeVar("T")

# What the old releases can emit inside one function. Anything else is left to XLA's own choice.
_PLAIN = frozenset(
    """abs add add_any and atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vjp_call div
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul mulhi ne neg not or pad pow rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while
    custom_vmap_call optimization_barrier platform_index xla_metadata_value xor
    erf_inv random_bits random_fold_in random_split random_unwrap random_wrap""".split()
)
# These are emitted too while they are small; large ones go to libraries that cannot be inlined.
_SMALL_ONLY = {"dot_general": 256} | {
    f"reduce_{kind}": 2048 for kind in ("and", "max", "min", "or", "sum")
}


def native(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function that holds a loop, to be compiled as one native function where XLA can."""
    return functools.partial(_as_one_kernel, function) if OLD_XLA else function


def _as_one_kernel(function: Callable[..., T], *args: Any) -> T:
    set_xla_metadata = experimental("xla_metadata", "set_xla_metadata")
    if set_xla_metadata is None:
        return function(*args)
    program, closure = traced(lambda: function(*args))
    if not all([*map(_is_plain_array, closure), *map(_can_inline, primitives(program.jaxpr))]):
        return program(closure)

    def marked(closure: list[Array]) -> T:
        call = jax.jit(lambda inputs: _touching(inputs, jax.tree.leaves(program(inputs))))
        # XLA would copy a constant argument into the call, which leaves that argument unused.
        first, *rest = call(lax.optimization_barrier(closure))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(program.outputs, [first, *rest])

    def on_a_cpu(closure: list[Array]) -> T:
        return control.platform_dependent(
            closure, cpu=sequential_vmap(marked), default=program.__call__
        )

    # Only this very program was checked: derivatives go unmarked, and batches go in turn.
    return with_derivatives_of(program.__call__, on_a_cpu)(closure)


def _is_plain_array(value: Array) -> bool:
    dtype = jax.typeof(value).dtype
    return jnp.size(value) > 0 and dtype.name.startswith(("bool", "int", "uint", "float"))


def _can_inline(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _SMALL_ONLY:
        return all(math.prod(v.aval.shape) <= _SMALL_ONLY[name] for v in equation.invars)
    return name in _PLAIN


def _touching(inputs: list[Array], outputs: list[Array]) -> list[Array]:
    """Make the first output depend on every input: XLA aborts on an unused argument here."""
    never = opaque_zero(sum((jnp.ravel(value)[0] != 0).astype(np.uint32) for value in inputs))
    return [count_up(0, never, lambda _, value: value + value, outputs[0]), *outputs[1:]]
