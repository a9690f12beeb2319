"""Each rule against XLA at its edges, and the elementary functions against a higher precision."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from benchmarks import elementary
from jaxcd._compat.programs import primitives
from jaxcd._kernel import elementwise
from tests.kernel.compiled import WIDTHS, assert_same, kernel

FLOATS = (np.float32, np.float64)
INTEGERS = (np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64)


def edges(dtype):
    if np.dtype(dtype).kind == "b":
        return np.array([False, True])
    if np.dtype(dtype).kind == "f":
        info = np.finfo(dtype)
        sizes = [0, info.tiny, 1e-10, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 41, 300, 2.0**31, 2.0**32]
        sizes += [2.0**63, 2.0**64, info.max, np.inf]
        return np.array([*sizes, *(-float(size) for size in sizes), np.nan], dtype)
    info = np.iinfo(dtype)
    numbers = [0, 1, 2, 7, info.bits - 1, info.bits, 100, info.max - 1, info.max, info.min]
    return np.array(numbers + [-1, -2, -7, -100] * (info.min < 0), dtype)


def pairs(dtype):
    return tuple(
        np.array(side, dtype)
        for side in zip(*itertools.product(edges(dtype), repeat=2), strict=True)
    )


def named(names):
    return {name: getattr(lax, name) for name in names.split() if hasattr(lax, name)}


def unary(functions):
    return {name: lambda a, _, f=f: f(a) for name, f in functions.items()}


def casts(dtypes):
    return {str(d): lambda a, _, d=d: lax.convert_element_type(a, d) for d in dtypes}


COMMON = named("eq ne lt le gt ge max min") | casts((bool, *FLOATS, *INTEGERS))
COMMON |= {"select": lambda a, b: lax.select(a < b, b, a)}
NUMBERS = COMMON | named("add sub mul div rem") | unary(named("square"))
NUMBERS |= {
    "clamp": lambda a, b: lax.clamp(a, b[::-1], b),
    "three cases": lambda a, b: lax.select_n((a < b).astype(np.int32) + (a <= b), a, b, b[::-1]),
    **{f"power {n}": lambda a, _, n=n: lax.integer_pow(a, n) for n in (0, 1, 2, 3)},
}
BITS = named("bitwise_and bitwise_or bitwise_xor") | unary(named("bitwise_not"))
WHOLE = NUMBERS | BITS | named("shift_left shift_right_logical shift_right_arithmetic")
WHOLE |= unary(named("clz population_count neg sign"))
EXACT = NUMBERS | named("nextafter") | unary(named("abs neg sign floor ceil sqrt is_finite round"))
EXACT |= {
    "even": lambda a, _: lax.round(a, lax.RoundingMethod.TO_NEAREST_EVEN),
    "bits": lambda a, _: lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}"),
    "ordered": lambda a, b: jnp.searchsorted(jnp.sort(b), a, method="compare_all"),
}
ROUNDED = named("pow atan2") | {"inverse": lambda a, _: a**-2, "whole": lambda a, _: lax.pow(a, 3)}
ROUNDED |= unary(
    named(
        "exp exp2 expm1 log log2 log1p logistic tanh sinh cosh asinh acosh atanh rsqrt cbrt sin "
        "cos tan asin acos atan erf erfc erf_inv one_minus_square"
    )
)


def compare(functions, dtype, width, **tolerance):
    def each(a, b):
        return {name: function(a, b) for name, function in functions.items()}

    found, expected = (run(each)(*pairs(dtype)) for run in (lambda f: kernel(f, width), jax.jit))
    for name in functions:
        assert_same(found[name], expected[name], name=name, **tolerance)


def cases(dtypes, quick):
    return [
        pytest.param(d, w, marks=[] if (d, w) in quick else pytest.mark.slow)
        for d in dtypes
        for w in WIDTHS
    ]


@pytest.mark.every_case
@pytest.mark.parametrize(("dtype", "width"), cases(INTEGERS, [(np.int32, 16), (np.uint64, 1)]))
def test_integers_at_their_edges(dtype, width):
    signed = unary(named("abs")) if np.iinfo(dtype).min else {}
    compare(WHOLE | signed, dtype, width)


@pytest.mark.parametrize("width", [1, 4])
def test_booleans(width):
    compare(COMMON | BITS, bool, width)


@pytest.mark.every_case
@pytest.mark.parametrize(("dtype", "width"), cases(FLOATS, [(np.float32, 16), (np.float64, 1)]))
def test_floats_at_their_edges(dtype, width):
    compare(EXACT, dtype, width)
    # XLA's own exp2 and sinh are off by up to 260, and its older asin flushes the least float.
    compare(ROUNDED, dtype, width, ulps=300, atol=float(np.finfo(dtype).tiny))


@pytest.mark.parametrize("dtype", FLOATS)
def test_subnormal_numbers_count_as_zero_as_in_xla(dtype):
    def results(x):
        return (
            x * 1.5,
            x > 0,
            jnp.log(x),
            jnp.sqrt(x),
            1 / x,
            jnp.exp(np.log(np.finfo(dtype).tiny) - 1 + x),
        )

    x = np.full(8, np.finfo(dtype).tiny / 4, dtype)
    assert_same(kernel(results, 8)(x), jax.jit(results)(x))


@pytest.mark.parametrize("dtype", FLOATS)
def test_errors_of_the_elementary_functions(dtype):
    for name, error in elementary.errors(dtype, 20_000).items():
        assert error < (8 if name == "erf_inv" else 3), name


def test_lgamma():
    x = np.linspace(-5.3, 40, 99)
    np.testing.assert_allclose(kernel(lax.lgamma, 8)(x), special.gammaln(x), 1e-13)


NUMPY = """absolute angle arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh deg2rad
exp exp2 expm1 fabs floor frexp isfinite isinf isnan log log10 log1p log2 modf nan_to_num
negative reciprocal rint round sign signbit sin sinc sinh spacing sqrt square tan tanh trunc"""
NUMPY_OF_TWO = """arctan2 copysign divmod float_power floor_divide fmax fmin fmod heaviside hypot
isclose logaddexp logaddexp2 maximum minimum nextafter power remainder"""
NN = """celu elu gelu glu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid log_softmax
logsumexp mish relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus sparse_sigmoid
squareplus standardize"""


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("dtype", FLOATS)
def test_what_users_write_and_its_gradient(dtype):
    functions = {name: getattr(jnp, name) for name in NUMPY.split()}
    functions |= {
        name: lambda x, n=name: getattr(jnp, n)(x, x[::-1]) for name in NUMPY_OF_TWO.split()
    }
    functions |= {name: getattr(jax.nn, name) for name in NN.split()}
    functions |= {
        name: getattr(jax.scipy.special, name) for name in "entr expit logit ndtr".split()
    }

    def with_slope(name, x):
        value = jax.tree.leaves(functions[name](x))[0]
        if value.dtype != dtype or name in ("nextafter", "spacing"):
            return value
        return value, jax.grad(lambda x: (jax.tree.leaves(functions[name](x))[0] ** 2).sum())(x)

    def each(x):
        return {name: with_slope(name, x) for name in functions}

    x = np.random.default_rng(0).uniform(-2, 3, 18).astype(dtype)
    found, expected = kernel(each, 8)(x), jax.jit(each)(x)
    for name in functions:
        assert_same(found[name], expected[name], 200, 50 * np.finfo(dtype).eps, name)


def test_every_rule_that_this_release_of_jax_can_emit_is_tried_above():
    def names(functions, dtype):
        program = jax.make_jaxpr(lambda a, b: [f(a, b) for f in functions.values()])(*pairs(dtype))
        return {equation.primitive.name for equation in primitives(program.jaxpr)}

    tried = names(WHOLE, np.int32) | names(EXACT | ROUNDED, np.float32)
    elsewhere = "add_any eq_to fma fmuladd le_to lgamma lt_to mulhi polynomial"
    missing = set(elementwise.RULES) - tried - {*elsewhere.split(), "threefry2x32"}
    assert not {name for name in missing if hasattr(lax, name)}


@pytest.mark.skipif(not hasattr(lax, "polynomial"), reason="Older releases lack these.")
def test_operations_of_newer_releases():
    def results(a, b):
        whole = a.astype(np.int32) * 99_999_999
        terms = lax.fma(a, b, a), lax.fmuladd(a, b, a), lax.polynomial(a, [b, 2.0, 3.0])
        return terms, lax.mulhi(whole, whole[::-1])

    a, b = np.random.default_rng(0).uniform(1, 9, (2, 20))
    assert_same(kernel(results, 8)(a, b), jax.jit(results)(a, b), ulps=4)
