"""The problems of docs/recipes.md at real sizes, against CVXPY or a closed form."""

import cvxpy
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcd
from benchmarks import grids
from jaxcd import Blocks, Constraint, Problem, costs, solve

pytestmark = pytest.mark.slow
PLANTS = jaxcd.datasets.ieee300(limits=True).blocks
HALF_A, SLOPE, CAPACITY = map(
    np.asarray, (PLANTS.params["a"] / 2, PLANTS.params["slope"], PLANTS.upper)
)


def optimum(cost, *constraints):
    model = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    return pytest.approx(model.solve("CLARABEL", tol_gap_rel=1e-10), rel=1e-7)


def test_dispatch_with_an_emission_cap():
    rates = np.random.default_rng(0).uniform(0.3, 1, 69)
    x = cvxpy.Variable(69, bounds=[0, CAPACITY])
    solution = solve(
        Problem(PLANTS, 23_000, constraints={"carbon": Constraint(rates, at_most=13_500)})
    )
    cap = rates @ x <= 13_500
    assert solution.value == optimum(HALF_A @ x**2 + SLOPE @ x, cvxpy.sum(x) == 23_000, cap)
    assert solution.prices["carbon"] == pytest.approx(-cap.dual_value, rel=1e-5) != 0


@pytest.mark.parametrize("case", ["case24_ieee_rts", "case300_ieee", "case2000_goc"])
def test_dc_optimal_power_flow(case):
    grid = grids.read(grids.cases()[case])
    solution, (value, prices) = solve(grid.by_angles()), grids.by_cvxpy(grid)()
    assert solution.value == pytest.approx(value, rel=1e-8)
    np.testing.assert_allclose(solution.prices["buses"], prices, rtol=1e-6, atol=1e-6)
    assert solution.steps <= 25


def test_a_day_of_dispatch_with_ramp_limits():
    demand = 21_000 + 6000 * np.sin(np.arange(24) * np.pi / 12)
    ramp = np.repeat(0.055 * CAPACITY, 23)
    changes = sparse.kron(sparse.eye_array(69), np.diff(np.eye(24), axis=0))
    plants = costs.quadratic(2 * HALF_A, slope=SLOPE, lower=0, upper=CAPACITY[:, None])
    solution = solve(
        Problem(
            plants, demand, constraints={"ramps": Constraint(changes, at_least=-ramp, at_most=ramp)}
        )
    )
    x = cvxpy.Variable((69, 24), nonneg=True)
    rows = (
        cvxpy.sum(x, 0) == demand,
        x <= CAPACITY[:, None],
        cvxpy.abs(changes @ x.flatten("C")) <= ramp,
    )
    assert solution.value == optimum(cvxpy.sum(HALF_A @ x**2 + SLOPE @ x), *rows)
    assert np.count_nonzero(solution.prices["ramps"]) > 50


def test_raking_agrees_with_iterative_proportional_fitting():
    rng = np.random.default_rng(0)
    traits = {"age": rng.integers(5, size=3000), "region": rng.integers(3, size=3000)}
    design = rng.uniform(1, 9, 3000)
    margins = {"age": np.array([1, 2, 3, 2, 1]) * 1e3, "region": np.array([5, 3.99, 0.01]) * 1e3}
    rows = {name: Constraint.groups(traits[name], margins[name]) for name in traits}
    weights = design.copy()
    for name in 100 * list(traits):
        weights *= (margins[name] / np.bincount(traits[name], weights))[traits[name]]
    np.testing.assert_allclose(
        solve(Problem(costs.entropy(design), constraints=rows)).x, weights, rtol=1e-8
    )


def test_traffic_from_several_origins():
    import networkx

    rng = np.random.default_rng(0)
    roads = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(5, 5)).to_directed()
    edges, trips = np.array(roads.edges), -rng.uniform(0, 0.3, (25, 3))
    trips[[0, 12, 24], range(3)] -= trips.sum(0)
    free, capacity = rng.uniform(1, 2, (2, len(edges)))
    links = Blocks(
        lambda x, p: p[0] * (x.sum() + 0.03 * x.sum() ** 5 / p[1] ** 4), (free, capacity), lower=0
    )
    solution = solve(Problem(links, constraints={"trips": Constraint.flow(edges, trips)}))
    x = cvxpy.Variable((len(edges), 3), nonneg=True)
    incidence = np.eye(25)[edges[:, 0]] - np.eye(25)[edges[:, 1]]
    cost = free @ cvxpy.sum(x, 1) + 0.03 * free / capacity**4 @ cvxpy.sum(x, 1) ** 5
    assert solution.value == optimum(cost, incidence.T @ x == trips) and solution.steps <= 20


def test_a_factor_portfolio_with_sector_limits_and_trading_costs():
    rng = np.random.default_rng(0)
    exposure = rng.normal(0, 0.2, (5, 200))
    own = rng.uniform(0.01, 0.1, 200)
    gain = rng.normal(0.05, 0.03, 200)
    sector, held = rng.integers(8, size=200), np.full(200, 1 / 200)
    blocks = {
        "assets": costs.quadratic(
            10 * own, slope=-gain, lower=0, penalty=jaxcd.penalties.l1(0.02, held)
        ),
        "factors": costs.quadratic(np.full(5, 10.0), weight=0),
    }
    rows = {
        "exposure": Constraint({"assets": exposure, "factors": -np.eye(5)}, 0),
        "sectors": Constraint.groups({"assets": sector, "factors": None}, at_most=0.14),
    }
    solution, x = solve(Problem(blocks, 1, constraints=rows)), cvxpy.Variable(200, nonneg=True)
    cost = (
        5 * own @ x**2
        + 5 * cvxpy.sum_squares(exposure @ x)
        - gain @ x
        + 0.02 * cvxpy.norm1(x - held)
    )
    assert solution.value == optimum(cost, cvxpy.sum(x) == 1, np.eye(8)[sector].T @ x <= 0.14)
    assert (solution.x["assets"] == held).sum() == (np.abs(x.value - held) < 1e-6).sum() > 20


def test_the_dual_of_a_linear_svm():
    from sklearn.datasets import load_breast_cancer

    data, label = load_breast_cancer(return_X_y=True)
    data, label = (data - data.mean(0)) / data.std(0), 2.0 * label - 1
    blocks = {
        "alpha": costs.linear(-np.ones(569), lower=0, upper=1, weight=label),
        "w": costs.quadratic(np.ones(30), weight=0),
    }
    rows = {"w": Constraint({"alpha": data.T * label, "w": -np.eye(30)}, 0)}
    solution = solve(Problem(blocks, 0, constraints=rows))
    w = cvxpy.Variable(30)
    b = cvxpy.Variable()
    hinge = cvxpy.pos(1 - cvxpy.multiply(label, data @ w + b))
    assert -solution.value == optimum(cvxpy.sum_squares(w) / 2 + cvxpy.sum(hinge))
    np.testing.assert_allclose(
        jnp.append(solution.x["w"], -solution.price), [*w.value, b.value], atol=1e-4
    )
