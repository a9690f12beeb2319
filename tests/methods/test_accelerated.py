import numpy as np
import pytest

import jaxcd
from jaxcd import Accelerated, Pairwise
from tests import oracles


@pytest.mark.parametrize(
    ("blocks", "convexity"), [(5, "given"), (5, None), (5, 0.0), (2, None), (2, "given")]
)
def test_accelerated_matches_the_dense_recurrence(blocks, convexity, key):
    a, c, lipschitz = oracles.random_quadratic(3, blocks)
    problem = oracles.quadratic(a, c, lipschitz, convexity=a if convexity else convexity)
    m, x, z = blocks - 1, np.zeros(blocks), np.zeros(blocks)
    alpha, theta, expected = np.sqrt((a / lipschitz).min()) / m, 1 / m, []
    for i, j in np.asarray(jaxcd.sample_pairs(problem, key, 70)):
        y = (x + alpha * z) / (1 + alpha) if convexity else (1 - theta) * x + theta * z
        g, step = a * (y - c), np.zeros(blocks)
        step[[i, j]] = np.array([-1, 1]) * (g[i] - g[j]) / (lipschitz[i] + lipschitz[j])
        z = (
            (1 - alpha) * z + alpha * y + step / (m * alpha)
            if convexity
            else z + step / (m * theta)
        )
        x, theta = y + step, (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        expected.append((a / 2 * (x - c) ** 2).sum())
    trace = jaxcd.run(problem, key, 70, method=Accelerated(restart=False), record_every=1)
    np.testing.assert_allclose(trace.values[1:], expected, rtol=1e-10)
    np.testing.assert_allclose(trace.x, x, atol=1e-10)


def without_convexity(problem):
    blocks = problem.blocks
    return jaxcd.Problem(jaxcd.Blocks(blocks.cost, blocks.params, lipschitz=blocks.lipschitz))


@pytest.mark.slow
def test_acceleration_saves_a_factor_of_30_and_restarts_most_of_that(key):
    problem = jaxcd.datasets.random_quadratic(50, seed=0, mu=1e-4)
    best = jaxcd.solve(problem)

    def steps_to_cut(problem, method, steps):
        gaps = jaxcd.estimate(problem, key, steps, 8, method=method, optimum=best).gap()
        assert gaps.mean[-1] <= 1e-8 * gaps.mean[0]
        return gaps.steps[np.argmax(gaps.mean <= 1e-8 * gaps.mean[0])]

    plain = steps_to_cut(problem, Pairwise(), 3_000_000)
    assert plain >= 30 * steps_to_cut(problem, Accelerated(), 100_000)
    assert plain >= 15 * steps_to_cut(without_convexity(problem), Accelerated(), 200_000)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_accelerated_is_stable_over_1e8_steps_in_float32(known, key, x64_off):
    problem = jaxcd.datasets.random_quadratic(200, seed=0, mu=1e-4)
    best = jaxcd.solve(problem)
    trace = jaxcd.run(
        problem if known else without_convexity(problem), key, 10**8, method=Accelerated()
    )
    np.testing.assert_allclose(trace.values[1:], best.value, atol=1e-6 * trace.values[0])
    assert abs(np.sum(trace.x, dtype=float)) < 1e-6 * np.abs(trace.x).sum()
