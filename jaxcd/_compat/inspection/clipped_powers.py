"""Differentiating a power of something that has been clipped at 0, as in maximum(s - x, 0) ** 1.5.

Where the base is clipped its derivative is 0, and a derivative of the power is infinite. JAX
multiplies the two, and gets NaN for a cost that is simply flat there. So such a power is replaced,
at a base of 0, by a line with a finite slope.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxcd._compat.inspection.operations import operation_names
from jaxcd._compat.internals import apply_equation, opened
from jaxcd._compat.programs import called_program, evaluate, traced

_CLIPS = frozenset("clamp max min select_n".split())
_POWERS = frozenset(("pow", "sqrt"))
_STEEP = 0.4  # A slope that is infinite becomes this power of the largest float, as in `huge`.


@functools.lru_cache(maxsize=256)
def may_have_clipped_powers(jaxpr: Jaxpr) -> bool:
    names = set(operation_names(jaxpr))
    return bool(names & _CLIPS and names & _POWERS)


def with_guarded_powers(function: Callable[..., Array], *args: Any) -> Array:
    """Return `function(*args)`, which is one array."""
    program, closure = traced(lambda: function(*args))
    (result,) = evaluate(program.jaxpr, closure, _apply)
    return result


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        called = called_program(equation)
        return evaluate(opened(called), [*getattr(called, "consts", ()), *operands], _apply)
    if name not in _POWERS:
        return apply_equation(equation, operands)
    base, *others = operands
    exponent = lax.stop_gradient(others[0]) if others else 0.5
    # Other powers have finite first and second derivatives at 0, or no value there.
    is_guarded = (base == 0) & (exponent > 0) & (exponent < 2)
    (power,) = apply_equation(equation, [jnp.where(is_guarded, 1, base), *others])
    steep = float(jnp.finfo(power.dtype).max) ** _STEEP
    slope = jnp.where(exponent < 1, steep, exponent == 1).astype(power.dtype)
    return [jnp.where(is_guarded, slope * jnp.where(is_guarded, base, 0), power)]
