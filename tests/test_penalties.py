import chex
import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcd
from jaxcd import Blocks, MultiBlock, Pairwise, Problem, Status, StatusWarning, costs, solve
from jaxcd.penalties import l1, piecewise_linear

inf = np.inf


def bent(x, knots, slopes):
    """A penalty as a sum of hinges, for NumPy arrays and CVXPY expressions with an entry a row."""
    hinge = np.maximum if isinstance(x, np.ndarray) else cvxpy.maximum
    rises = (np.diff(slopes)[:, k] @ hinge(x - knots[:, k], 0) for k in range(knots.shape[1]))
    return slopes[:, 0] @ (x - knots[:, 0]) + sum(rises)


def smooth(x, p):
    return jnp.sum(p[0] / 2 * x**2 + p[1] * x)


def random_case(seed, count=6, knots=2, goods=(), known=True):
    """Ties, repeated knots, linear costs, and weights of each sign. x = 0 is feasible."""
    rng, shape = np.random.default_rng(seed), (count, *goods)
    a, b = rng.choice([0, 1, 2.5], shape), rng.integers(-3, 4, shape) * 1.0
    lower, upper = (
        side * rng.choice([0, 1, 3, inf], shape).clip(0, np.where(a, inf, 3)) for side in (-1, 1)
    )
    bends, slopes = (
        np.sort(rng.integers(-8, 9, (*shape, size)) / 7) for size in (knots, knots + 1)
    )
    weight, lipschitz = rng.choice([-2, 0, 0.7, 1, 1, 1], count), a.reshape(count, -1).max(1)
    options = {
        "lower": lower,
        "upper": upper,
        "weight": weight,
        "lipschitz": lipschitz if known else None,
    }
    problem = Problem(
        Blocks(smooth, (a, b), penalty=piecewise_linear(bends, slopes), **options), np.zeros(goods)
    )
    flat = [array.reshape(a.size, -1) for array in (bends, slopes)]

    def least(curvature=a, slope=b, around=0, held=()):
        y = cvxpy.Variable(shape, bounds=[lower, upper])
        f = cvxpy.sum(
            cvxpy.multiply(curvature / 2, (y - around) ** 2) + cvxpy.multiply(slope, y - around)
        )
        rows = [weight @ y == 0, *(y[k] == around[k] for k in held)]
        return cvxpy.Problem(cvxpy.Minimize(f + bent(y.flatten("C"), *flat)), rows).solve(
            "CLARABEL"
        )

    return problem, least, lambda x: bent(np.ravel(x), *flat)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_solve_against_cvxpy(seed):
    problem, least, penalty = random_case(seed)
    solution, (a, b) = solve(problem), problem.blocks.params
    assert solution.value == pytest.approx(least(), abs=1e-6) and solution.gap < 1e-9
    x = np.asarray(solution.x)
    assert problem.value(x) == pytest.approx(a @ x**2 / 2 + b @ x + penalty(x))


@pytest.mark.parametrize(
    "method, options",
    [
        (Pairwise("uniform"), {}),
        pytest.param(Pairwise("uniform"), {"knots": 7, "goods": (2,)}, marks=pytest.mark.slow),
        pytest.param(MultiBlock(3), {"goods": (2,)}, marks=pytest.mark.slow),
    ],
)
def test_each_step_minimizes_its_model(method, options, key):
    for seed in range(4):
        problem, least, penalty = random_case(seed, **options)
        a, b = map(np.asarray, problem.blocks.params)
        lipschitz = np.asarray(problem.blocks.lipschitz)
        path = np.asarray(
            jaxcd.run(
                problem, key, 6, method=method, record_every=1, metrics={"x": lambda x: x}
            ).metrics["x"]
        )
        curvature = (lipschitz * np.ones_like(a.T)).T
        for x, y, drawn in zip(
            path, path[1:], jaxcd.sample_pairs(problem, key, 6, method=method), strict=False
        ):
            if problem.blocks.weight[drawn].any():
                model = (curvature / 2 * (y - x) ** 2 + (a * x + b) * (y - x)).sum() + penalty(y)
                held = np.setdiff1d(range(6), drawn)
                assert model == pytest.approx(least(curvature, a * x + b, x, held), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_pairs_land_exactly_on_kinks_and_the_gaps_include_the_penalty(known, key):
    rng = np.random.default_rng(0)
    (a, weight), (b, center) = rng.uniform(1, 2, (2, 12)), rng.normal(size=(2, 12))
    problem = Problem(
        Blocks(
            smooth, (a, b), lipschitz=a if known else None, weight=weight, penalty=l1(1.3, center)
        ),
        1,
    )
    best = solve(problem)
    study = jaxcd.estimate(problem, key, 4000, 4, optimum=best, record_at=[5, 20], keep_x=True)
    assert 2 < (best.x == center).sum() < 10
    np.testing.assert_array_equal(study.x == center, np.tile(best.x == center, (4, 1)))
    np.testing.assert_allclose(study.gap().mean[:3], study.mean[:3] - best.value, rtol=1e-9)
    assert study.gap().mean[-1] < 1e-20


@pytest.mark.slow
def test_derivatives():
    def found(scale, center, total):
        solution = solve(Problem(costs.quadratic([1, 1, 1], penalty=l1(scale, center)), total))
        return solution.x, solution.price, solution.value

    def exact(scale, center, total):
        # The first block is on its kink, the next above it, and the last below it.
        price = (total - center[0] + scale[1] - scale[2]) / 2
        x = jnp.array([center[0], price - scale[1], price + scale[2]])
        return x, price, x @ x / 2 + scale[1:] @ jnp.abs(x - center)[1:]

    args = jnp.array([5, 0.5, 0.25]), jnp.array([1.0, 0, 9]), 6.0
    chex.assert_trees_all_close(
        *(jax.jit(jax.jacrev(f, (0, 1, 2)))(*args) for f in (found, exact)), atol=1e-9
    )


def coupled(x, c):
    return ((x - c) ** 2).sum() + x.sum() ** 2


@pytest.mark.long
@pytest.mark.slow
def test_goods_that_interact_take_a_penalty_and_a_kink_in_their_cost_gets_advice():
    c, x = np.random.default_rng(0).normal(size=(6, 3)), cvxpy.Variable((6, 3))
    f = cvxpy.sum_squares(x - c) + cvxpy.sum_squares(cvxpy.sum(x, 1)) + cvxpy.sum(cvxpy.abs(x))
    value = cvxpy.Problem(cvxpy.Minimize(f), [cvxpy.sum(x, 0) == 1]).solve("CLARABEL")
    solution = solve(Problem(Blocks(coupled, c, penalty=l1(1)), np.ones(3)))
    assert (
        solution.value == pytest.approx(value)
        and (solution.x == 0).sum() == (abs(x.value) < 1e-6).sum() > 2
    )
    with pytest.warns(StatusWarning, match="penalty=jaxcd.penalties.l1"):
        solve(Problem(Blocks(lambda x, c: coupled(x, c) + jnp.abs(x).sum(), c), np.ones(3)))


@pytest.mark.slow
def test_the_stepped_bids_of_case30pwl(key):
    from pypower.case30pwl import case30pwl

    case = case30pwl()
    power, cost = np.moveaxis(case["gencost"][:, 4:].reshape(6, -1, 2), -1, 0)
    demand = case["bus"][:, 2].sum()
    slopes, (upper, lower) = np.diff(cost) / np.diff(power), case["gen"][:, 8:10].T
    bids = piecewise_linear(power[:, 1:-1], slopes)
    problem = Problem(
        costs.quadratic(np.zeros(6), offset=cost[:, 1], lower=lower, upper=upper, penalty=bids),
        demand,
    )
    x = cvxpy.Variable(6, bounds=[lower, upper])
    lines = [cost[:, k] + cvxpy.multiply(slopes[:, k], x - power[:, k]) for k in range(3)]
    balance = cvxpy.sum(x) == demand
    value = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.maximum(*lines))), [balance]).solve(
        "CLARABEL"
    )
    solution = solve(problem)
    assert solution.value == pytest.approx(value) and solution.price == pytest.approx(
        -balance.dual_value
    )
    assert jaxcd.run(problem, key, 300).values[-1] == pytest.approx(value)


def test_families_may_differ_in_their_knots_and_labels_are_matched():
    labelled = costs.linear(pd.Series({"p": 0, "q": 0}), penalty=l1(pd.Series({"q": 10, "p": 1})))
    stepped = costs.linear([0], penalty=piecewise_linear([0, 1, 2], [0, 100, 200, 400]))
    problem = Problem([labelled, stepped, lambda x: x])
    assert problem.value([[-2, 3], [3], 0.5]) == 32 + 700 + 0.5
    by_good = costs.linear([0, 0, 0], penalty=l1(pd.Series({"tea": 1, "oil": 10})))
    assert Problem(by_good, pd.Series({"oil": 0, "tea": 0})).value(np.eye(3, 2) * [1, 2]) == 12


def test_errors_name_the_block():
    for make, cause in (
        (lambda: piecewise_linear([[0, 1], [2, 1]], [0, 1, 2]), "block 1: .*out of order"),
        (lambda: piecewise_linear([0], [[0, 1], [0, 1], [1, 0]]), "block 2: .*slopes fall"),
        (lambda: piecewise_linear([[0], [np.nan]], [0, 1]), "block 1: .*finite"),
        (lambda: piecewise_linear([0, 1], [0, 1]), r"K \+ 1 slopes"),
        (lambda: l1([1, -1]), "block 1: scale is negative"),
        (
            lambda: Problem(costs.linear([1, 2], penalty=l1([1, 2, 3]))),
            "blocks: the penalty has shape",
        ),
        (lambda: Problem(costs.linear([1, 2], penalty=l1([1, 2])), [0, 0]), "either axis"),
    ):
        with pytest.raises(ValueError, match=cause):
            make()
    with pytest.raises(TypeError, match="jaxcd.penalties"):
        Blocks(jnp.square, penalty=jnp.abs)


@pytest.mark.slow
def test_a_traced_penalty_that_is_not_convex_gets_a_status():
    status = jax.jit(
        jax.vmap(lambda s: solve(Problem(costs.quadratic([1, 2], penalty=l1(s)), 1)).status)
    )
    assert status(np.array([1.0, -1.0])).tolist() == [Status.SUCCESS, Status.INVALID_INPUT]


def test_methods_that_would_ignore_it_are_refused(key):
    class Own(Pairwise):
        def update(self, blocks, x):
            return x

    blocks = costs.quadratic([1, 2, 3], penalty=l1(1))
    for method in (jaxcd.Accelerated(), jaxcd.Projected(optax.sgd(0.1)), Own()):
        with pytest.raises(ValueError, match="ignore the penalty"):
            jaxcd.run(Problem(blocks), key, 5, method=method)
    with pytest.raises(ValueError, match="ignore the penalty"):
        MultiBlock(3).check(Problem(blocks, constraints={"c": jaxcd.Constraint([1, 2, 3], 0)}))
