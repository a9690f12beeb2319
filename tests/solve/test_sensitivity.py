import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Problem, costs, solve
from tests.oracles import mixed_case, quadratic


def outputs(problem):
    solution = solve(problem)
    return jnp.concatenate(
        [jnp.ravel(a) for a in jax.tree.leaves((solution.x, solution.value, solution.price))]
    )


def kinked(x, p):
    return x**2 / 2 + p[0] * jnp.abs(x - p[1])


def coupled(x, p):
    return p[0] * x.sum() ** 2 + jnp.exp(p[1] * x).sum()


PROBLEMS = {
    "scalar": lambda: mixed_case(limits=True, weights=True).problem,
    "coupled goods": lambda: Problem(
        Blocks(coupled, ([1, 2, 3], [1, -1, 2]), lower=[-0.5, 0], upper=0.6), [0.4, 1.3]
    ),
    "linear": lambda: Problem(
        Blocks(jnp.multiply, [1, 2, 3], lower=0, upper=[4, 5, 6], weight=[1, 1.5, 1]), 7
    ),
    "at a kink": lambda: Problem(Blocks(kinked, ([5, 0.1, 0.2], [1, 0, 0]), upper=[9, 9, 1.5]), 6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_modes_match_finite_differences_with_limits_active(name):
    problem, rng = PROBLEMS[name](), np.random.default_rng(0)
    family = jax.tree.leaves(problem.blocks, is_leaf=lambda node: isinstance(node, Blocks))[0]
    x = jax.tree.leaves(solve(problem).x)[0]
    assert any((x == limit).any() for limit in (family.lower, family.upper) if limit is not None)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), problem)
    ahead, behind = (
        outputs(jax.tree.map(lambda a, d, h=h: a + h * d, problem, direction))
        for h in (1e-6, -1e-6)
    )
    _, forward = jax.jvp(outputs, (problem,), (direction,))
    np.testing.assert_allclose(forward, (ahead - behind) / 2e-6, atol=1e-5, rtol=1e-5)
    mix = rng.normal(size=forward.shape)
    reverse = jax.grad(lambda problem: mix @ outputs(problem))(problem)
    pulled = sum(
        np.vdot(*pair) for pair in zip(*map(jax.tree.leaves, (reverse, direction)), strict=True)
    )
    assert pulled == pytest.approx(float(mix @ forward), rel=1e-7)


@pytest.mark.slow
def test_value_has_the_price_as_its_slope_and_the_right_curvature():
    a = np.array([1.0, 2.0, 4.0])

    def value(total):
        return solve(quadratic(a, np.zeros(3), total=total)).value

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(value)))(3.0)
    assert slope == pytest.approx(3 / (1 / a).sum())
    assert curvature == pytest.approx(1 / (1 / a).sum())


@pytest.mark.slow
def test_ties_breakpoints_and_failures():
    blocks = costs.linear([2, 2, 5], lower=0, upper=10)
    slopes = jax.vmap(jax.grad(lambda total: solve(Problem(blocks, total)).value))
    np.testing.assert_allclose(slopes(jnp.array([15.0, 20, 25, 31])), [2, 3.5, 5, np.nan])


@pytest.mark.slow
def test_gradient_reaches_values_that_the_cost_closes_over():
    def first(tax):
        return solve(Problem([lambda x: x**2 + tax * x, lambda x: x**2], 4)).x[0]

    assert jax.grad(first)(1.0) == pytest.approx(-0.25)


@pytest.mark.slow
def test_entropy_has_the_derivative_of_softmax():
    def shares(scores):
        return solve(Problem(costs.entropy(jnp.exp(scores)), 1)).x

    scores = jnp.array([0.0, 1.0, -3.0])
    np.testing.assert_allclose(
        jax.jacrev(shares)(scores), jax.jacrev(jax.nn.softmax)(scores), atol=1e-10
    )


@pytest.mark.slow
def test_price_in_float32(x64_off):
    blocks = jaxcd.datasets.ieee300(limits=True).blocks
    slope = jax.grad(lambda total: solve(Problem(blocks, total)).price)(23525.85)
    assert slope == pytest.approx(1 / float((1 / blocks.params["a"]).sum()), rel=1e-3)
