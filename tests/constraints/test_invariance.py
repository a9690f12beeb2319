"""A problem that is written in another way has the same answer, or gets an honest status."""

import functools
from typing import NamedTuple

import cvxpy
import jax
import numpy as np
import pytest

from jaxcd import Constraint, Problem, Status, costs, solve

BLOCKS, ROWS, SEEDS = 11, 7, 25
traced_solve = jax.jit(solve)


class Program(NamedTuple):
    """Σ a/2 (x - c)² + slope x. The last block has the last row to itself."""

    a: np.ndarray
    c: np.ndarray
    slope: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: np.ndarray
    least: np.ndarray
    most: np.ndarray
    x0: np.ndarray
    x: np.ndarray  # the optimum, which is unique for random numbers
    prices: np.ndarray
    x_units: np.ndarray  # the sizes against which errors count
    price_units: np.ndarray


@functools.cache
def program(seed):
    """Odd seeds are linear, for HiGHS, and even ones quadratic, for Clarabel."""
    rng = np.random.default_rng(seed)
    inside, slope, c = rng.normal(size=(3, BLOCKS))
    a = rng.uniform(0.2, 2, BLOCKS) * (seed % 2 == 0)
    lower, upper = inside - rng.uniform(0.1, 2, BLOCKS), inside + rng.uniform(0.1, 2, BLOCKS)
    matrix = rng.normal(size=(ROWS, BLOCKS))
    matrix[-1], matrix[:, -1] = 0, np.eye(ROWS)[-1]
    room = rng.uniform(0.1, 1, (2, ROWS)) * [[0, 0, 1, 1, np.inf, 1, 0], [0, 0, 1, np.inf, 1, 1, 0]]
    least, most = matrix @ inside - room[0], matrix @ inside + room[1]
    x = cvxpy.Variable(BLOCKS, bounds=[lower, upper])
    rows = [matrix @ x >= np.maximum(least, -99), matrix @ x <= np.minimum(most, 99)]
    cost = slope @ x + (a / 2 @ (x - c) ** 2 if a.any() else 0)
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    options = {"solver": "CLARABEL", **tight} if a.any() else {"solver": "HIGHS"}
    cvxpy.Problem(cvxpy.Minimize(cost), rows).solve(**options)
    answer = x.value, rows[0].dual_value - rows[1].dual_value, np.ones(BLOCKS), np.ones(ROWS)
    return Program(a, c, slope, lower, upper, matrix, least, most, np.zeros(BLOCKS), *answer)


def shifted(p, rng):
    """The data then have fewer digits, and errors count against that."""
    by = rng.normal(size=BLOCKS) * 10.0 ** rng.integers(1, 4)
    moved = {name: getattr(p, name) + by for name in ("c", "lower", "upper", "x")}
    lost = np.abs(by).max()
    return p._replace(
        **moved,
        least=p.least + p.matrix @ by,
        most=p.most + p.matrix @ by,
        x_units=lost * p.x_units,
        price_units=lost * p.price_units,
    )


def rows_rescaled(p, rng):
    by = 10.0 ** rng.integers(-6, 7, ROWS)
    return p._replace(
        matrix=by[:, None] * p.matrix,
        least=by * p.least,
        most=by * p.most,
        prices=p.prices / by,
        price_units=1 / by,
    )


def columns_rescaled(p, rng):
    by = 10.0 ** rng.integers(-4, 5, BLOCKS)
    sizes = {name: getattr(p, name) * by for name in ("c", "lower", "upper", "x", "x_units")}
    return p._replace(**sizes, a=p.a / by**2, slope=p.slope / by, matrix=p.matrix / by)


def cost_rescaled(p, rng):
    by = 10.0 ** rng.integers(-9, 10)
    return p._replace(**{k: by * getattr(p, k) for k in ("a", "slope", "prices", "price_units")})


def with_a_big_m(p, rng):
    big, last = 10.0 ** rng.integers(4, 13), np.eye(ROWS)[-1]
    return p._replace(
        slope=p.slope + big * np.eye(BLOCKS)[-1],
        prices=p.prices + big * last,
        price_units=1 + big * last,
    )


def with_limits_that_never_bind(p, rng):
    far = 10.0 ** rng.choice([3, 6, 9, 12, 20, 30])
    return p._replace(
        lower=np.where(p.x - p.lower > 1e-3, -far, p.lower),
        upper=np.where(p.upper - p.x > 1e-3, far, p.upper),
        least=np.maximum(p.least, -far),
        most=np.minimum(p.most, far),
    )


def started_anywhere(p, rng):
    """Without the limits that would cut the start down."""
    x0 = p.x + rng.normal(size=BLOCKS) * 10.0 ** rng.integers(-6, 7)
    return p._replace(x0=x0, upper=np.where(p.upper - p.x > 1e-3, np.inf, p.upper))


CHANGES = [
    shifted,
    rows_rescaled,
    columns_rescaled,
    cost_rescaled,
    with_a_big_m,
    with_limits_that_never_bind,
    started_anywhere,
]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
def test_the_answer_stays(change, dtype, request):
    if dtype == "float32":
        request.getfixturevalue("x64_off")
    # A random basis may amplify rounding some hundred times, and the references have eight digits.
    tolerance, steps = max(2000 * np.finfo(dtype).eps, 1e-7), []
    for seed in range(SEEDS):
        p = change(program(seed), np.random.default_rng(seed))
        blocks = costs.quadratic(p.a, p.c, slope=p.slope, lower=p.lower, upper=p.upper)
        rows = {"rows": Constraint(p.matrix, at_least=p.least, at_most=p.most)}
        solution = traced_solve(Problem(blocks, constraints=rows), x0=p.x0)
        if solution.status in (Status.STALLED, Status.MAX_STEPS):
            continue
        assert solution.converged, seed
        assert (np.abs(solution.x - p.x) <= tolerance * p.x_units).all(), seed
        assert (np.abs(solution.prices["rows"] - p.prices) <= tolerance * p.price_units).all(), seed
        steps.append(int(solution.steps))
    assert len(steps) >= SEEDS - (dtype == "float32") and np.median(steps) <= 25
