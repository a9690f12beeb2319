"""The source "sharp", against means that are found by following every sequence of pairs."""

import itertools
import math

import jax.numpy as jnp
import networkx
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Graph, Pairwise, Problem
from jaxcd._sampling.network import connectivity, modes, resistance
from jaxcd.samplers import Weighted
from jaxcd.theory import analyze, exact_expectation
from tests.oracles import dense_constants, quadratic, random_quadratic

PAIRS = np.array(list(itertools.combinations(range(4), 2)))


def bent(x, p):
    """A share mu of the curvature is everywhere, and the rest only within the width."""
    size = jnp.abs(x)
    huber = jnp.where(size <= p["width"], x**2 / 2, p["width"] * (size - p["width"] / 2))
    return p["lipschitz"] * (p["mu"] * x**2 / 2 + (1 - p["mu"]) * huber)


def enumerated(p, x0, chances, steps):
    """Return the mean gaps and the last gaps with their chances. The optimum is 0."""
    lipschitz, mu, width = p["lipschitz"], p["mu"], p["width"]
    x, weights, means = x0[None], np.ones(1), []
    for _ in range(steps + 1):
        near = np.clip(x, -width, width)
        gaps = (lipschitz * (mu * x**2 / 2 + (1 - mu) * near * (x - near / 2))).sum(1)
        means.append(weights @ gaps)
        slopes, moves = lipschitz * (mu * x + (1 - mu) * near), []
        for i, j in PAIRS:
            d = (slopes[:, i] - slopes[:, j]) / (lipschitz[i] + lipschitz[j])
            moves.append(x - np.outer(d, np.eye(4)[i] - np.eye(4)[j]))
        x, weights = np.concatenate(moves), np.outer(chances, weights).ravel()
    return np.array(means)


def mean_over_bound(p, x0, chances=None, steps=5):
    """Return it for each kind of sharp bound, from step 1 on. No chances means FXY's."""
    sigma = p["mu"] * p["lipschitz"]
    problem = Problem(Blocks(bent, p, lipschitz=p["lipschitz"], convexity=sigma))
    found = analyze(
        problem, x0, method=Pairwise() if chances is None else Pairwise(Graph(PAIRS, chances))
    )
    chances = (1 / p["lipschitz"])[PAIRS].sum(1) if chances is None else chances
    means, bounds = (
        enumerated(p, x0, chances / chances.sum(), steps),
        found.bounds(range(steps + 1)),
    )
    return {
        kind: (means / bound)[1:] for (source, kind), bound in bounds.items() if source == "sharp"
    }


def costs(lipschitz, mu, width):
    given = {"lipschitz": lipschitz, "mu": mu, "width": width}
    return {name: np.broadcast_to(value, 4).astype(float) for name, value in given.items()}


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("any_pairs", [False, True])
def test_no_mean_is_above_a_sharp_bound(any_pairs):
    rng, ratios = np.random.default_rng(0), []
    for case in range(40):
        p = costs(
            10 ** rng.uniform(-1, 1, 4), case % 2 * rng.random(), 10 ** rng.uniform(-1, 0.5, 4)
        )
        x0, chances = rng.normal(size=4), rng.dirichlet(np.ones(6))
        chances[case % 6] *= case % 3 > 0
        found = mean_over_bound(p, x0 - x0.mean(), chances if any_pairs else None)
        assert len(found) == 1 + case % 2
        ratios += map(max, found.values())
    assert 0.5 < max(ratios) <= 1 + 1e-9


@pytest.mark.slow
def test_the_bounds_for_fxys_pairs_are_attained():
    start = np.array([1.0, -1, 1, -1])
    hardest = mean_over_bound(costs(1, 0, 3 / 5), start)["sublinear"]
    assert 0.8 < hardest.max() <= 1
    # As N grows, the first step comes as close as one likes. Unlike signs trade h, and others 0.
    blocks = 1000
    h, unlike = (blocks - 1) / (blocks + 1), blocks / 2 / (blocks - 1)
    mean = blocks * h * (1 - h / 2) - unlike * (2 * h * (1 - h / 2) - (1 - h) ** 2)
    bound = analyze(jaxcd.datasets.worst_case(blocks, steps=1)).sublinear_bound(1, "sharp")
    assert 1 - 1e-5 < mean / bound <= 1
    # With quadratics of curvature mu L_i the mean is mu times the bound, so it has the same rate.
    ratios = mean_over_bound(costs([1, 2, 5, 9], 0.3, 1e-12), start)["linear"]
    np.testing.assert_allclose(ratios, 0.3)


def test_the_linear_bound_for_any_pairs_has_the_true_rate_if_they_are_fxys():
    """Both theorems apply here, but a graph is given the general one. V is then twice the gap."""
    p = costs([1, 2, 5, 9], 1, 1)
    ratios = mean_over_bound(p, np.array([1.0, -1, 3, -3]), (1 / p["lipschitz"])[PAIRS].sum(1))
    np.testing.assert_allclose(ratios["linear"], 1 / 2)


@pytest.mark.parametrize("kind", ["uniform", "star", "graph"])
def test_formulas_for_any_pairs_with_weights(kind):
    (a, c, lipschitz), weight = random_quadratic(2), np.array([1, -2, 0.5, 3, 1])
    edges = np.array(list(itertools.combinations(range(5), 2)))
    shares = np.ones(5) if kind == "uniform" else np.array([0, 0, 1, 0, 2.0])
    sampling, chances = "uniform" if kind == "uniform" else Weighted(shares), shares[edges].sum(1)
    if kind == "graph":  # It has a repeated edge, and a loop that is never drawn.
        edges = np.array([(0, 1), (1, 0), (1, 2), (2, 3), (3, 4), (4, 1), (2, 2)])
        sampling, chances = Graph(edges, np.arange(1, 8)), np.array([1, 2, 3, 4, 5, 6, 0])
    found = analyze(quadratic(a, c, lipschitz, weight=weight), method=Pairwise(sampling))
    gamma, nu, inverse = dense_constants(edges, chances, lipschitz / weight**2)
    assert (found.gamma, found.nu) == pytest.approx((gamma, nu))
    assert found.sources == ("nng", "sharp") and found.accuracy["nu"] == "exact"
    error, k, mu = weight * np.asarray(found.x), np.array([0, 7, 300]), found.mu
    start, rate = (
        error @ inverse @ error / 2 + nu * found.initial_gap,
        2 * mu / (1 / gamma + mu * nu),
    )
    np.testing.assert_allclose(found.sublinear_bound(k, "sharp"), start / (nu + k))
    np.testing.assert_allclose(found.linear_bound(k, "sharp"), (1 - rate) ** k * start / nu)
    assert found.rates["sharp"] == pytest.approx(rate)
    count = found.iterations(0.01, 0.1, strongly_convex=True, source="sharp")
    assert count == math.ceil(np.log(start / nu / 1e-3) / rate)


def test_step_counts_are_markovs_or_fewer_and_never_above_fxys():
    problem = quadratic(*random_quadratic(0))
    unbounded = analyze(problem, distance_sq=3000, radius_sq=np.inf)
    assert unbounded.iterations(0.01, 0.1, source="sharp") == 4 * 3000 / 2 / 1e-3 - 4
    bounded = analyze(problem, distance_sq=3000, radius_sq=5000)
    # Thirteen phases of n steps fail with a chance of at most (3 / 5) (1e6 / (4 + n))^13.
    phase = math.ceil(1e6 * (0.6 / 1e-6) ** (1 / 13) - 4)
    assert bounded.iterations(0.01, 1e-6, source="sharp") == 13 * phase
    for rho, strong in itertools.product((0.9, 0.3, 0.1, 1e-9), (False, True)):
        counts = [
            bounded.iterations(0.01, rho, strongly_convex=strong, source=s)
            for s in ("sharp", "fxy")
        ]
        assert counts[0] < counts[1]


@pytest.mark.parametrize("blocks", [9, pytest.param(2, marks=pytest.mark.slow)])
def test_the_worst_case_is_within_a_factor_of_two(blocks, key):
    problem, m = jaxcd.datasets.worst_case(blocks, steps=60), blocks - 1
    found = analyze(problem)
    assert found.distance_sq == pytest.approx(blocks - blocks % 2) and abs(found.optimum) < 1e-15
    study = jaxcd.estimate(problem, key, 60, 2000)
    mean, error = (
        np.asarray(a)[-1] / found.sublinear_bound(60, "sharp") for a in (study.mean, study.stderr)
    )
    least = (m + 60) / (m + 120) * (1 - blocks % 2 / blocks)
    assert least - 4 * error - 1e-12 <= mean <= 0.65


@pytest.mark.parametrize(
    "network",
    [
        networkx.cycle_graph(300),
        networkx.grid_2d_graph(20, 9),
        networkx.barbell_graph(70, 40),
        networkx.random_regular_graph(4, 200, seed=0),
    ],
    ids=["ring", "grid", "barbell", "expander"],
)
def test_constants_of_a_network_and_the_bounds_that_stand_in_for_them(network, monkeypatch):
    rng, edges = np.random.default_rng(0), np.asarray(Graph.from_networkx(network).edges, int)
    lipschitz, chances = 10 ** rng.uniform(-2, 2, len(network)), rng.uniform(0.1, 1, len(edges))
    distribution, error = connectivity.ByEdges(edges, chances), rng.normal(size=(len(network), 2))
    error -= error.mean(0)
    gamma, nu, inverse = dense_constants(edges, chances, lipschitz)
    far = np.trace(error.T @ inverse @ error)
    found = connectivity.connectivity(distribution, lipschitz)
    assert found[:2] == pytest.approx((gamma, nu), rel=2e-6) and found[2:] == ("exact", "exact")
    assert connectivity.network_distance_sq(distribution, lipschitz, gamma, error) == pytest.approx(
        far
    )

    monkeypatch.setattr(resistance, "_MOST_WORK", 0)
    monkeypatch.setattr(modes, "_FACTOR_WORK", 0)
    found = connectivity.connectivity(distribution, lipschitz)
    assert found.nu_accuracy == "upper bound" and nu <= found.nu <= 1 / found.gamma
    assert connectivity.network_distance_sq(distribution, lipschitz, gamma, error) == pytest.approx(
        far
    )
    monkeypatch.setattr(modes, "_ROUNDS", (1,))
    assert connectivity.network_distance_sq(distribution, lipschitz, gamma, error) >= far * (
        1 - 1e-9
    )


@pytest.mark.parametrize("shares", [np.ones(5), np.array([0, 0, 1, 0, 2.0])], ids=["even", "star"])
def test_too_many_pairs_to_list_still_get_true_bounds(shares, monkeypatch):
    a, c, lipschitz = random_quadratic(4)
    problem, method = quadratic(a, c, lipschitz), Pairwise(Weighted(shares))
    exact = analyze(problem, method=method)
    monkeypatch.setattr(connectivity, "MOST_LISTED_BLOCKS", 4)
    found = analyze(problem, method=method)
    assert (found.accuracy["gamma"], found.accuracy["nu"]) == ("lower bound", "upper bound")
    assert 0 < found.gamma <= exact.gamma and exact.nu <= found.nu
    gaps = exact_expectation(problem, 200, method=method, gap=True)
    assert all((gaps <= bound * (1 + 1e-9)).all() for bound in found.bounds(range(201)).values())


@pytest.mark.slow
def test_a_ring_of_100_000_has_its_closed_form():
    nodes = 100_000
    ring = Graph(np.column_stack([np.arange(nodes), np.roll(np.arange(nodes), 1)]))
    centers = np.cos(2 * np.pi * np.arange(nodes) / nodes)
    found = analyze(quadratic(np.ones(nodes), centers), method=Pairwise(ring))
    assert found.nu == pytest.approx(nodes - 1, rel=1e-6) and found.accuracy["nu"] == "exact"
    # The start is the slowest mode, whose eigenvalue is gamma.
    gamma = (1 - np.cos(2 * np.pi / nodes)) / nodes
    start = (centers @ centers) / (2 * gamma) + found.nu * found.initial_gap
    assert found.sublinear_bound(0, "sharp") == pytest.approx(start / found.nu, rel=1e-5)
