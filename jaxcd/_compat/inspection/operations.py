"""What the operations in a program say about it: whether it is smooth, has kinks, or may overflow.

An operation that is not listed here counts as not smooth. That only costs some speed.
"""

import functools

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jax.ref import AbstractRef

from jaxcd._compat.internals import is_literal
from jaxcd._compat.programs import inner_programs, primitives

# These act on each entry by itself. tests/compat/test_primitives.py notices when JAX adds one.
DIFFERENTIABLE = frozenset(
    """acos acosh acospi asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e bessel_i1e
    cbrt cos cosh cospi digamma div erf erf_inv erfc exp exp2 exp2m1 expm1 fma fmuladd igamma
    igammac integer_pow lgamma log log1p log2 log2p1 logistic mul one_minus_square polygamma
    polynomial pow rem rsqrt sin sinh sinpi sqrt square tan tanh tanpi""".split()
)
ENTRY_BY_ENTRY = DIFFERENTIABLE | frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp clz complex conj convert_element_type
    copy eq eq_to floor ge gt igamma_grad_a imag is_finite le le_to lt lt_to max min mulhi ne neg
    nextafter not or population_count real reduce_precision regularized_incomplete_beta round
    select_n shift_left shift_right_arithmetic shift_right_logical sign stop_gradient sub xor
    zeta""".split()
)
# With these alone a cost is smooth everywhere, so autodiff is right on a limit too.
_SMOOTH = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cos cosh dot_general exp
    exp2 expm1 fma fmuladd jit logistic mul neg one_minus_square polynomial reduce_sum reshape sin
    sinh slice split square squeeze stack sub tanh transpose unstack""".split()
)
_NONSMOOTH = frozenset(
    "abs clamp cond max min reduce_max reduce_min select_n sign sort sqrt".split()
)
# Smooth functions of the library, which hold such operations only to avoid overflow.
_KNOWN_SMOOTH = frozenset(("log_sigmoid", "logaddexp", "softplus"))
_CAN_OVERFLOW = frozenset(
    """add cumprod cumsum dot_general integer_pow mul neg pow reduce_prod reduce_sum square
    sub""".split()
)


@functools.lru_cache(maxsize=256)
def has_nonsmooth_operations(jaxpr: Jaxpr) -> bool:
    def name(equation: JaxprEqn) -> str:
        return equation.params.get("name") or equation.primitive.name

    own = [equation for equation in jaxpr.eqns if name(equation) not in _KNOWN_SMOOTH]
    inner = (
        program for e in own for value in e.params.values() for program in inner_programs(value)
    )
    return any(equation.primitive.name in _NONSMOOTH for equation in own) or any(
        map(has_nonsmooth_operations, inner)
    )


def _is_smooth_operation(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] >= 0
    return name in _SMOOTH or (name == "div" and is_literal(equation.invars[1]))


def is_smooth_everywhere(jaxpr: Jaxpr) -> bool:
    return all(map(_is_smooth_operation, primitives(jaxpr)))


def has_integer_arithmetic(jaxpr: Jaxpr) -> bool:
    return any(
        e.primitive.name in _CAN_OVERFLOW and jnp.issubdtype(e.outvars[0].aval.dtype, jnp.integer)
        for e in primitives(jaxpr)
    )


def operation_names(jaxpr: Jaxpr) -> list[str]:
    return [equation.primitive.name for equation in primitives(jaxpr)]


def has_references(jaxpr: Jaxpr) -> bool:
    return any(isinstance(v.aval, AbstractRef) for e in primitives(jaxpr) for v in e.outvars)
