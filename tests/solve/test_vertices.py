"""Derivatives at the vertices of LPs and QPs, against finite differences of the exact optimum."""

import itertools

import jax
import numpy as np
import pytest

import jaxcd
from jaxcd import Constraint, Problem, costs

BLOCKS = 6
ROWS = 3
SEEDS = 40


@pytest.mark.slow
def test_three_plants_under_a_cap():
    def x(total):
        plants = costs.linear([20, 30, 50], lower=0, upper=100)
        cap = {"carbon": Constraint([0.9, 0.4, 0.1], at_most=90)}
        return jaxcd.solve(Problem(plants, total, constraints=cap)).x

    np.testing.assert_allclose(jax.jacrev(x)(170.0), [-0.125, 0, 1.125], atol=1e-12)


def numbers(seed, curved_share):
    """The units of x, of the costs and of each row differ by up to a thousand."""
    rng = np.random.default_rng(seed)
    size, price = 10 ** rng.uniform(-3, 3, 2)
    rows = rng.uniform(0.1, 1, (ROWS, BLOCKS)) * 10 ** rng.uniform(-3, 3, (ROWS, 1))
    inside = size * rng.uniform(0.2, 0.8, BLOCKS)
    curvature = rng.uniform(0.05, 0.5, BLOCKS) * (rng.random(BLOCKS) < curved_share)
    varied = {
        "total": inside.sum(),
        "caps": rows @ inside * rng.uniform(1, 1.1, ROWS),
        "slope": price * rng.uniform(1, 3, BLOCKS),
        "upper": size * rng.uniform(0.9, 1.1, BLOCKS),
    }
    return varied, rows, curvature * price / size


def exact(varied, rows, curvature, near):
    """Solve the optimality conditions for the active set of `near`, and check that they hold."""
    lower, upper = near < 1e-5 * varied["upper"], near > (1 - 1e-5) * varied["upper"]
    binding = rows @ near > (1 - 1e-5) * varied["caps"]
    held = np.vstack([np.ones(BLOCKS), rows[binding], np.eye(BLOCKS)[lower | upper]])
    ends = (varied["upper"] * upper)[lower | upper]
    right = np.r_[-varied["slope"], varied["total"], varied["caps"][binding], ends]
    matrix = np.block([[np.diag(curvature), -held.T], [held, np.zeros((len(held),) * 2)]])
    x, prices = np.split(np.linalg.solve(matrix, right), [BLOCKS])
    signs = np.r_[0, -np.ones(binding.sum()), np.where(upper, -1, 1)[lower | upper]]
    assert (signs * prices >= 0).all() and (rows @ x <= varied["caps"] * (1 + 1e-12)).all()
    assert (np.abs(2 * x / varied["upper"] - 1) <= 1 + 1e-12).all()
    return np.r_[x, prices[0]]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 5e-3)])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_generated_vertices(mode, dtype, tolerance):
    @jax.jit
    @mode
    def jacobian(varied, rows, curvature):
        blocks = costs.quadratic(curvature, slope=varied["slope"], lower=0, upper=varied["upper"])
        caps = {"caps": Constraint(rows, at_most=varied["caps"])}
        solution = jaxcd.solve(Problem(blocks, varied["total"], constraints=caps))
        return jax.numpy.append(solution.x, solution.price)

    for seed, curved_share in itertools.product(range(SEEDS), (0, 0.5, 1)):
        varied, rows, curvature = given = numbers(seed, curved_share)
        given = jax.tree.map(lambda a: np.asarray(a, dtype), given)
        blocks = costs.quadratic(
            given[2], slope=given[0]["slope"], lower=0, upper=given[0]["upper"]
        )
        caps = {"caps": Constraint(given[1], at_most=given[0]["caps"])}
        near = np.asarray(
            jaxcd.solve(Problem(blocks, given[0]["total"], constraints=caps)).x, float
        )
        found = jacobian(*given)
        scales = np.r_[varied["upper"], varied["slope"].mean()]
        for name, value in varied.items():
            for entry in np.ndindex(np.shape(value)):
                step = np.zeros(np.shape(value))
                step[entry] = 1e-7 * np.asarray(value)[entry]
                up, down = (
                    exact(varied | {name: value + side * step}, rows, curvature, near)
                    for side in (1, -1)
                )
                expected = (up - down) / 2e-7 / scales
                actual = np.asarray(found[name])[:, *entry] * np.asarray(value)[entry] / scales
                atol = tolerance * max(1, np.abs(expected).max())
                np.testing.assert_allclose(actual, expected, 0, atol, err_msg=f"{seed} {name}")
