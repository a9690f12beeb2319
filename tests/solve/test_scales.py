"""A huge block must not hide the error of a small one."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd import Blocks, Problem, costs, solve
from jaxcd._problem.problem import flat_of
from jaxcd._solve.optimality.certificate import certify


def beside_a_slack(small, total):
    return Problem([small, costs.linear([0], lower=0)], total)


@pytest.mark.slow
def test_float32_beside_a_slack_of_a_billion(x64_off):
    problem = beside_a_slack(costs.quadratic([1, 2], [30, 50]), 1e9)
    np.testing.assert_allclose(solve(problem).x[0], [30, 50], rtol=1e-5)
    wrong = jnp.array([30.1, 50, 1e9])
    assert certify(flat_of(problem), wrong, 2e-5, jnp.full(3, 6e8)).residual > 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("total", [1e6, 1e13])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, c: jnp.sqrt(1 + (x - c) ** 2),
        lambda x, c: jnp.abs(x - c),
        lambda x, c: x / c - jnp.log(x),
    ],
    ids=["flat tails", "kink", "logarithm"],
)
def test_other_costs_beside_a_huge_slack(cost, total):
    solution = solve(beside_a_slack(Blocks(cost, [0.3, 50], lower=0), total))
    np.testing.assert_allclose(solution.x[0], [0.3, 50], rtol=1e-8)


@pytest.mark.slow
def test_a_huge_block_on_its_limit_does_not_loosen_the_total():
    blocks = costs.quadratic([1, 1, 1], [0, 0, 2e12], upper=[99, 99, 1e12])
    problem = Problem(blocks, 1e12 + 10)
    np.testing.assert_allclose(solve(problem).x[:2], [5, 5], atol=1e-3)
    wrong = jnp.array([7, 7, 1e12])
    assert certify(flat_of(problem), wrong, 4e-11, jnp.full(3, 1e12)).residual > 4e-11
