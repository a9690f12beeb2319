"""Ordinary inputs on which a tolerance, a scale or a regularization can hide a wrong answer."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import optimize, sparse, special

import jaxcd
from jaxcd import Blocks, Constraint, Problem, Status, StatusWarning, costs, solve
from tests.solve.test_solve_against_cvxpy import coupled

pytestmark = pytest.mark.slow


@pytest.fixture(params=["float32", "float64"])
def eps(request):
    if request.param == "float32":
        request.getfixturevalue("x64_off")
    return np.finfo(request.param).eps


def differences(count, order):
    matrix = sparse.eye_array(count, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def fit(y, order, lower=-np.inf):
    """The nearest x to y whose differences of this order are not negative."""
    blocks = costs.quadratic(np.ones(len(y)), y, lower=np.broadcast_to(lower, len(y)))
    return Problem(
        blocks, constraints={"shape": Constraint(differences(len(y), order), at_least=0)}
    )


@pytest.mark.parametrize("count", [200, 2000])
def test_the_rows_of_a_chain_do_not_add_up_their_tolerances(count, x64_off):
    t = np.linspace(0, 1, count)
    for y in 1000 + np.array([t, -t, np.sin(6 * t)]):
        y = y.astype(np.float32).astype(float)
        expected = optimize.isotonic_regression(y).x
        np.testing.assert_allclose(solve(fit(y, 1)).x, expected, atol=5e-4, rtol=0)


def test_nor_do_they_far_from_zero_in_float64():
    y = 1.7e9 + np.linspace(0, 1, 200)
    np.testing.assert_allclose(solve(fit(y, 1)).x, y, atol=1e-6, rtol=0)
    np.testing.assert_allclose(solve(fit(y[::-1], 1)).x, y.mean(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("count, limit", [(2000, -np.inf), (3000, -1)])
def test_the_convex_fit_of_a_concave_curve_is_the_regression_line(count, limit):
    t = np.arange(1, count + 1) / count
    line = np.polyval(np.polyfit(t, np.sqrt(t), 1), t)
    solution = solve(fit(np.sqrt(t), 2, np.append(limit, np.full(count - 1, -np.inf))))
    np.testing.assert_allclose(solution.x, line, atol=1e-9)
    assert solution.value == pytest.approx(((line - np.sqrt(t)) ** 2).sum() / 2, rel=1e-9)


def test_what_float32_cannot_resolve_is_no_success(x64_off):
    t = np.arange(1, 2001) / 2000
    with pytest.warns(StatusWarning, match="(STALLED|MAX_STEPS).*more digits than float32"):
        solve(fit(1000 + np.sqrt(t), 2))


def test_float64_is_advised_only_where_it_is_off(eps):
    with pytest.warns(StatusWarning, match="MAX_STEPS"):
        message = solve(beside_a_dear_plant(1e7, 100), max_steps=1).message
    assert ("float64" in message) == (eps > 1e-10)


def beside_a_dear_plant(price, demand):
    plants = costs.linear([20, 30, price], lower=0, upper=200)
    return Problem(plants, constraints={"zones": Constraint.groups([0, 0, 1], [100, demand])})


@pytest.mark.every_case
@pytest.mark.parametrize("price", [1e7, 1e12])
def test_a_huge_cost_hides_no_small_one(price, eps):
    solution = solve(beside_a_dear_plant(price, 100))
    np.testing.assert_allclose(solution.x, [100, 0, 100], rtol=4 * eps)
    np.testing.assert_allclose(solution.prices["zones"], [20, price], rtol=4 * eps)


def table(rows, columns):
    margins = {
        "rows": Constraint.groups([0, 0, 1, 1], rows),
        "columns": Constraint.groups([0, 1, 0, 1], columns),
    }
    return Problem(costs.entropy(np.ones(4)), constraints=margins)


@pytest.mark.parametrize(
    "total, small", [(1e7, 10), (1, 1e-14), (1, 1e-20), (1, 0)], ids=lambda number: f"{number:g}"
)
def test_a_huge_row_hides_no_small_one(total, small, eps):
    solution = solve(table([total - small, small], [total / 2, total / 2]))
    expected = np.array([total - small, total - small, small, small]) / 2
    np.testing.assert_allclose(solution.x, expected, rtol=32 * eps, atol=(small == 0) * eps**1.5)


def test_the_derivative_of_a_nearly_linear_cost_is_not_damped(eps):
    def first(slope, a):
        return solve(Problem(costs.quadratic(jnp.full(3, a), slope=slope, lower=0), 1)).x[0]

    slopes = jax.jit(jax.grad(first))
    for a in (1e-5, 1e-10)[: 1 + (eps < 1e-10)]:
        expected = np.array([-2, 1, 1]) / (3 * a)
        np.testing.assert_allclose(slopes(jnp.ones(3), a), expected, rtol=eps**0.5)


def test_a_derivative_that_does_not_exist_is_nan():
    def first(slope, total):
        return solve(Problem(costs.linear(slope, lower=0, upper=10), total)).x[0]

    for mode in (jax.jacfwd, jax.jacrev):
        by_slope, by_total = jax.jit(mode(first, (0, 1)))(jnp.array([2.0, 2, 5]), 15.0)
        np.testing.assert_allclose([*by_slope, by_total], [np.nan, np.nan, 0, 0.5], atol=1e-12)

    # One margin of a table cannot change alone, but two can together.
    def corner(rows, columns):
        return solve(table(rows, columns)).x[0]

    margins, more = (jnp.array([1.0, 3]), jnp.array([2.0, 2])), jnp.array([1.0, 0])
    change = jax.jit(lambda *tangents: jax.jvp(corner, margins, tangents)[1])
    assert np.isnan(change(more, 0 * more))
    assert change(more, more) == pytest.approx(2 / 4 + 1 / 4 - 2 / 16)


ENTROPIES = {
    "log": lambda x, s: x * jnp.log(x) - s * x,
    "xlogy": lambda x, s: xlogy(x, x) - s * x,
    "entr": lambda x, s: -jax.scipy.special.entr(x) - s * x,
    "guarded": lambda x, s: jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0) - s * x,
    "factored": lambda x, s: x * (jnp.log(x) - s),
}


def soft_top(cost, logits, count, **rows):
    """The first entry and its gradient, and the solution, for each row of logits."""

    def first(logits):
        blocks = Blocks(cost, logits, lower=0, upper=1)
        solution = solve(Problem(blocks, count, constraints=rows))
        return solution.x[0], solution

    return jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(jnp.asarray(logits))


@pytest.mark.parametrize(
    "name, rows",
    [
        *((name, False) for name in ("log", "xlogy", "entr", "guarded")),
        *((name, True) for name in ("factored", "guarded")),
    ],
)
def test_softmax_with_tiny_and_masked_entries(name, rows, x64_off):
    least = np.finfo(np.float32).min
    logits = np.array([[13, 1, -30], [1, 13, -90], [1, 2, -np.inf], [1, least, 2], [1, -1e9, 0]])
    slack = {"slack": Constraint([1, 2, 3], at_most=9)} if rows else {}
    slopes, solution = soft_top(ENTROPIES[name], logits, 1, **slack)
    shares, price = special.softmax(logits, 1), 1 - special.logsumexp(logits, 1)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, shares, rtol=2e-5, atol=1e-16)
    np.testing.assert_allclose([solution.price, solution.value + 1], [price, price], rtol=2e-5)
    np.testing.assert_allclose(slopes, shares[:, :1] * (np.eye(3)[0] - shares), atol=1e-6)


@pytest.mark.parametrize("rows", [False, True], ids=["total", "rows"])
def test_soft_top_four_of_sixteen(rows, eps):
    logits = np.random.default_rng(0).normal(0, 15, (300, 16)).astype(np.float32).astype(float)
    slack = {"slack": Constraint(np.arange(16), at_most=99)} if rows else {}
    slopes, solution = soft_top(ENTROPIES["log"], logits, 4, **slack)

    def shares(row):
        level = optimize.brentq(
            lambda t: np.exp(np.minimum(row - t, 0)).sum() - 4, -99, 99, xtol=1e-15
        )
        return np.exp(np.minimum(row - level, 0))

    assert solution.converged.all() and np.isfinite(slopes).all()
    np.testing.assert_allclose(solution.x, [shares(row) for row in logits], atol=100 * eps)


def test_masks_reach_goods_and_the_arrays_that_a_cost_reads():
    logits = jnp.array([[1.0, -jnp.inf], [2.0, 0], [-jnp.inf, 1]])
    for blocks in (
        Blocks(lambda x, s: (xlogy(x, x) - s * x).sum(), logits, lower=0),
        Blocks(lambda x, i: (xlogy(x, x) - logits[i] * x).sum(), jnp.arange(3), lower=0),
    ):
        solution = solve(Problem(blocks, [1, 1]))
        np.testing.assert_allclose(solution.x, special.softmax(logits, 0), atol=1e-12)
        assert solution.value == pytest.approx(-special.logsumexp(logits, 0).sum())
    with pytest.raises(ValueError, match="infeasible"):
        solve(Problem(Blocks(ENTROPIES["log"], [0, -np.inf], lower=0, upper=1), 1.5))


def test_entropic_transport_agrees_with_sinkhorn(eps):
    rng = np.random.default_rng(0)
    distance = ((rng.random((12, 1, 2)) - rng.random((15, 2))) ** 2).sum(-1)
    sources, sinks = (rng.dirichlet(np.full(count, 9)) for count in distance.shape)
    row, column = np.indices(distance.shape).reshape(2, -1)
    margins = {"from": Constraint.groups(row, sources), "to": Constraint.groups(column, sinks)}

    def cost_of_plan(logits):
        solution = solve(Problem(Blocks(ENTROPIES["log"], logits, lower=0), constraints=margins))
        return solution.x @ distance.ravel(), solution

    slopes, solution = jax.jit(jax.grad(cost_of_plan, has_aux=True))(-100 * distance.ravel())
    plan = np.exp(-100 * distance)
    for _ in range(20_000):
        plan *= (sources / plan.sum(1))[:, None]
        plan *= sinks / plan.sum(0)
    assert plan.min() < 1e-30 and solution.converged and np.isfinite(slopes).all()
    np.testing.assert_allclose(solution.x, plan.ravel(), rtol=eps**0.5, atol=1e-16)


@pytest.mark.long
@pytest.mark.parametrize("as_rows", [False, True])
def test_many_interacting_goods_with_limits_and_a_penalty(as_rows):
    rng = np.random.default_rng(0)
    roots, slopes = rng.normal(size=(500, 8, 8)), rng.normal(size=(500, 8))
    params, penalty = (roots, slopes, np.ones(500)), jaxcd.penalties.l1(0.1)
    blocks = Blocks(coupled, params, lower=-1, upper=1, penalty=penalty)
    rows = {"sum": Constraint(np.ones(500), np.ones(8))}
    problem = (
        Problem(blocks, shape=(8,), constraints=rows) if as_rows else Problem(blocks, np.ones(8))
    )
    x = cvxpy.Variable((500, 8), bounds=[-1, 1])
    cost = cvxpy.sum_squares(
        sparse.block_diag(list(map(sparse.coo_array, roots))) @ x.flatten("C")
    ) + cvxpy.vdot(slopes, x)
    cost += cvxpy.sum(cvxpy.log_sum_exp(x, axis=1)) + 0.1 * cvxpy.sum(cvxpy.abs(x))
    value = cvxpy.Problem(cvxpy.Minimize(cost), [cvxpy.sum(x, 0) == 1]).solve("CLARABEL")
    for x0 in (None, np.full((500, 8), 1 / 500)):
        solution = solve(problem, x0=x0)
        assert solution.value == pytest.approx(value, rel=1e-7) and solution.steps <= 30


def test_a_power_flow_that_sheds_load_at_a_million(x64_off):
    rng, eye = np.random.default_rng(0), np.eye(4)
    ends = eye[[0, 1, 2, 3, 0]] - eye[[1, 2, 3, 0, 2]]
    shed = 0
    for _ in range(40):
        flows = rng.uniform(5, 20, (5, 1)) * ends
        load, rating = rng.uniform(20, 150, 4), rng.uniform(20, 100, 5)
        slope = np.r_[rng.uniform(10, 50, 4), np.full(4, 1e6), np.zeros(4)]
        limits = (
            np.r_[np.zeros(8), np.full(4, -np.inf)],
            np.r_[rng.uniform(0, 300, 4), load, np.full(4, np.inf)],
        )
        buses, lines = np.c_[eye, eye, -ends.T @ flows], np.c_[0 * ends, 0 * ends, flows]
        rows = {
            "buses": Constraint(buses, load),
            "lines": Constraint(lines, at_least=-rating, at_most=rating),
        }
        solution = solve(
            Problem(costs.linear(slope, lower=limits[0], upper=limits[1]), constraints=rows)
        )
        peer = optimize.linprog(
            slope, np.r_[lines, -lines], np.r_[rating, rating], buses, load, np.transpose(limits)
        )
        # Where the load is shed is often a tie.
        np.testing.assert_allclose(solution.x[:4], peer.x[:4], atol=1e-3)
        np.testing.assert_allclose(
            solution.prices["buses"], peer.eqlin.marginals, rtol=1e-4, atol=0.5
        )
        shed += peer.x[4:8].sum() > 1
    assert shed > 5


@pytest.mark.long
def test_the_start_keeps_clear_of_steep_costs_and_grows_to_a_far_optimum():
    steep = [costs.exponential([1, 1], [1, 1], lower=0), costs.linear([5], lower=0)]
    rows = {"pair": Constraint([[1, -1, 0]], 0)}
    solution = solve(Problem(steep, 1e6, constraints=rows))
    np.testing.assert_allclose(solution.x[0], np.log(5), rtol=1e-12)
    assert solution.steps <= 30
    # The rows alone suggest an x of 1e-12.
    rows = {"rows": Constraint([[1, -1, 0], [1, 1, 1]], at_least=[1e-12, 0], at_most=[1e-12, 9])}
    solution = solve(Problem(costs.linear([-2, -1, -1], lower=0), constraints=rows))
    np.testing.assert_allclose(solution.x, [4.5, 4.5, 0], atol=1e-11)
    assert solution.steps <= 30 and solution.status == Status.SUCCESS


@pytest.mark.long
def test_shedding_that_hides_the_plants_slopes_is_no_success(request):
    """In float64 the same prices leave the plants' outputs exact, so that is the oracle."""

    def power_flow(seed, buses=12):
        rng, eye, none = np.random.default_rng(seed), np.eye(buses), np.zeros(buses)
        starts = np.r_[np.arange(buses), rng.integers(buses, size=6)]
        spans = np.r_[np.ones(buses, int), rng.integers(2, buses - 1, size=6)]
        ends = eye[starts] - eye[(starts + spans) % buses]
        flows = rng.uniform(5, 20, (len(ends), 1)) * ends
        load, rating = rng.uniform(20, 150, buses), rng.uniform(20, 100, len(ends))
        slope = np.r_[rng.uniform(20, 22, buses), none + 1e6, none]
        a = np.r_[rng.uniform(0.005, 0.1, buses), none, none]
        upper = np.r_[rng.uniform(0, 500, buses) * (rng.random(buses) < 0.7), load, none + np.inf]
        lower = np.r_[none, none, none - np.inf]
        blocks = costs.quadratic(a, slope=slope, lower=lower, upper=upper)
        rows = {
            "buses": Constraint(np.c_[eye, eye, -ends.T @ flows], load),
            "lines": Constraint(np.c_[0 * ends, 0 * ends, flows], at_least=-rating, at_most=rating),
        }
        return Problem(blocks, constraints=rows)

    exact = [np.asarray(solve(power_flow(seed)).x[:12]) for seed in range(100)]
    request.getfixturevalue("x64_off")
    with pytest.warns(StatusWarning, match="cannot place x.*large prices"):
        found = [solve(power_flow(seed)) for seed in range(100)]
    errors = [np.abs(s.x[:12] - x).max() / x.max() for s, x in zip(found, exact, strict=True)]
    converged = np.array([s.converged for s in found])
    assert max(errors) > 0.05 and np.max(errors, where=converged, initial=0) < 0.01
    assert converged.sum() >= 80


def test_a_row_of_tiny_numbers_leaves_the_derivatives_finite(x64_off):
    def optimum(c):
        rows = Constraint(np.array([[1, 1, 0.2], [0.3e-20, -1e-20, 1e-20]]), at_most=1)
        blocks = costs.quadratic(np.ones(3), c, lower=-2, upper=2)
        return solve(Problem(blocks, constraints={"rows": rows})).x

    c, row = jnp.array([1, 1.5, 0.3]), np.array([1, 1, 0.2])
    x, change = jax.jvp(optimum, (c,), (jnp.array([1.0, 0, 0]),))
    np.testing.assert_allclose(x, c - row * (row @ c - 1) / (row @ row), rtol=1e-5)
    np.testing.assert_allclose(change, np.array([1, 0, 0]) - row / (row @ row), rtol=1e-5)
