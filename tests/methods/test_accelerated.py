import jax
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


def ring(nodes):
    return jaxcd.Graph([(i, (i + 1) % nodes) for i in range(nodes)])


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    ("sampling", "strong"), [(ring(5), True), (ring(5), False), ("uniform", True)], ids=repr
)
def test_on_other_pairs_it_is_the_dense_recurrence_and_keeps_its_bound(sampling, strong, key):
    a, c, lipschitz = oracles.random_quadratic(3)
    problem = oracles.quadratic(a, c, lipschitz, convexity=a if strong else None)
    method = Accelerated(restart=False, sampling=sampling)
    edges = (
        np.transpose(np.triu_indices(5, 1)) if sampling == "uniform" else np.asarray(sampling.edges)
    )
    gamma, nu, inverse = oracles.dense_constants(edges, np.ones(len(edges)), lipschitz)
    mu, best = (a / lipschitz).min(), oracles.quadratic_optimum(a, c)[0]
    alpha, theta, one, zero = np.sqrt(mu * gamma / nu), 1 / nu, np.eye(5), np.zeros((5, 5))
    state = -np.tile(best, 2)  # the errors of x and of z
    moment, means = np.outer(state, state), []

    def step(i, j):
        mix, b = alpha / (1 + alpha) if strong else theta, one[i] - one[j]
        y, z = np.hstack([(1 - mix) * one, mix * one]), np.hstack([zero, one])
        move = np.outer(b, b * a) @ y / (lipschitz[i] + lipschitz[j])
        z = (1 - alpha) * z + alpha * y - move / (nu * alpha) if strong else z - move / (nu * theta)
        return np.vstack([y - move, z])

    for pair in np.asarray(jaxcd.sample_pairs(problem, key, 90, method=method)):
        means.append(a @ np.diag(moment)[:5] / 2)
        state = step(*pair) @ state
        moment = np.mean([step(*edge) @ moment @ step(*edge).T for edge in edges], 0)
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
    np.testing.assert_allclose(
        jaxcd.run(problem, key, 90, method=method).x - best, state[:5], atol=1e-9
    )

    k, far = np.arange(90), best @ inverse @ best / 2
    (bound,) = jaxcd.theory.analyze(problem, method=method).bounds(k).values()
    linear = (1 - alpha) ** k * (means[0] + mu * gamma * far)
    sublinear = (2 * nu / (2 * nu + k)) ** 2 * (means[0] + far / nu)
    np.testing.assert_allclose(bound, linear if strong else sublinear)
    assert (means <= bound).all()


@pytest.mark.slow
@pytest.mark.parametrize(("known", "gain"), [(True, 10), (False, 10)])
def test_on_a_ring_of_100_it_needs_a_tenth_of_the_steps(known, gain, key):
    problem = jaxcd.Problem(
        jaxcd.costs.quadratic(np.ones(100), np.random.default_rng(0).normal(size=100))
    )
    problem = problem if known else without_convexity(problem)

    def steps_to_cut(method, steps):
        gaps = jaxcd.expected_gap(problem, key, steps, 64, method=method)
        assert gaps.mean[-1] <= 1e-6 * gaps.mean[0]
        return gaps.steps[np.argmax(gaps.mean <= 1e-6 * gaps.mean[0])]

    plain = steps_to_cut(Pairwise(ring(100)), 400_000)
    assert plain >= gain * steps_to_cut(Accelerated(sampling=ring(100)), 60_000)


@pytest.mark.slow
def test_traced_edges_and_constants_give_the_runs_of_a_plain_call(key):
    a, c, lipschitz = oracles.random_quadratic(3)

    def values(chances, lipschitz):
        problem = oracles.quadratic(a, c, lipschitz, convexity=a)
        method = Accelerated(sampling=jaxcd.Graph(ring(5).edges, chances))
        return jaxcd.run(problem, key, 50, method=method).values

    # No chance equals the mean, where rounding would decide the alias table.
    chances = np.array([[1.0, 2, 3, 4, 6], [5, 1, 1, 0, 1], [1, 0, 1, 0, 1]])
    batch = jax.jit(jax.vmap(values, (0, None)))(chances, 2 * lipschitz)
    np.testing.assert_allclose(batch[:2], [values(row, 2 * lipschitz) for row in chances[:2]])
    assert np.isnan(batch[2, 1:]).all()  # That graph is disconnected.


def test_pairs_of_unknown_chances_are_refused_and_the_released_name_stays(key):
    with pytest.raises(ValueError, match="which Shuffled lacks"):
        Accelerated(sampling=jaxcd.samplers.Shuffled())
    problem = oracles.quadratic([1, 1, 1], [1, 2, 3], weight=[1, 0, 1])
    with pytest.raises(ValueError, match="needs nonzero weights"):
        jaxcd.run(problem, key, 5, method=Accelerated(sampling="uniform"))
    assert repr(Accelerated()) == "Accelerated(restart=True)"
    assert repr(Accelerated(False, "uniform")) == "Accelerated(restart=False, sampling='uniform')"
