"""Cheaper derivatives for library functions that costs often use.

JAX differentiates `logaddexp`, and so `softplus` and `log_sigmoid`, through its value: two
exponentials and a logarithm, where the logistic function takes one exponential.
"""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcd._xla.programs import apply_equation, evaluate, opened, traced

_LOGADDEXP = re.compile(r"\w*logaddexp(_jvp)? at .*[/\\]jax[/\\]_src[/\\]")


@jax.custom_jvp
def _logaddexp(a: Array, b: Array) -> Array:
    return jnp.logaddexp(a, b)


@functools.partial(_logaddexp.defjvp, symbolic_zeros=True)
def _by_the_logistic_function(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), value = primals, _logaddexp(*primals)
    changes = [
        tangent * jax.nn.sigmoid(lead)
        for tangent, lead in zip(tangents, (a - b, b - a), strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return value, jnp.broadcast_to(sum(changes[1:], changes[0]), value.shape)


def with_cheaper_derivatives(function: Callable[..., Any], *args: Any) -> Any:
    program, closure = traced(function, *args)
    results = evaluate(program.jaxpr, [*closure, *jax.tree.leaves(args)], _replaced)
    return jax.tree.unflatten(program.outputs, results)


@functools.lru_cache(maxsize=256)
def has_dear_derivatives(jaxpr: Any) -> bool:
    return any(_is_logaddexp(equation) or _calls_it(equation) for equation in jaxpr.eqns)


def _is_logaddexp(equation: Any) -> bool:
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 2:
        return False
    place = opened(equation.params["call_jaxpr"]).debug_info.func_src_info
    return bool(_LOGADDEXP.match(place or "")) and equation.outvars[0].aval.dtype.kind == "f"


def _calls_it(equation: Any) -> bool:
    called = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return called is not None and has_dear_derivatives(opened(called))


def _replaced(equation: Any, inputs: list[Any]) -> list[Any]:
    if _is_logaddexp(equation):
        return [_logaddexp(*(jnp.asarray(a, equation.outvars[0].aval.dtype) for a in inputs))]
    if _calls_it(equation):
        called = equation.params["jaxpr"]
        return evaluate(opened(called), [*called.consts, *inputs], _replaced)
    return apply_equation(equation, inputs)
