"""How far rounding may have taken a function's result from the exact one.

This is Wilkinson's running error analysis, carried out on the traced program. To first order, the
result z of an operation on operands u_k with errors e_k has the error

    Σ |∂z/∂u_k| e_k + ε |z| + the least float,

where the last term is for underflow. A product with an exact 0 is exact. So a slope that has
cancelled, saturated or underflowed to 0 has an error, and one that is truly 0 has none.

What does not depend on x, or does so only through such a product, counts as data and so as exact.
Errors are followed through calls, `scan` and `cond`. An operation that is not known here, such as a
`while` loop or a callback, is taken to be right to its last digit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxcd._compat import control
from jaxcd._compat.inspection.operations import DIFFERENTIABLE, operation_names
from jaxcd._compat.internals import apply_equation, opened, scan_counts
from jaxcd._compat.programs import called_program, evaluate, traced

_SUMS = frozenset("add add_any sub".split())
_PRODUCTS = frozenset("div mul".split())
# These only pick, arrange or add up their operands, whose own errors cover those of a sum.
_ARRANGEMENTS = frozenset(
    """abs broadcast_in_dim clamp concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather max min neg pad pvary reduce_max reduce_min reduce_sum reshape rev
    scatter-add select_n slice split squeeze stack tile transpose unstack""".split()
)
# A function's own error in units of ε, where that is more than 1. These are the largest that
# tests/compat/test_error_bounds.py finds on a CPU, in XLA or in the kernel, on any release of JAX.
_ROUNDINGS = {
    **dict.fromkeys("atan atanh cbrt log1p".split(), 2),
    **dict.fromkeys("erf erf_inv expm1 logistic tanh".split(), 3),
    "erfc": 4,
    "sinh": 5,
    "polygamma": 10,
    "digamma": 8,
    "bessel_i0e": 4,
    "bessel_i1e": 10,
    **dict.fromkeys("igamma igammac lgamma".split(), 20),
}
# Terms of about 1 cancel in these, so their errors do not vanish at their zeros.
_CANCELLING = frozenset(("digamma", "lgamma"))

# Terms may cancel inside these, so they are taken as the products and sums that they stand for.
_STEP_BY_STEP: dict[str, Callable[..., Array]] = {
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *rising: functools.reduce(lambda p, c: p * x + c, rising[::-1]) + 0 * x,
}


class _Inexact(NamedTuple):
    value: Array
    error: Array


def rounding_error(function: Callable[[Array], Array], x: Array) -> Array:
    """Return a bound on the error of each entry of the result, with that from rounding x itself.

    It is 0 where the result or the bound is not finite.
    """
    program, closure = traced(function, x)
    (result,) = evaluate(program.jaxpr, [*closure, _Inexact(x, _rounding(x) + _least(x))], _apply)
    if not isinstance(result, _Inexact):
        return jnp.zeros_like(result)
    return jnp.where(result.error < jnp.inf, result.error, 0)


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    values = [a.value if isinstance(a, _Inexact) else a for a in operands]
    errors = {k: a.error for k, a in enumerate(operands) if isinstance(a, _Inexact)}
    name = equation.primitive.name
    if errors and name == "stop_gradient":
        return operands
    if errors and (called := called_program(equation)) is not None and not _reads_bits(equation):
        return evaluate(opened(called), [*_constants(called), *operands], _apply)
    if errors and name == "scan":
        return _through_scan(equation.params, operands)
    if errors and name == "cond" and "branches_platforms" not in equation.params:
        branches = [
            functools.partial(_called, b, operands[1:]) for b in equation.params["branches"]
        ]
        return control.switch(operands[0], branches)
    if errors and name in _STEP_BY_STEP:
        return _called(jax.make_jaxpr(_STEP_BY_STEP[name])(*values), operands)
    results = apply_equation(equation, values)
    if not errors or not all(map(_is_float, results)):
        return results

    if name in _ARRANGEMENTS:
        changes = _changes(equation, values, errors)
        return [_Inexact(z, jnp.abs(change)) for z, change in zip(results, changes, strict=True)]
    if name == "dot_general":
        return [_Inexact(results[0], _carried(equation, list(map(jnp.abs, values)), errors))]
    if name not in _SUMS | DIFFERENTIABLE and not _reads_bits(equation):
        return [_Inexact(z, _rounding(z)) for z in results]

    (result,) = results
    inexact = sum(errors.values()) > 0
    own = _ROUNDINGS.get(name, 1) * _rounding(
        jnp.abs(result) + 1 if name in _CANCELLING else result
    )
    if name in _SUMS:
        return [_Inexact(result, sum(errors.values()) + jnp.where(inexact, own, 0))]
    for k, operand in enumerate(values):
        inexact &= (operand != 0) | (errors.get(k, 0) > 0) | (name not in _PRODUCTS)
    own = jnp.where(inexact, own + _least(result), 0)
    return [_Inexact(result, _carried(equation, values, errors) + own)]


def _called(program: Any, operands: list[Any]) -> list[Any]:
    """Return a program's results, of which each float has an error."""
    results = evaluate(opened(program), [*_constants(program), *operands], _apply)
    return list(map(_with_error, results))


def _with_error(a: Any) -> Any:
    if isinstance(a, _Inexact):
        return a._replace(error=jnp.broadcast_to(a.error, a.value.shape).astype(a.value.dtype))
    return _Inexact(jnp.asarray(a), jnp.zeros_like(a)) if _is_float(a) else a


def _through_scan(params: dict[str, Any], operands: list[Any]) -> list[Any]:
    fixed, carried = scan_counts(params)

    def trip(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _called(params["jaxpr"], [*operands[:fixed], *state, *rows])
        return results[:carried], results[carried:]

    own = list(map(_with_error, operands[fixed:]))
    state, rows = control.scan(
        trip, own[:carried], own[carried:], length=params["length"], reverse=params["reverse"]
    )
    return state + rows


def _reads_bits(equation: JaxprEqn) -> bool:
    """Return whether this is a function of one number, with its own derivative, that works on bits.

    JAX writes some special functions so. Bits carry no error, so each counts as one operation.
    """
    if equation.primitive.name != "custom_jvp_call":
        return False
    shapes = [getattr(v.aval, "shape", None) for v in (*equation.invars, *equation.outvars)]
    inside = operation_names(opened(called_program(equation)))
    return shapes == shapes[:1] * 2 and "bitcast_convert_type" in inside


def _carried(equation: JaxprEqn, values: list[Any], errors: dict[int, Array]) -> Any:
    """Return Σ |∂z/∂u_k| e_k.

    A term of the form 0 × ∞, as after an overflow, is left out, so that the others still count.
    """
    terms = (_changes(equation, values, {k: errors[k]})[0] for k in errors)
    return sum(jnp.fmax(jnp.abs(term), 0) for term in terms)


def _changes(equation: JaxprEqn, values: list[Any], errors: dict[int, Array]) -> list[Array]:
    """Return the first-order changes in the results when these operands move by their errors."""

    def of(moved: dict[int, Array]) -> list[Array]:
        return apply_equation(equation, [moved.get(k, u) for k, u in enumerate(values)])

    return jax.jvp(of, ({k: values[k] for k in errors},), (errors,))[1]


def _rounding(value: Array) -> Array:
    return float(jnp.finfo(value.dtype).eps) * jnp.abs(value)


def _least(value: Array) -> float:
    return float(jnp.finfo(value.dtype).tiny)


def _constants(program: Any) -> list[Any]:
    return list(getattr(program, "consts", ()))


def _is_float(value: ArrayLike) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)
