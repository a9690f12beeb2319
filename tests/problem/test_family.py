"""Costs whose automatic derivative is NaN, or wrong, exactly on a limit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import xlogy

import jaxcd
from jaxcd import Blocks, Problem, solve

B = np.array([0.05, 2, 3])
ROOT_2 = 2 ** (1 / 3)

# blocks, total, x0, x, price
CASES = {
    "xlogy with weights of both signs": (
        lambda: Blocks(lambda w, _: xlogy(w, w) - w, [0, 0], lower=0, weight=[-1, 2]),
        *(0, None, [ROOT_2, ROOT_2 / 2], -np.log(ROOT_2)),
    ),
    "x log x from a corner": (
        lambda: Blocks(lambda x, a: x * jnp.log(x / a), [1, 2, 3], lower=0),
        *(1, [1, 0, 0], np.array([1, 2, 3]) / 6, 1 - np.log(6)),
    ),
    "a root that is worth nothing": (
        lambda: Blocks(lambda x, b: -b * x**0.5, [1, 0], lower=0),
        *(10, None, [10, 0], -0.5 / 10**0.5),
    ),
    "maximum as a guard": (
        lambda: Blocks(lambda x, b: -b * jnp.log1p(jnp.maximum(x, 0)), B, lower=0),
        *(100, None, 103 * B / B.sum() - 1, -B.sum() / 103),
    ),
    "where as a guard": (
        lambda: Blocks(lambda x, b: jnp.where(x > 0, -b * jnp.sqrt(x), 0), [1, 2], lower=0),
        *(5, [5, 0], [1, 4], -0.5),
    ),
    "both limits, not at zero": (
        lambda: Blocks(
            lambda x, a: (x - 1) * jnp.log(x - 1) + (2 - x) * jnp.log(2 - x) + a * x,
            [1, -1],
            lower=1,
            upper=2,
        ),
        *(3, [2, 1], 1 + 1 / (1 + np.exp([1, -1])), 0),
    ),
    "a block that is shut": (
        lambda: Blocks(lambda x, a: x * jnp.log(x / a), [1, 2, 3], lower=0, upper=[9, 0, 9]),
        *(1, None, [0.25, 0, 0.75], 1 - np.log(4)),
    ),
}


def check(name, tolerance, **options):
    blocks, total, x0, x, price = CASES[name]
    solution = solve(Problem(blocks(), total), x0=x0, **options)
    np.testing.assert_allclose(solution.x, x, rtol=tolerance, atol=tolerance / 100)
    assert solution.price == pytest.approx(price, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize(
    "name", [n if "corner" in n else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_the_slope_from_inside_counts(name):
    check(name, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_in_float32(name, x64_off):
    check(name, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, jaxcd.Pairwise()) for name in list(CASES)[:5]),
        ("x log x from a corner", jaxcd.MultiBlock(3)),
        ("maximum as a guard", jaxcd.Projected(optax.sgd(15.0))),
    ],
    ids=str,
)
def test_in_the_other_methods(name, method, key):
    check(name, 1e-6, method=method, key=key)


@pytest.mark.slow
def test_with_two_goods_and_beside_another_family(key):
    a = np.array([[1.0, 3], [3, 1]])
    entropy = Blocks(lambda x, a: jnp.sum(x * jnp.log(x / a)), a, lower=0)
    problem, x0 = (
        Problem([entropy, jaxcd.costs.linear([[9.0, 9]], lower=0)], [1, 2]),
        [[[1, 0], [0, 2]], [[0, 0]]],
    )
    np.testing.assert_allclose(solve(problem, x0=x0).x[0], a / 4 * [1, 2], rtol=1e-8)
    study = jaxcd.estimate(problem, key, 400, 2, x0=x0, schedule="scan", keep_x=True)
    np.testing.assert_allclose(study.x[0][1], a / 4 * [1, 2], rtol=1e-5)


@pytest.mark.slow
def test_derivatives_with_a_block_on_such_a_limit():
    def value(b, total):
        return solve(Problem(Blocks(lambda x, b: -b * x**0.5, b, lower=0), total)).value

    by_b, by_total = jax.grad(value, (0, 1))(jnp.array([1.0, 0]), 9.0)
    np.testing.assert_allclose([*by_b, by_total], [-3, 0, -1 / 6], atol=1e-12)


def test_an_infinite_input_is_named():
    simplex = Problem(jaxcd.costs.quadratic([1, 1, 1], lower=0), 1)
    with pytest.raises(ValueError, match="x is not finite at block 2"):
        simplex.project([0.3, 0.1, -np.inf])
    with pytest.raises(ValueError, match="Block 2: c is infinite"):
        jaxcd.costs.quadratic(1, [0.3, 0.1, -np.inf])
    with pytest.raises(ValueError, match="block 2: params is infinite"):
        solve(Problem(Blocks(lambda x, c: (x - c) ** 2, [0.3, 0.1, -np.inf], lower=0), 1))
