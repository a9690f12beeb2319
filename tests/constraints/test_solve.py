import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Blocks, Constraint, Problem, Status, StatusWarning, costs, solve
from tests.constraints import fuzzing

inf = np.inf
RNG = np.random.default_rng(0)
A_, C, MATRIX = RNG.uniform(1, 3, 6), RNG.normal(size=6), RNG.normal(size=(3, 6))


def small(matrix=MATRIX, least=(1, -inf, -inf), most=(1, -2, 50), a=A_, slope=0 * C, limit=inf):
    """All of one compiled program. By default the last row alone is slack."""
    blocks = costs.quadratic(a, C, slope=slope, lower=jnp.full(6, -limit), upper=jnp.full(6, limit))
    rows = Constraint(matrix, at_least=jnp.array(least), at_most=jnp.array(most))
    return Problem(blocks, constraints={"rows": rows})


def closed_form(matrix, bounds, a):
    """x, the prices and the value, if these rows bind and nothing else does."""
    prices = jnp.linalg.solve(matrix / a @ matrix.T, bounds - matrix @ C)
    x = C + prices @ matrix / a
    return x, prices, (a / 2 * (x - C) ** 2).sum()


def test_x_prices_and_gap():
    solution, (x, prices, value) = solve(small()), closed_form(MATRIX[:2], np.array([1, -2]), A_)
    assert prices[1] < 0
    np.testing.assert_allclose(solution.x, x, atol=1e-9)
    np.testing.assert_allclose(solution.prices["rows"][:2], prices, rtol=1e-8)
    assert solution.prices["rows"][2] == 0 == solution.price
    assert abs(solution.value - value) <= solution.gap < 1e-9


def test_a_tolerance_near_rounding_can_be_met():
    for problem in (small(), small(a=np.zeros(6), slope=C, limit=2.0)):
        assert solve(problem, tol=1e-14).residual <= 1e-14


def test_rows_in_any_units_and_redundant_rows():
    units, reference = np.array([1e-9, 1e9, 1]), solve(small())
    scaled = solve(small(units[:, None] * MATRIX, units * (1, -inf, -inf), units * (1, -2, 50)))
    np.testing.assert_allclose(scaled.prices["rows"] * units, reference.prices["rows"], rtol=1e-7)
    repeated = solve(small(MATRIX[[0, 1, 0]], (1, -inf, 1), (1, -2, 1)))
    empty = solve(small(MATRIX * [[1], [1], [0]], most=(1, -2, 0)))
    for other in (scaled, repeated, empty):
        np.testing.assert_allclose(other.x, reference.x, atol=1e-8)


@pytest.mark.parametrize("by", [1, 1e-7])
def test_rows_that_cannot_be_met_together_are_named(by):
    with pytest.raises(ValueError, match=r"infeasible.*constraints\['rows'\] \(rows 0, 2\)"):
        solve(small(MATRIX[[0, 1, 0]], most=(1, -2, 1 - by)))


def test_unbounded_and_out_of_steps():
    with pytest.warns(StatusWarning, match="UNBOUNDED"):
        solve(small(a=np.zeros(6), slope=np.arange(6.0)))
    with pytest.warns(StatusWarning, match="MAX_STEPS"):
        assert solve(small(), max_steps=1).gap == inf


def test_linear_costs_end_exactly_on_their_limits():
    from scipy.optimize import linprog

    problem = small(a=np.zeros(6), slope=C, limit=2.0)
    solution, peer = solve(problem), linprog(C, MATRIX[1:], [-2, 50], MATRIX[:1], [1], (-2, 2))
    np.testing.assert_allclose(solution.x, peer.x, atol=1e-9)
    assert (np.abs(solution.x) == 2).sum() == (np.abs(peer.x) == 2).sum() > 0
    np.testing.assert_allclose(
        solution.limit_prices, peer.lower.marginals + peer.upper.marginals, atol=1e-8
    )


@pytest.mark.long
@pytest.mark.slow
def test_warm_starts_and_projection():
    problem, nearby = small(limit=2.0), small(most=(1, -2.01, 50), limit=2.0)
    cold = solve(problem)
    for start, steps in ((cold.x, 2), (solve(nearby).x, 3)):
        warm = solve(problem, x0=start)
        assert warm.steps <= steps <= cold.steps
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-8)
    np.testing.assert_allclose(
        problem.project(C), solve(small(a=np.ones(6), limit=2.0)).x, atol=1e-8
    )
    np.testing.assert_allclose(problem.project(cold.x), cold.x, atol=1e-9)
    with pytest.raises(ValueError, match=r"infeasible.*'rows'"):
        small(limit=0.01).project(C)


@pytest.mark.slow
def test_derivatives_with_respect_to_matrix_bounds_and_params():
    def found(matrix, bounds, a):
        rows = {
            "first": Constraint(matrix[0], bounds[0]),
            "rest": Constraint(matrix[1:], at_most=bounds[1:]),
        }
        solution = solve(Problem(costs.quadratic(a, C), constraints=rows))
        return (
            solution.x,
            jnp.append(solution.prices["first"], solution.prices["rest"][0]),
            solution.value,
        )

    def exact(matrix, bounds, a):
        return closed_form(matrix[:2], bounds[:2], a)

    def both_modes(f):
        return jax.jit(
            lambda *args: [mode(f, (0, 1, 2))(*args) for mode in (jax.jacfwd, jax.jacrev)]
        )

    args = MATRIX, np.array([1.0, -2, 50]), A_
    chex.assert_trees_all_close(both_modes(found)(*args), both_modes(exact)(*args), atol=1e-7)


@pytest.mark.slow
def test_kinks_written_in_the_costs_are_found_and_move_with_the_params():
    rng = np.random.default_rng(0)
    matrix, (a, center) = rng.normal(size=(3, 500)), rng.uniform(0.5, 2, (2, 500))
    rows = {"rows": Constraint(matrix, 100)}

    def found(center):
        blocks = Blocks(lambda x, p: p[0] * x**2 + 2 * jnp.abs(x - p[1]), (a, center))
        return (x := solve(Problem(blocks, constraints=rows)).x) @ a, x

    def declared(center):
        blocks = costs.quadratic(2 * a, penalty=jaxcd.penalties.l1(2, center))
        return (x := solve(Problem(blocks, constraints=rows)).x) @ a, x

    (slopes, x), expected = (jax.jit(jax.grad(f, has_aux=True))(center) for f in (found, declared))
    assert (expected[1] == center).sum() > 50
    np.testing.assert_allclose(x, expected[1], atol=1e-9)
    np.testing.assert_allclose(slopes, expected[0], atol=1e-6)


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.concatenate([np.stack([n[:-1], n[1:]], -1).reshape(-1, 2) for n in (nodes, nodes.T)])


@pytest.mark.slow
def test_a_large_network_in_two_parts_under_vmap_and_grad():
    edges, count = np.concatenate([grid(14), grid(14) + 196]), 2 * 196 + 1  # and a lone node
    resistance = RNG.uniform(1, 2, len(edges))
    supply = np.append(np.ravel([part - part.mean() for part in RNG.normal(size=(2, 196))]), 0)
    incidence = np.eye(count)[edges[:, 0]].T - np.eye(count)[edges[:, 1]].T
    current = (
        np.linalg.pinv(incidence / resistance @ incidence.T, hermitian=True)
        @ supply
        @ incidence
        / resistance
    )

    def flow(level, extra):
        nodes = Constraint.flow(
            edges, level * supply + extra * np.eye(count)[0] - extra * np.eye(count)[196]
        )
        return solve(Problem(costs.quadratic(resistance), constraints={"nodes": nodes}))

    def with_slope(level, extra):
        return jax.grad(lambda level: ((s := flow(level, extra)).x @ current, s), has_aux=True)(
            level
        )

    slopes, batch = jax.jit(jax.vmap(with_slope))(np.array([2.0, 1]), np.array([0.0, 0.1]))
    np.testing.assert_allclose(batch.x[0], 2 * current, atol=1e-8)
    assert slopes[0] == pytest.approx(current @ current)
    assert batch.status[1] == Status.INFEASIBLE and np.isnan(slopes[1])
    assert "constraints['nodes']" in batch[1].message


def test_a_range_on_the_sum():
    blocks = costs.quadratic([1.0, 1.0], [3.0, 5.0], lower=0, upper=6)
    for bounds, x, price in (
        ({"at_most": 4}, [1, 3], -2),
        ({"at_most": 1e12}, [3, 5], 0),
        ({"at_least": 11, "at_most": 20}, [5, 6], 2),
        ({"shape": ()}, [3, 5], 0),
    ):
        problem = Problem(blocks, **bounds)
        solution = solve(problem)
        assert (
            solution.converged and solution.price == pytest.approx(price) and solution.gap < 1e-12
        )
        np.testing.assert_allclose(solution.x, x)
        np.testing.assert_allclose(problem.project(np.array([3.0, 5.0])), x)
    with pytest.raises(ValueError, match=r"at_least is 13, but .* \[0, 12\]"):
        solve(Problem(blocks, at_least=13))


@pytest.mark.slow
def test_a_range_for_each_good_and_its_derivatives():
    def cost(x, c):
        return ((x - c) ** 2).sum() / 2 + x.sum() ** 2 / 2

    def totals(caps):
        solution = solve(Problem(Blocks(cost, [[6.0, 3], [6, 3]]), at_most=caps))
        return solution.x.sum(0), solution.price

    slopes, price = jax.jit(jax.jacrev(totals, has_aux=True))(np.array([2.0, 9]))
    np.testing.assert_allclose(price, [-3, 0], atol=1e-9)
    np.testing.assert_allclose(slopes, [[1, 0], [-0.5, 0]], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jaxcd.MultiBlock(4), jaxcd.Projected(optax.sgd(0.3))],
    ids=lambda value: type(value).__name__,
)
def test_other_methods_are_certified_too(method, key):
    solution, reference = solve(small(), method=method, key=key, tol=1e-8), solve(small())
    np.testing.assert_allclose(solution.prices["rows"], reference.prices["rows"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "single"),
    [
        *itertools.product([*fuzzing.SHAPES, "chain", "big_m", "tiny_masses", "origins"], [0, 1]),
        *{"calibrated": 1, "no_turnover": 0, "idle_rows": 1, "huge_limits": 0}.items(),
    ],
)
def test_no_false_success_on_random_problems(name, single, request):
    if single:
        request.getfixturevalue("x64_off")
    counts = fuzzing.count_outcomes(name, 30)
    assert set(counts) <= {"right", "gave up", "no reference"} and counts["right"] >= 28
