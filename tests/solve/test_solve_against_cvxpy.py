import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcd import Blocks, Problem, StatusWarning, solve

inf = np.inf


seeds = st.integers(0, 10**6)


def random_constraints(rng, shape):
    weight, inside = rng.choice([-2, -1, 0, 0.5, 1, 1, 1], shape[0]), rng.normal(size=shape)
    lower, upper = (inside + side * rng.choice([0, 0.5, 2, 5, inf], shape) for side in (-1, 1))
    return {"lower": lower, "upper": upper, "weight": weight}, weight @ inside


def assert_agrees_with_cvxpy(blocks, total, objective, **options):
    x = cvxpy.Variable(blocks.lower.shape, bounds=[blocks.lower, blocks.upper])
    reference = cvxpy.Problem(cvxpy.Minimize(objective(x)), [blocks.weight @ x == total])
    reference.solve("CLARABEL")
    if reference.status == "unbounded":
        with pytest.warns(StatusWarning, match="UNBOUNDED"):
            solve(Problem(blocks, total), **options)
        return
    solution = solve(Problem(blocks, total), **options)
    assert solution.converged
    assert solution.value == pytest.approx(reference.value, rel=1e-6, abs=1e-6)
    assert ((blocks.lower <= solution.x) & (solution.x <= blocks.upper)).all()
    np.testing.assert_allclose(blocks.weight @ solution.x, total, atol=1e-9)


def assorted(x, p):
    return p[0] * x**2 + p[1] * x + p[2] * jax.nn.softplus(3 * x) + p[3] * jnp.abs(x - 1)


@given(seeds)
def test_scalar_blocks_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    limits, total = random_constraints(rng, (8,))
    a, b, c, d = (
        rng.choice([0, 0, 1, 2], (4, 8)) * rng.choice([0, 1, 1], (4, 1)) * [[0.3], [-1], [1], [1]]
    )

    def objective(x):
        return a @ x**2 + b @ x + c @ cvxpy.logistic(3 * x) + d @ cvxpy.abs(x - 1)

    # A softplus with neither a square nor limits has an infimum that no x attains.
    c *= (a > 0) | np.isfinite([limits["lower"], limits["upper"]]).all(0)
    assert_agrees_with_cvxpy(Blocks(assorted, (a, b, c, d), **limits), total, objective)


def coupled(x, p):
    return jnp.sum((p[0] @ x) ** 2) + p[1] @ x + p[2] * jax.nn.logsumexp(x)


@pytest.mark.long
@pytest.mark.slow
@given(seeds)
def test_vector_blocks_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    limits, total = random_constraints(rng, (5, 3))
    roots = rng.normal(size=(5, 3, 3)) * rng.choice([0, 1, 1], (5, 3, 1)) * rng.choice([0, 1, 1, 1])
    slopes = rng.integers(-2, 3, (5, 3))
    soft = rng.choice([0, 1], 5) * np.isfinite([limits["lower"], limits["upper"]]).all((0, 2))

    def objective(x):
        squares = sum(cvxpy.sum_squares(roots[i] @ x[i]) + slopes[i] @ x[i] for i in range(5))
        return squares + soft @ cvxpy.log_sum_exp(x, axis=1)

    assert_agrees_with_cvxpy(Blocks(coupled, (roots, slopes, soft), **limits), total, objective)


@pytest.mark.long
@pytest.mark.slow
def test_gradient_steps_spare_newton_steps_where_goods_interact():
    rng = np.random.default_rng(0)
    roots, slopes = np.eye(8) + rng.normal(0, 0.1, (20, 8, 8)), rng.normal(0, 3, (20, 8))
    families = (Blocks(coupled, (roots, slopes, np.full(20, 4.0)), lipschitz=L) for L in (None, 9))
    bare, known = (solve(Problem(family, np.ones(8))) for family in families)
    assert known.steps < bare.steps
    np.testing.assert_allclose(known.x, bare.x, atol=1e-9)
