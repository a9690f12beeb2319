"""Ordinary problems on which a search can stall, against their exact optima or CVXPY's."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Constraint, Graph, Pairwise, Problem, costs

CURVATURES = np.array([1e-3, 2, 1, 1e-3, 4, 0.5])
COMPLETE = [(i, j) for i in range(6) for j in range(i)]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.optimized
@pytest.mark.parametrize("sampling", ["lipschitz", Graph(COMPLETE, "lipschitz")], ids=repr)
def test_blocks_on_their_limits_that_take_nearly_all_draws_are_no_stall(sampling, key):
    blocks = costs.quadratic(CURVATURES, slope=[0.3, 0, -1, 0.7, 0.2, 0.1], lower=0, upper=1)
    found = jaxcd.solve(Problem(blocks, 3.2), method=Pairwise(sampling), key=key, max_steps=10**7)
    np.testing.assert_allclose(found.x, np.array([110, 29, 110, 0, 9, 94]) / 110, atol=1e-9)


@pytest.mark.slow
def test_flows_with_linear_arcs_and_distant_limits():
    """Cycles of negative cost carry millions, whose rounding must not reach the small rows."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(18, 22))
    edges, incidence = np.array(grid.edges), -nx.incidence_matrix(grid, oriented=True)
    for seed in (2, 19, 20):
        rng = np.random.default_rng(seed)
        a = rng.uniform(0.5, 2, len(edges)) * (rng.random(len(edges)) < 0.5)
        supply = rng.normal(size=len(grid))
        supply -= supply.mean()
        slope = rng.uniform(-(seed % 2), 1, len(edges))
        arcs = costs.quadratic(a, slope=slope, lower=-3e6, upper=3e6)
        found = jaxcd.solve(Problem(arcs, constraints={"nodes": Constraint.flow(edges, supply)}))
        x = cp.Variable(len(edges))
        rows = [incidence @ x == supply / 1e3, cp.abs(x) <= 3e3]
        best = 1e3 * cp.Problem(cp.Minimize(500 * a @ x**2 + slope @ x), rows).solve("CLARABEL")
        assert found.value == pytest.approx(best, rel=1e-7) and found.steps < 60


def shortfall(x, p):
    return jnp.maximum(p["need"] - x, 0) ** p["power"] + p["price"] * x


def shortfalls(seed, power, dtype):
    rng = np.random.default_rng(seed)
    params = {"need": rng.uniform(1, 3, 12), "power": np.full(12, power)}
    rows = rng.uniform(0, 1, (2, 12))
    params["price"] = np.random.default_rng(seed + 999).uniform(0, 0.5, 12) * (seed >= 45)
    blocks = Blocks(shortfall, {name: a.astype(dtype) for name, a in params.items()}, lower=0)
    total, cap = [(10, 5), (20, 9), (30, 14)][seed % 3]
    problem = Problem(blocks, total, constraints={"c": Constraint(rows.astype(dtype), at_most=cap)})
    x = cp.Variable(12, nonneg=True)
    cost = cp.sum(cp.pos(params["need"] - x) ** power) + params["price"] @ x
    return problem, cp.Problem(cp.Minimize(cost), [cp.sum(x) == total, rows @ x <= cap])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "powers"), [("f4", [1.5]), ("f8", [1.25, 1.5, 1.75])])
def test_powers_of_a_shortfall_within_rows(dtype, powers):
    for power in powers:
        for seed in (1, 2, 10, 44, 62, 73, 83):
            problem, peer = shortfalls(seed, power, dtype)
            assert jaxcd.solve(problem).value == pytest.approx(peer.solve("CLARABEL"), 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("power", [lambda y: y**1.5, lambda y: y * jnp.sqrt(y)])
def test_a_clipped_power_beside_a_square_has_its_derivatives(power):
    """The first block is beyond its need, where its cost is x², and the second is x² too."""

    def first(total, need):
        blocks = Blocks(lambda x, s: x**2 + power(jax.nn.relu(s - x)), jnp.stack([need, -9.0]))
        return jaxcd.solve(Problem(blocks, total)).x[0]

    np.testing.assert_allclose(jax.grad(first, (0, 1))(4.0, 1.0), [0.5, 0], atol=1e-9)


def test_water_filling_in_bits_has_a_finite_gap():
    gains = np.random.default_rng(0).uniform(0.5, 2, (5, 4))
    blocks = Blocks(lambda x, g: -jnp.log2(1 + g * x).sum(), gains, lower=0)
    found = jaxcd.solve(Problem(blocks, np.full(4, 50.0)))
    level = (50 + (1 / gains).sum(0)) / 5
    np.testing.assert_allclose(found.x, level - 1 / gains, rtol=1e-9)
    assert found.gap < 1e-9
