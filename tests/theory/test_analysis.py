import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxcd
from jaxcd import Accelerated, Blocks, Graph, MultiBlock, Pairwise, Problem, costs
from jaxcd.theory import analyze, exact_expectation
from tests.oracles import pair_probabilities, quadratic, quadratic_optimum, random_quadratic

seeds = st.integers(0, 10**6)


PATH = Graph([(0, 1), (1, 2), (2, 3), (3, 4), (1, 3)])


@given(seeds)
def test_constants_of_a_quadratic(seed):
    a, c, lipschitz = random_quadratic(seed)
    analysis, (best, _) = analyze(quadratic(a, c, lipschitz)), quadratic_optimum(a, c)
    basis = linalg.null_space(np.ones((1, 5)))
    least = linalg.eigvalsh(basis.T * a @ basis, basis.T * lipschitz @ basis)[0]
    expected = {
        "optimum": (a / 2 * (best - c) ** 2).sum(),
        "initial_gap": (a / 2 * best**2).sum(),
        "distance_sq": (lipschitz * best**2).sum(),
        "radius_sq": (a * best**2).sum() / least,
        "mu": (a / lipschitz).min(),
        "gamma": 1 / 4,
        "nu": 4,
    }
    assert {name: getattr(analysis, name) for name in expected} == pytest.approx(expected, rel=1e-8)
    assert set(analysis.accuracy.values()) == {"exact"}


def matrix_problem(seed=0):
    roots = np.random.default_rng(seed).normal(size=(3, 2, 2))
    matrices, weight = roots @ roots.transpose(0, 2, 1), np.array([1, -2, 0.5])
    lipschitz = 1.3 * np.linalg.eigvalsh(matrices)[:, -1]
    blocks = Blocks(lambda x, m: x @ m @ x / 2, matrices, lipschitz=lipschitz, weight=weight)
    return Problem(blocks, [1, -2]), matrices, lipschitz, weight


@pytest.mark.slow
def test_radius_of_weighted_vector_blocks():
    problem, matrices, lipschitz, weight = matrix_problem()
    basis = linalg.null_space(np.kron(weight, np.eye(2)))
    least = linalg.eigvalsh(
        basis.T @ linalg.block_diag(*matrices) @ basis, basis.T * lipschitz.repeat(2) @ basis
    )[0]
    analysis = analyze(problem)
    assert analysis.radius_sq == pytest.approx(2 * analysis.initial_gap / least)


@pytest.mark.slow
def test_optimum_that_is_not_unique():
    analysis = analyze(quadratic([1, 0, 0], [0, 0, 0], np.ones(3)), x0=[2, 3, -5])
    assert (analysis.mu, analysis.initial_gap) == (0, 2)
    assert analysis.distance_sq == pytest.approx(4 + 1 + 1)  # to (0, 4, -4)
    assert analysis.radius_sq == pytest.approx(6)
    with pytest.raises(ValueError, match="needs mu > 0"):
        analysis.linear_bound(1)


@pytest.mark.slow
def test_radius_bound_without_strong_convexity():
    blocks = Blocks(lambda x, a: a * jnp.sqrt(1 + x**2), [1, 1], lipschitz=1)
    analysis = analyze(Problem(blocks), x0=[30, -30])
    assert analysis.accuracy["radius_sq"] == "upper bound"
    assert 1800 <= analysis.radius_sq <= 5 * 1800
    assert analysis.distance_sq == pytest.approx(1800)


def test_formulas():
    problem = quadratic(*random_quadratic(0))
    analysis = analyze(problem, distance_sq=3000, radius_sq=5000, mu=0.1)
    gap, k = analysis.initial_gap, np.array([1, 10, 1000])
    assert analysis.accuracy["mu"] == "supplied"
    np.testing.assert_allclose(analysis.sublinear_bound(k), 4 * 3000 / (5 + k - 1))
    np.testing.assert_allclose(analysis.sublinear_bound(k, "nng"), 8 * 5000 / k)
    np.testing.assert_allclose(analysis.linear_bound(k), (1 - 0.2 / 4.4) ** k * 3000)
    np.testing.assert_allclose(analysis.linear_bound(k, source="nng"), (1 - 0.1 / 4) ** k * gap)
    counts = [
        analysis.iterations(0.01, 0.1, strongly_convex=s, source=name)
        for s in (False, True)
        for name in ("fxy", "nng")
    ]
    expected = [
        4e6 * (1 + np.log(3)) - 2,
        4e6 * (1 + np.log(10)) + 2,
        22 * np.log(3e6),
        40 * np.log(gap / 1e-3),
    ]
    assert counts == [math.ceil(count) for count in expected]
    assert analysis.iterations(gap, 0.1) == 0
    tiny_rate = analyze(problem, mu=4e-18)
    assert tiny_rate.linear_bound(10**18, "nng") == pytest.approx(gap / math.e)


def test_counterexample_to_the_printed_count():
    analysis = analyze(quadratic([1, 1, 1e-3, 1e-3], np.zeros(4), np.ones(4)), x0=[1, -1, 0, 0])
    assert (analysis.initial_gap, analysis.distance_sq, analysis.radius_sq) == pytest.approx(
        (1, 2, 2000)
    )
    assert analysis.iterations(0.01, 0.1) == 5997


@pytest.mark.slow
def test_two_blocks_finish_in_one_step():
    analysis = analyze(quadratic([1, 3], [1, 2]))
    assert analysis.linear_bound([0, 1]).tolist() == [analysis.distance_sq, 0]
    np.testing.assert_allclose(
        exact_expectation(quadratic([1, 3], [1, 2]), 1, gap=True),
        [analysis.initial_gap, 0],
        atol=1e-14,
    )


@pytest.mark.parametrize(
    ("options", "method", "source", "reason"),
    [
        ({"lower": -9}, Pairwise(), None, "assume no limits"),
        ({"lipschitz": 1e-3}, Pairwise(), None, "lipschitz is below the curvature of block"),
        ({"lipschitz": 99, "convexity": 99}, Pairwise(), None, "convexity is above"),
        ({}, Pairwise("uniform"), "fxy", "do not cover"),
        ({}, Pairwise(PATH), "fxy", "do not cover"),
        ({}, Accelerated(restart=False), "fxy", "do not cover"),
        ({}, Accelerated(), None, "restarts have no proven bound"),
        ({}, jaxcd.PriceSearch(), None, "no bound is proven for PriceSearch"),
    ],
)
def test_a_bound_that_does_not_apply_says_why(options, method, source, reason):
    a, c, _ = random_quadratic(0)
    analysis = analyze(quadratic(a, c, **options), method=method)
    with pytest.raises(ValueError, match=reason):
        analysis.sublinear_bound(1, source)


@pytest.mark.slow
def test_exact_expectation_by_enumerating_every_sequence():
    problem, _, lipschitz, weight = matrix_problem()
    pairs, probabilities = pair_probabilities(lipschitz / weight**2)
    triangle = Graph(pairs, [1, 2, 5])
    sequences = np.array(list(itertools.product(range(3), repeat=3)))
    values = np.array([problem.value(jaxcd.replay(problem, pairs[s])) for s in sequences])
    for sampling, chances in (
        ("lipschitz", probabilities),
        ("uniform", np.ones(3) / 3),
        (triangle, np.array([1, 2, 5]) / 8),
    ):
        exact = exact_expectation(problem, 3, method=Pairwise(sampling))
        assert exact[-1] == pytest.approx(chances[sequences].prod(1) @ values)


@pytest.mark.slow
def test_exact_expectation_keeps_its_digits_on_the_300_bus_case():
    gaps = exact_expectation(jaxcd.datasets.ieee300(), 4000, gap=True)
    np.testing.assert_allclose(gaps, gaps[0] * (1 - 1 / 68) ** np.arange(4001), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "steps", "message"),
    [
        (lambda: Problem(costs.logistic([1, 1], [0, 0.1], 0, 0)), 5, "block 1 is not quadratic"),
        (
            lambda: Problem(
                Blocks(
                    lambda x, d: jnp.where(abs(x) < d, x**2, 2 * d * abs(x) - d**2),
                    [1e3, 1e3],
                    lipschitz=2,
                )
            ),
            5,
            "not quadratic",
        ),
        (lambda: quadratic(np.ones(2001), np.ones(2001)), 5, "past the limit"),
        (lambda: quadratic([1, 1], [1, 1]), 10**9, "past the limit"),
        (lambda: quadratic([1, 1], [1, 1], lower=-1), 5, "no limits"),
    ],
)
def test_exact_expectation_refuses(problem, steps, message):
    with pytest.raises(ValueError, match=message):
        exact_expectation(problem(), steps)


def assert_bounds_hold(analysis, gaps, count):
    bounds = analysis.bounds(np.arange(len(gaps)))
    assert len(bounds) == count
    for bound in bounds.values():
        assert (gaps <= bound * (1 + 1e-9) + 1e-13 * gaps[0]).all()


@given(seeds, st.sampled_from(["lipschitz", "uniform", PATH]), st.sampled_from([0, 0, 1, 2]))
def test_no_bound_is_below_the_exact_expectation(seed, sampling, flat_blocks):
    a, c, lipschitz = random_quadratic(seed)
    a[:flat_blocks] = 0
    problem, method = quadratic(a, c, lipschitz), Pairwise(sampling)
    count = (3 if sampling == "lipschitz" else 2) * (1 if flat_blocks else 2)
    assert_bounds_hold(
        analyze(problem, method=method),
        exact_expectation(problem, 300, method=method, gap=True),
        count,
    )


def subset_steps(a, lipschitz, tau):
    """Each subset's probability, and the matrix D with which it moves the error by -D e."""
    w = 1 / lipschitz
    for subset in itertools.combinations(range(len(a)), tau):
        inside = np.isin(np.arange(len(a)), subset) * w
        chance = inside.sum() / w.sum() / math.comb(len(a) - 1, tau - 1)
        yield chance, (np.diag(inside) - np.outer(inside, inside) / inside.sum()) * a


@given(seeds, st.integers(2, 5))
def test_multi_block_bounds_hold_exactly(seed, tau):
    a, c, lipschitz = random_quadratic(seed)
    error = -quadratic_optimum(a, c)[0]
    moment, gaps = np.outer(error, error), []
    steps = [(chance, np.eye(5) - move) for chance, move in subset_steps(a, lipschitz, tau)]
    for _ in range(150):
        gaps.append(a @ np.diag(moment) / 2)
        moment = sum(chance * step @ moment @ step.T for chance, step in steps)
    assert_bounds_hold(
        analyze(quadratic(a, c, lipschitz), method=MultiBlock(tau)), np.array(gaps), 6
    )


@given(seeds, st.booleans())
def test_accelerated_bounds_hold_exactly(seed, strong):
    a, c, lipschitz = random_quadratic(seed)
    error, one, zero = -quadratic_optimum(a, c)[0], np.eye(5), np.zeros((5, 5))
    moment, gaps = np.outer(*[np.tile(error, 2)] * 2), []
    alpha, theta, moves = (
        np.sqrt((a / lipschitz).min()) / 4,
        1 / 4,
        list(subset_steps(a, lipschitz, 2)),
    )
    for _ in range(100):
        gaps.append(a @ np.diag(moment)[:5] / 2)
        mix = alpha / (1 + alpha) if strong else theta
        y, z = np.hstack([(1 - mix) * one, mix * one]), np.hstack([zero, one])
        z, gain = ((1 - alpha) * z + alpha * y, 1 / (4 * alpha)) if strong else (z, 1 / (4 * theta))
        maps = [(p, np.vstack([y - move @ y, z - gain * move @ y])) for p, move in moves]
        moment = sum(p * step @ moment @ step.T for p, step in maps)
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
    problem = quadratic(a, c, lipschitz, convexity=a if strong else None)
    assert_bounds_hold(analyze(problem, method=Accelerated(restart=False)), np.array(gaps), 1)
