import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import jaxcd
from jaxcd import Blocks, Graph, Pairwise, Problem, costs, penalties, samplers, theory
from jaxcd.theory import _rate, asymptotic_rate
from tests.oracles import half_square, pair_probabilities, quadratic, random_quadratic


def by_enumeration(hessian, lipschitz, weight, free, pairs, chances):
    """One less the spectral radius of E[A ⊗ A] on the directions that keep the total."""
    from scipy.linalg import block_diag, null_space

    (count, goods), whole = free.shape, block_diag(*hessian)
    held = np.eye(free.size)[~free.ravel()]
    basis = null_space(np.vstack([np.kron(weight, np.eye(goods)), held]))
    second = 0
    for (i, j), chance in zip(pairs, chances, strict=True):
        along = np.kron(weight[j] * np.eye(count)[i] - weight[i] * np.eye(count)[j], np.eye(goods))
        along = along[~(along @ held.T).any(1)]
        curvature = weight[j] ** 2 * lipschitz[i] + weight[i] ** 2 * lipschitz[j]
        step = basis.T @ (np.eye(free.size) - along.T @ along @ whole / (curvature or 1)) @ basis
        second += chance * np.kron(step, step)
    return 1 - np.abs(np.linalg.eigvals(second)).max()


def coupled(x, p):
    return x @ p[0] @ x / 2 - p[1] @ x


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["weighted", "graph"])
def test_goods_weights_limits_and_kinks_against_enumeration(sampling, monkeypatch):
    rng, weight = np.random.default_rng(1), np.array([1, -2, 0.5, 0, 1.5, 1])
    roots = rng.normal(size=(6, 2, 2))
    hessian, pull = roots @ roots.swapaxes(1, 2) + 0.3 * np.eye(2), rng.normal(size=(6, 2))
    lipschitz = np.linalg.eigvalsh(hessian)[:, 1] * rng.uniform(1, 3, 6)
    upper, fee = np.full((6, 2), 99.0), np.zeros((6, 2))
    upper[0, 1], fee[2, 0] = -5, 50
    options = {"lipschitz": lipschitz, "weight": weight, "upper": upper}
    blocks = Blocks(coupled, (hessian, pull), penalty=penalties.l1(fee), **options)
    problem, free = Problem(blocks, [1.0, 2.0]), (upper > 0) & (fee == 0)
    pairs, chances = pair_probabilities(lipschitz=1 / (shares := rng.uniform(1, 3, 6)))
    method = Pairwise(samplers.Weighted(shares))
    if sampling == "graph":
        pairs, chances = pairs[2:], chances[2:] / chances[2:].sum()
        method = Pairwise(Graph(pairs, chances))
    expected = by_enumeration(hessian, lipschitz, weight, free, pairs, chances)
    assert asymptotic_rate(problem, method) == pytest.approx(expected, rel=1e-7)
    monkeypatch.setattr(_rate, "MAX_ENTRIES", 11)
    with pytest.raises(ValueError, match="past the limit") as refused:
        asymptotic_rate(problem, method)
    low, high = map(float, re.search(r"between (\S+) and (\S+)\. ", str(refused.value)).groups())
    assert expected / 30 < low < expected < high < 30 * expected


def test_the_exact_expectation_ends_up_at_that_rate():
    a, c, lipschitz = random_quadratic(3)
    problem = quadratic(a, c, lipschitz)
    rate = asymptotic_rate(problem)
    gaps = theory.exact_expectation(problem, int(60 / rate), gap=True)
    assert 1 - gaps[-1] / gaps[-2] == pytest.approx(rate, rel=1e-4)


def limited(a=(1, 2, 3, 4, 5), upper=(-1, -1, 9, 9, 9), lipschitz=None):
    return quadratic(a, np.zeros(5), lipschitz, upper=np.array(upper, float))


def test_held_blocks_slow_exact_constants_by_their_share():
    inverse = 1 / np.arange(1, 6)
    assert asymptotic_rate(limited()) == pytest.approx(inverse[2:].sum() / inverse.sum() / 4)
    a, uniform = np.array([1, 2, 0, 4, 5.0]), np.ones(5)
    pairs, chances = pair_probabilities(uniform)
    free = np.ones((5, 1), bool)
    one_linear = by_enumeration(a[:, None, None], 5 * uniform, uniform, free, pairs, chances)
    assert asymptotic_rate(limited(a, 9 * uniform, 5 * uniform)) == pytest.approx(one_linear)


@pytest.mark.parametrize(
    "problem, sampling, cause",
    [
        (limited(upper=(0, 9, 9, 9, 9)), "lipschitz", "a tie: block 0 is on a limit"),
        (limited(a=(1, 2, 0, 0, 5), lipschitz=np.full(5, 5.0)), "lipschitz", "no curvature"),
        (limited(upper=(-1, -1, -1, -1, 9)), "lipschitz", "hold all blocks but one"),
        (limited(lipschitz=np.ones(5)), "lipschitz", "lipschitz is below .* block 2"),
        (limited(), Graph([(0, 1), (1, 2), (2, 3), (3, 4)]), "block 0 is held .* too rarely"),
        (limited(), Graph([(2, 0), (0, 1), (1, 3), (3, 4)]), "do not connect"),
        (limited(), samplers.Shuffled(), "known p_ij"),
        (
            Problem(Blocks(lambda x, c: (x - c) ** 4, [1.0, 3, 4], lipschitz=9), 8),
            "uniform",
            "no curvature",
        ),
    ],
)
def test_it_says_why_there_is_none(problem, sampling, cause):
    with pytest.raises(ValueError, match=cause):
        asymptotic_rate(problem, Pairwise(sampling))


def test_a_large_problem_gets_a_bracket_of_a_factor_of_two():
    a = np.linspace(1, 2, 3001)
    with pytest.raises(ValueError, match=r"between 0\.0001667 and 0\.0003333"):
        asymptotic_rate(quadratic(a, a, 2 * a))


def logistic(lipschitz=True, **options):
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.uniform(*ends, 60) for ends in ((0.1, 2), (-4, 4), (-3, 3), (-3, 3)))
    blocks = costs.logistic(a, b, c, d, **options)
    return Problem(blocks if lipschitz else Blocks(blocks.cost, blocks.params))


@pytest.mark.slow
def test_tuned_weights_raise_the_rate_and_never_lower_it():
    problem = logistic()
    tuned = asymptotic_rate(problem, Pairwise(theory.tune_sampling(problem)))
    assert asymptotic_rate(problem) == pytest.approx(0.002215, rel=1e-3)
    assert tuned > 4 * 0.002215
    best = Pairwise(theory.tune_sampling(limited(), steps=3))
    assert asymptotic_rate(limited(), best) >= asymptotic_rate(limited()) * (1 - 1e-9)


def test_a_tuned_complete_graph_has_the_rate_of_the_semidefinite_program():
    import cvxpy

    a, c, lipschitz = random_quadratic(1, blocks=6)
    edges, basis = np.column_stack(np.triu_indices(6, 1)), null_space(a[None] ** -0.5)
    chances, rate, operator = cvxpy.Variable(len(edges), nonneg=True), cvxpy.Variable(), 0
    for chance, (i, j) in zip(chances, edges, strict=True):
        u = a[i] ** 0.5 * basis[i] - a[j] ** 0.5 * basis[j]
        step = np.eye(5) - np.outer(u, u) / (lipschitz[i] + lipschitz[j])
        operator += chance * np.kron(step, step)
    constraints = [operator << (1 - rate) * np.eye(25), chances.sum() == 1]
    best = cvxpy.Problem(cvxpy.Maximize(rate), constraints).solve("CLARABEL")
    problem = Problem(Blocks(half_square, {"a": a, "c": c}, lipschitz=lipschitz))
    tuned = Pairwise(theory.tune_sampling(problem, jaxcd.Graph(edges)))
    assert asymptotic_rate(problem, tuned) == pytest.approx(best, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"lipschitz": False}, {"penalty": penalties.l1(1.0)}], ids=str
)
def test_runs_fall_at_that_rate(options, key):
    problem = logistic(**options)
    method = Pairwise(theory.tune_sampling(problem)) if "penalty" in options else Pairwise()
    rate = asymptotic_rate(problem, method)
    decay = jaxcd.expected_gap(problem, key, int(40 / rate), 2000, method=method).decay()
    assert decay.kind == "linear" and decay.estimate == pytest.approx(rate, rel=0.08)


@pytest.mark.slow
def test_the_exact_expectation_can_be_traced_and_differentiated():
    a, c, lipschitz = random_quadratic(0)

    def last(weights, start, a):
        problem = Problem(Blocks(half_square, {"a": a, "c": c}, lipschitz=lipschitz))
        options = {"x0": start - start.mean(), "method": Pairwise(samplers.Weighted(weights))}
        return theory.exact_expectation(problem, 10, **options)[-1]

    point = np.arange(1.0, 6), c, a
    batch = jax.tree.map(lambda v: np.stack([v, v]), point)
    batch[0][1, 0] = -1
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last, (0, 1, 2))))(*batch)
    assert values[0] == pytest.approx(last(*point)) and np.isnan(values[1])
    for number, entry in itertools.product(range(3), (0, 3)):
        step = np.eye(3)[number][:, None] * np.eye(5)[entry] * 1e-6 * abs(point[number][entry])
        change = last(*(point + step)) - last(*(point - step))
        assert slopes[number][0, entry] == pytest.approx(change / (2 * step.sum()), rel=1e-4)


def test_a_derivative_in_the_sampling_weights_of_a_study_warns(key):
    def mean(weights):
        method = Pairwise(samplers.Weighted(weights))
        return jaxcd.estimate(limited(), key, 3, 2, method=method, schedule="auto").mean[-1]

    with pytest.warns(UserWarning, match="draws are held fixed.*exact_expectation"):
        jax.eval_shape(jax.grad(jax.jit(mean)), jnp.ones(5))


@pytest.mark.slow
def test_an_exact_mean_keeps_its_derivative_until_it_underflows_and_then_warns(x64_off):
    problem, x0 = Problem(costs.quadratic(np.ones(5))), jnp.array([2.0, -1, 0, 3, -4])

    def logarithm(x0):
        return jnp.log(theory.exact_expectation(problem, 280, x0=x0, gap=True)[-1])

    np.testing.assert_allclose(jax.grad(logarithm)(x0), 2 * x0 / 30, atol=1e-5)  # It is 1.6e-34.
    with pytest.warns(jaxcd.StatusWarning, match="below what float32 can show"):
        assert jnp.isnan(jax.grad(logarithm)(x0 / 1000)).all()
        jax.effects_barrier()
    with pytest.warns(jaxcd.StatusWarning, match="below what float64 can show"):
        assert theory.exact_expectation(problem, 3000, x0=x0, gap=True)[-1] == 0
