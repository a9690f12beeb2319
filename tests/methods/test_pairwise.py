"""The pair step against a NumPy loop, and against the lemmas of Fang, Xu and Ying."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcd
from tests import oracles
from tests.oracles import flat, mixed_case, numpy_pair_steps, pair_probabilities

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    "shape", [(), *(pytest.param((n,), marks=pytest.mark.slow) for n in (2, 40))]
)
@pytest.mark.parametrize("constrained", [False, True])
def test_replay_and_run_match_a_numpy_loop(shape, constrained, key):
    case = mixed_case(shape, limits=constrained, weights=constrained)
    pairs = jaxcd.sample_pairs(case.problem, key, 25)
    expected = numpy_pair_steps(case, pairs)
    trace = jaxcd.run(case.problem, key, 25, record_every=7)
    np.testing.assert_allclose(flat(jaxcd.replay(case.problem, pairs), shape), expected, atol=1e-12)
    np.testing.assert_allclose(flat(trace.x, shape), expected, atol=1e-12)
    assert trace.steps.tolist() == [0, 7, 14, 21, 25]
    np.testing.assert_allclose(
        trace.values, [case.value(numpy_pair_steps(case, pairs[:k])) for k in trace.steps]
    )


@pytest.mark.slow
def test_a_list_of_distinct_callables(key):
    centres = np.arange(30.0)
    problem = jaxcd.Problem(
        [jaxcd.Blocks(lambda x, c=c: (x - c) ** 2, lipschitz=2) for c in centres]
    )
    same = oracles.quadratic(np.full(30, 2), centres)
    np.testing.assert_allclose(
        jaxcd.run(problem, key, 50).x, jaxcd.run(same, key, 50).x, atol=1e-12
    )


@pytest.mark.slow
def test_many_bare_callables_are_solved_and_differentiated():
    def value(tax):
        costs = [lambda x, c=c: (x - c) ** 2 + tax * c * x for c in range(17)]
        return jaxcd.solve(jaxcd.Problem(costs, 136)).value

    assert jax.value_and_grad(value)(0.0) == pytest.approx((0, sum(c * c for c in range(17))))


@pytest.mark.slow
def test_cost_with_matrices_sorting_and_loops(key):
    def cost(x, matrix):
        return x @ matrix @ x / 2 + 0 * jnp.sort(x)[0] + 0 * jnp.cumsum(x)[1]

    roots = np.random.default_rng(0).normal(size=(4, 5, 5))
    matrices = roots @ roots.transpose(0, 2, 1)
    lipschitz = np.linalg.eigvalsh(matrices)[:, -1]
    for function in (cost, lambda x, matrix: x @ matrix @ x / 2):
        problem = jaxcd.Problem(jaxcd.Blocks(function, matrices, lipschitz=lipschitz), np.ones(5))
        x = np.full((4, 5), 0.25)
        for i, j in np.asarray(jaxcd.sample_pairs(problem, key, 20)):
            d = (matrices[i] @ x[i] - matrices[j] @ x[j]) / (lipschitz[i] + lipschitz[j])
            x[i], x[j] = x[i] - d, x[j] + d
        np.testing.assert_allclose(jaxcd.run(problem, key, 20).x, x, atol=1e-12)


def after_each_pair(problem, x0, pairs):
    return np.array([jaxcd.replay(problem, [pair], x0=x0) for pair in pairs])


@given(seeds)
def test_descent_and_the_lyapunov_inequality_by_enumeration(seed):
    rng = np.random.default_rng(seed)
    a, (b, c, d) = rng.uniform(0.1, 5, 5), rng.uniform(-4, 4, (3, 5))
    problem, lipschitz = jaxcd.Problem(jaxcd.costs.logistic(a, b, c, d), 1.0), a + b**2 / 4
    x = np.asarray(problem.project(rng.normal(0, 3, 5)))
    best = np.asarray(jaxcd.solve(problem).x)

    def f(x):
        return (a / 2 * (x - c) ** 2 + np.logaddexp(0, b * (x - d))).sum(-1)

    def gradient(x):
        return a * (x - c) + b / (1 + np.exp(-b * (x - d)))

    def lyapunov(x):
        return (lipschitz * (x - best) ** 2).sum(-1) / 2 + f(x) - f(best)

    pairs, probabilities = pair_probabilities(lipschitz)
    after, (i, j), g = after_each_pair(problem, x, pairs), pairs.T, gradient(x)
    np.testing.assert_allclose(after.sum(1), 1, atol=1e-13)
    assert (
        f(x) - f(after) >= (g[i] - g[j]) ** 2 / (2 * (lipschitz[i] + lipschitz[j])) - 1e-11
    ).all()
    assert np.ptp(gradient(best)) < 1e-10
    assert f(x) - f(best) <= (lipschitz * (x - best) ** 2).sum() / 2 + 1e-11
    assert probabilities @ lyapunov(after) <= lyapunov(x) + (best - x) @ g / 4 + 1e-11


@given(seeds)
def test_expected_step_is_the_identity_over_n_minus_1_on_a_basis_of_the_constraint(seed):
    lipschitz = 10 ** np.random.default_rng(seed).uniform(-3, 3, 4)
    problem = oracles.quadratic(lipschitz, np.zeros((4, 2)), total=np.zeros(2))
    basis = np.kron(np.eye(4)[:-1] - np.eye(4)[1:], np.eye(2))
    assert np.linalg.matrix_rank(basis) == 8 - 2
    pairs, probabilities = pair_probabilities(lipschitz)
    for x in basis.reshape(-1, 4, 2):
        mean = np.tensordot(probabilities, after_each_pair(problem, x, pairs), 1)
        np.testing.assert_allclose(x - mean, x / 3, atol=1e-12)


def test_mean_follows_the_closed_form(key):
    a, c, _ = oracles.random_quadratic(1, blocks=20)
    best = (a / 2 * (oracles.quadratic_optimum(a, c)[0] - c) ** 2).sum()
    study = jaxcd.estimate(oracles.quadratic(a, c), key, 40, 20_000, record_every=5)
    expected = best + (1 - 1 / 19) ** study.steps * ((a / 2 * c**2).sum() - best)
    assert (np.abs(study.mean - expected) <= 3.5 * study.stderr + 1e-10).all()
    assert (study.stderr < 0.03 * (expected - best)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-7), ("float64", 1e-12)])
@pytest.mark.parametrize("weighted", [False, True])
def test_feasible_after_ten_million_steps(dtype, tolerance, weighted, key):
    rng = np.random.default_rng(0)
    a, c = (10 ** rng.uniform([[-4], [-2]], [[0], [3]], (2, 200))).astype(dtype)
    weight = rng.uniform(0.5, 2, 200).astype(dtype) if weighted else None
    blocks = jaxcd.Blocks(oracles.half_square, {"a": a, "c": c}, lipschitz=1, weight=weight)
    x = jaxcd.run(jaxcd.Problem(blocks, 1000.0), key, 10**7).x
    parts = np.asarray(x, float) * (weight if weighted else 1)
    assert x.dtype == dtype
    assert abs(parts.sum() - 1000) <= tolerance * np.abs(parts).sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxcd.Pairwise(), jaxcd.MultiBlock(3)], ids=repr)
def test_learning_curvature_never_raises_f(method, key):
    blocks = [
        jaxcd.costs.power([-1, -20], 0.5),
        jaxcd.costs.exponential([1e-3, 1], [3, -2], lower=0),
        jaxcd.costs.linear([-1, 2], lower=0, upper=4),
    ]
    problem = jaxcd.Problem(blocks, 10)
    x0 = [[0, 0], [6, 4], [0, 0]]  # on the infinite slopes
    trace = jaxcd.run(problem, key, 2000, method=method, x0=x0, record_every=1)
    assert np.diff(trace.values).max() <= 1e-12
    assert trace.values[-1] == pytest.approx(float(jaxcd.solve(problem).value), rel=1e-10)
    assert trace.evaluations[-1] > method.gradients_per_step(problem) * 2000


def test_linear_costs_move_to_the_nearer_limit():
    problem = jaxcd.Problem(jaxcd.costs.linear([1, 2, 2], lower=0, upper=[5, 9, 9]), 9)
    assert jaxcd.replay(problem, [(0, 1), (1, 2)]).tolist() == [5, 1, 3]


@pytest.mark.slow
def test_zero_weight_block_is_minimized_by_itself(key):
    problem = oracles.quadratic([2, 2, 2], [1, 1, 1], weight=[1, -1, 0], total=4)
    np.testing.assert_allclose(jaxcd.run(problem, key, 100).x, [3, -1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["auto", "scan"])
def test_no_cost_is_evaluated_outside_its_limits(schedule, key):
    seen = []

    def watched(low, high):
        def cost(x, c):
            jax.debug.callback(lambda x: seen.append(((low <= x) & (x <= high)).all()), x)
            return (x - c) ** 2

        return jaxcd.Blocks(cost, [-9, 9], lower=low, upper=high, weight=[0.3, -0.7])

    problem = jaxcd.Problem([watched(0.1, 0.3), watched(1.1, 2.3)], -0.9)
    jaxcd.estimate(problem, key, 15, 2, schedule=schedule)
    if schedule == "auto":
        assert jaxcd.solve(problem).converged
    jax.effects_barrier()
    assert len(seen) > 50
    assert all(seen)
