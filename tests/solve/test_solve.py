import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxcd
from jaxcd import Blocks, Problem, Status, StatusWarning, costs, solve
from jaxcd._problem.problem import has_separable_costs
from jaxcd._solve import solve as solving
from tests.oracles import quadratic

inf = np.inf


def polynomial(x, p):
    return jnp.sum(p[0] * x**2 + p[1] * x + p[2])


def poly(a, b=0, c=0, lower=-inf, upper=inf, weight=1):
    """Every polynomial row has the same structure, so that one compilation serves many."""
    a, b, c, lower, upper, weight = np.broadcast_arrays(
        *map(np.float64, (a, b, c, lower, upper, weight))
    )
    return Blocks(polynomial, (a, b, c), lower=lower, upper=upper, weight=weight)


def plants(dtype=float):
    rows = [(0.004, 5.3, 500, 200, 450), (0.006, 5.5, 400, 150, 350), (0.009, 5.8, 200, 100, 225)]
    return np.array(rows, dtype).T


def root(x, a):
    return -a * jnp.sqrt(x)


def tiers(x, p):
    return jnp.maximum(p[0] * x, p[0] * p[2] + p[1] * (x - p[2]))


# blocks, total, x, price
HARD = {
    "limits bind": (poly(*plants()), 975, [450, 325, 200], 9.4),
    "tied linear costs": (poly(0, [2, 2, 5], 0, 0, 10), 15, [7.5, 7.5, 0], 2),
    "tied at no cost": (poly(0, [0, 0, 5], 0, 0, 10), 15, [7.5, 7.5, 0], 0),
    "tied with no limits": (poly(0, [2, 2, 2]), 3, [1, 1, 1], 2),
    "one free linear block": (poly([0, 1, 2], [4, 0, 0]), 1, [-2, 2, 1], 4),
    "a fixed block": (poly(1, 0, 0, [3, 0, 0], [3, 9, 9]), 7, [3, 2, 2], 4),
    "one feasible point": (poly(1, upper=[0.1, 0.7]), 0.8, [0.1, 0.7], None),
    "infinite limits": (poly(1, [-2, 8], lower=[0, -inf]), -6, [0, -6], -4),
    "tiny costs": (poly(1e-12, [-2e-12, -6e-12]), 0, [-1, 1], -4e-12),
    "huge costs": (poly(1e12, [-2e12, -6e12]), 0, [-1, 1], -4e12),
    "tiny x": (poly(1, [-2e-12, -6e-12]), 0, [-1e-12, 1e-12], -4e-12),
    "zero price": (poly(1, [-2, -6]), 4, [1, 3], 0),
    "optimum at zero": (poly([1, 2]), 0, [0, 0], 0),
    "weights of both signs and zero": (poly(1, -2, weight=[1, -1, 0]), 4, [3, -1, 1], 4),
    "infinite slope": (Blocks(root, [1, 2], lower=0), 5000, [1000, 4000], -0.5 / 1000**0.5),
    "infinite slope, lopsided": (Blocks(root, [1, 1e4], lower=0), 1e8 + 1, [1, 1e8], -0.5),
    "water-filling": (
        Blocks(lambda x, a: -jnp.log(a + x), [1, 4, 6, 3], lower=0),
        10,
        [5, 2, 0, 3],
        -1 / 6,
    ),
    "not Lipschitz": (Blocks(lambda x, a: a**2 / x, [1, 2, 5], lower=1e-9), 16, [2, 4, 10], -0.25),
}


ONLY_PRICE_SEARCH = {
    "one block": (jnp.square, 3, 3, 6),
    "kinks": (Blocks(tiers, ([1, 2, 3], [5, 6, 7], [1, 1, 1]), lower=0), 3.5, [1.5, 1, 1], 5),
    "flat tails": (
        Blocks(lambda x, c: jnp.sqrt(1 + (x - c) ** 2), [-1e4, 2e4]),
        1e4 + 2,
        [-9999, 20001],
        0.5**0.5,
    ),
    "no curvature at the optimum": (Blocks(lambda x, c: (x - c) ** 4, [1, 3]), 4, [1, 3], None),
    "twenty decades": (costs.entropy([1, 1e-10, 1e-20]), 1 + 1e-10, [1, 1e-10, 1e-20], 1),
    "steep exponentials": (
        costs.exponential([1, 1], [1, 50]),
        100 - np.log(50) / 50 + 2,
        [100, 2 - np.log(50) / 50],
        np.exp(100),
    ),
}


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("name", HARD | ONLY_PRICE_SEARCH)
def test_hard_input(name):
    blocks, total, x, price = (HARD | ONLY_PRICE_SEARCH)[name]
    problem = Problem(blocks, total)
    solution = solve(problem)
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-9 * np.abs(x).max(), rtol=1e-9)
    assert solution.value - problem.value(x) <= solution.gap
    assert solution.gap <= 1e-8 * abs(solution.value) + 1e-24
    if price is not None:
        assert solution.price == pytest.approx(price, rel=1e-9, abs=1e-14 * (price == 0))


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_input_by_pairs(name, key):
    blocks, total, x, _ = HARD[name]
    problem = Problem(blocks, total)
    solution = solve(problem, method=jaxcd.Pairwise(), key=key)
    assert solution.converged
    assert solution.value == pytest.approx(float(problem.value(x)), rel=1e-9, abs=1e-40)


@functools.cache
def tied_together(cost):
    """The goods interact, but the added term vanishes where they are equal, as at the optimum."""
    return lambda x, p: cost(x, p[0]).sum() + p[1] * (x[0] - x[1]) ** 2


def with_two_goods(blocks, total, tie):
    limits = {
        k: v.reshape(-1, 1) for k in ("lower", "upper") if (v := getattr(blocks, k)) is not None
    }
    params = blocks.params, np.full(blocks.count, tie)
    both = Blocks(tied_together(blocks.cost), params, weight=blocks.weight, **limits)
    problem = Problem(both, [total, total])
    assert not has_separable_costs(problem)  # Otherwise it would not reach the interior point.
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n if n == "limits bind" else pytest.param(n, marks=pytest.mark.slow) for n in HARD]
)
def test_hard_input_with_two_goods(name):
    blocks, total, x, price = HARD[name]
    problem = with_two_goods(blocks, total, abs(price or 1) / (np.abs(x).max() or 1))
    solution = solve(problem)
    assert solution.converged
    assert solution.value == pytest.approx(
        float(problem.value(np.c_[x, x])), rel=1e-9, abs=1e-20 * (price == 0)
    )
    if price:
        np.testing.assert_allclose(solution.price, price, rtol=1e-7)


FAILURES = {
    "unbounded": (poly(0, [1, 2]), 0, Status.UNBOUNDED),
    "unbounded on one side": (poly(0, [1, 2], lower=[0, -inf]), 5, Status.UNBOUNDED),
    "unbounded by itself": (poly([1, 0], 1, weight=[1, 0]), 0, Status.UNBOUNDED),
    "at a maximum": (poly([-1, -1], lower=-1, upper=1), 0, Status.NOT_CONVEX),
    "maximizing": (poly([-1, -2], 1), 3, Status.NOT_CONVEX),
}


@pytest.mark.slow
@pytest.mark.parametrize("how", ["price", "pairs", "two goods"])
@pytest.mark.parametrize("name", FAILURES)
def test_failure_has_its_status(name, how, key):
    blocks, total, status = FAILURES[name]
    problem = with_two_goods(blocks, total, 1.0) if how == "two goods" else Problem(blocks, total)
    with pytest.warns(StatusWarning, match=status.name):
        solution = solve(
            problem,
            method=jaxcd.Pairwise() if how == "pairs" else None,
            key=key if how == "pairs" else None,
        )
    assert (solution.status, solution.converged, solution.gap) == (status, False, inf)
    assert solution.message == status.message


@pytest.mark.slow
def test_flat_maximum_and_saddle_are_not_optima():
    for problem in (
        Problem(Blocks(lambda x, a: -a * x**4, [1, 1], lower=-1, upper=1)),
        Problem(Blocks(lambda x, a: a * x[0] * x[1], [1, 1]), [0, 0]),
    ):
        with pytest.warns(StatusWarning, match="negate"):
            assert solve(problem).status == Status.NOT_CONVEX


@pytest.mark.slow
def test_infeasible_is_an_error_with_the_range_or_a_status_under_vmap():
    blocks = poly(1, lower=0, upper=[1, 2])
    with pytest.raises(ValueError, match=r"total is 4.*\[0, 3\]"):
        solve(Problem(blocks, 4))
    solutions = jax.vmap(lambda total: solve(Problem(blocks, total)))(jnp.array([2, 4, jnp.nan]))
    assert solutions.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.INVALID_INPUT]
    np.testing.assert_allclose(solutions.x[0], [1, 1])


@pytest.mark.slow
def test_cost_outside_its_domain_names_the_block():
    with pytest.warns(StatusWarning, match="NON_FINITE.*block 1"):
        solve(Problem(Blocks(lambda x, a: -jnp.sqrt(x - a), [0, 9], upper=5), 4))


@pytest.mark.slow
def test_out_of_steps_then_a_warm_start(key):
    problem = jaxcd.datasets.random_logistic(50, seed=0)
    best = solve(problem)
    with pytest.warns(StatusWarning, match="Raise max_steps"):
        early = solve(problem, method=jaxcd.Pairwise(), key=key, max_steps=777)
    assert (early.status, early.steps, early.evaluations) == (Status.MAX_STEPS, 777, 2 * 777)
    assert 0 < early.value - best.value <= early.gap < inf
    np.testing.assert_allclose(early.x, jaxcd.run(problem, key, 777).x, atol=1e-10)
    assert solve(problem, x0=best.x).steps < best.steps
    with pytest.raises(ValueError, match="pass key"):
        solve(problem, method=jaxcd.Pairwise())


@pytest.mark.slow
def test_too_small_a_constant_is_not_called_unbounded(key):
    with pytest.warns(StatusWarning, match="[Ll]ipschitz.* too small"):
        solve(quadratic([1, 2], [0, 3], lipschitz=0.1), method=jaxcd.Pairwise(), key=key)


@pytest.mark.slow
def test_residual_is_free_of_units(key):
    def residual(money, size):
        problem = quadratic(
            money / size**2 * np.array([1, 2, 3]), size * np.array([1, 5, 2]), total=size
        )
        with pytest.warns(StatusWarning):
            return solve(problem, method=jaxcd.Pairwise(), key=key, max_steps=1).residual

    assert residual(1e9, 1e-6) == pytest.approx(float(residual(1, 1)), rel=1e-4)


@pytest.mark.slow
def test_mixed_types():
    a, b, c, lower, upper = plants(np.float32)
    single = solve(Problem(Blocks(polynomial, (a, b, c), lower=lower, upper=upper), 975))
    assert single.x.dtype == np.float32
    np.testing.assert_allclose(single.x, [450, 325, 200], rtol=1e-6)
    frame = pandas.DataFrame({"a": [4, 6, 9], "b": [5300, 5500, 5800], "most": [450, 350, 225]})
    blocks = Blocks(lambda x, p: p["a"] * x**2 + p["b"] * x, frame, upper=frame["most"])
    np.testing.assert_allclose(solve(Problem(blocks, 975)).x, [450, 325, 200])


@pytest.mark.parametrize("limits", [False, True])
def test_ieee300_has_its_published_optimum(limits):
    problem = jaxcd.datasets.ieee300(limits=limits)
    solution = solve(problem)
    assert (problem.num_blocks, problem.total) == (69, 23525.85)
    assert solution.value == pytest.approx(706240.27, abs=0.005)
    assert solution.price == pytest.approx(40.02545, abs=5e-6)
    assert solution.gap < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("goods", [None, 3])
def test_float32(goods, request):
    expected = np.asarray(solve(jaxcd.datasets.random_logistic(3000, seed=0, goods=goods)).x)
    request.getfixturevalue("x64_off")
    solution = solve(jaxcd.datasets.random_logistic(3000, seed=0, goods=goods))
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected, atol=2e-3)


@pytest.mark.slow
def test_a_year_of_demands_in_one_call():
    blocks = jaxcd.datasets.ieee300(limits=True).blocks
    demands = jnp.linspace(100, 32_000, 8760)
    year = jax.jit(jax.vmap(lambda demand: solve(Problem(blocks, demand))))(demands)
    assert year.converged.all()
    supply = np.clip(
        (year.price[:, None] - blocks.params["slope"]) / blocks.params["a"], 0, blocks.upper
    )
    np.testing.assert_allclose(year.x, supply, atol=1e-7)
    np.testing.assert_allclose(supply.sum(1), demands)


@pytest.mark.slow
@pytest.mark.parametrize("total", [1, 1e6, 1e12, 1e13])
def test_goods_that_run_off_together_are_no_optimum_at_any_size(total):
    with pytest.warns(StatusWarning):
        assert not solve(with_two_goods(poly(0, [1, 2]), total, 1.0)).converged


@pytest.mark.parametrize(
    "method",
    [jaxcd.Pairwise(), pytest.param(jaxcd.Accelerated(), marks=pytest.mark.slow)],
    ids=repr,
)
def test_a_long_search_is_cut_into_calls_that_change_nothing(method, key, monkeypatch):
    problem, calls, search = (
        jaxcd.datasets.random_quadratic(9, seed=0, mu=0.01),
        [],
        solving._search,
    )
    whole = solve(problem, method=method, key=key)
    monkeypatch.setattr(solving, "_FIRST_CALL_WORK", 1)
    monkeypatch.setattr(solving, "MAX_GROWTH", 1)
    monkeypatch.setattr(solving, "_search", lambda *args: calls.append(1) or search(*args))
    chex.assert_trees_all_equal(solve(problem, method=method, key=key), whole)
    assert whole.converged and len(calls) == whole.steps // (16 * 9) > 2


def test_a_while_loop_in_a_cost_is_named():
    def halving(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x) ** 2

    with pytest.raises(ValueError, match="block 1 has a while_loop.*lax.scan"):
        solve(Problem([jnp.square, halving], 3))
