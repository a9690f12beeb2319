"""The parts of an interior-point step, each against dense NumPy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from jaxcd._arrays.dense import cholesky_solver, gram
from jaxcd._compat.caches import jitted
from jaxcd._model.constraints.matrix import Dense, Sparse, Sums
from jaxcd._model.constraints.rows import LinearRows, Span
from jaxcd._solve.interior_point.barriers import Pairs, longest_steps
from jaxcd._solve.interior_point.step import shortened
from jaxcd._solve.kkt.refinement import refined
from jaxcd._solve.kkt.system import Vector, factor

BLOCKS, GOODS = 4, 2
ENTRIES = BLOCKS * GOODS


@jitted
def solved(matrix, hessian, diagonal, right):
    bound = jnp.zeros(matrix.shape[0])
    spans = (Span("rows", bound.shape, False),)
    rows = LinearRows.equilibrated(matrix, bound, bound, spans, (BLOCKS, GOODS))
    solve, delta = factor(rows, hessian, diagonal, 4.0)
    return solve(right), delta, rows.matrix


MATRICES = {
    "wide": lambda rng: Dense(jnp.asarray(rng.normal(size=(3, ENTRIES)))),
    "tall": lambda rng: Dense(jnp.asarray(rng.normal(size=(11, ENTRIES)))),
    "sparse": lambda rng: Sparse.from_dense(jnp.asarray(rng.normal(size=(3, ENTRIES)))),
    "sums": lambda rng: Sums(jnp.asarray(rng.normal(size=BLOCKS)), GOODS),
}


@pytest.mark.parametrize("interacting", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MATRICES)
def test_every_elimination_solves_the_same_system(kind, interacting):
    rng = np.random.default_rng(0)
    matrix, roots = MATRICES[kind](rng), rng.normal(size=(BLOCKS, GOODS, GOODS))
    count = matrix.shape[0]
    hessian = roots @ roots.swapaxes(1, 2) if interacting else roots[..., 0] ** 2
    diagonal = rng.uniform(0.1, 1, ENTRIES + count)
    diagonal[[2, -1]] = np.inf  # An entry and a row are held.
    right = Vector(rng.normal(size=ENTRIES + count), rng.normal(size=count))
    step, delta, matrix = solved(matrix, hessian, diagonal, right)

    blocks = hessian if interacting else map(np.diag, hessian)
    free = np.isfinite(diagonal)
    upper = (linalg.block_diag(*blocks, np.zeros((count, count))) + np.diag(diagonal))[free][
        :, free
    ]
    rows = np.hstack([matrix.toarray(), -np.eye(count)])[:, free]
    system = np.block([[upper, -rows.T], [rows, np.diag(delta)]])
    expected = np.linalg.solve(system, np.append(right.v[free], right.y))
    # Eliminating the prices divides by δ, which costs digits that the callers' refinement restores.
    tolerance = 1e-2 if kind == "tall" and not interacting else 1e-10
    np.testing.assert_allclose(np.append(step.v[free], step.y), expected, atol=tolerance)
    assert not step.v[~free].any()


def test_a_step_uses_its_share_of_the_nearest_slack_and_of_the_nearest_multiplier():
    pairs = (Pairs(jnp.array([1.0, 2, 4]), jnp.array([3.0, 1, 1])),)
    changes = (Pairs(jnp.array([5.0, -8, -4]), jnp.array([-1.0, 9, -0.5])),)
    assert longest_steps(pairs, changes, 0.9) == pytest.approx((0.9 / 4, 1))


@pytest.mark.parametrize(("move", "halvings"), [(0.5, 0), (8.0, 2)])
def test_a_step_is_halved_until_the_cost_keeps_to_its_model(move, halvings):
    """From 0, exp rises above its tangent by e^t - 1 - t. A move d allows 0.9 d t of that."""
    zero, one = jnp.zeros(1), jnp.ones(1)
    found = shortened(
        jnp.exp, 0.0, zero, move * one, one, move**2, jnp.asarray(1.0), jnp.asarray(True)
    )
    lengths = 0.5 ** np.arange(9)
    fits = np.expm1(move * lengths) - move * lengths <= 0.9 * move**2 * lengths
    assert found == (lengths[fits.argmax()], fits.argmax()) and halvings == fits.argmax()


@pytest.mark.parametrize("order", [1, 5, 20])
def test_small_and_large_factors_solve_alike_and_refuse_what_is_indefinite(order):
    rng = np.random.default_rng(0)
    vectors, right = rng.normal(size=(order, 30)), rng.normal(size=order)
    solution = jitted(lambda v, shift: cholesky_solver(gram(v) - shift * jnp.eye(order))(right))
    np.testing.assert_allclose(solution(vectors, 0.0), np.linalg.solve(vectors @ vectors.T, right))
    assert np.isnan(solution(vectors, 1e3)).all()


class Measured(NamedTuple):
    point: Vector
    missed: Vector
    unsolved: bool
    beyond_rounding: bool = True


def test_refinement_removes_the_directions_that_the_factor_hardly_moves():
    """Ten plain refinements would leave 0.9¹⁰ to 0.999¹⁰ of the first three errors."""
    diagonal, ones = jnp.array([1e-3, 1e-2, 0.1, 1, 1]), Vector(jnp.ones(3), jnp.ones(2))

    def measure(point, _):
        missed = 1 - diagonal * jnp.concatenate(point)
        return Measured(point, Vector(missed[:3], missed[3:]), jnp.abs(missed).max() > 1e-12)

    found = refined(lambda right: right, measure, Measured(ones, ones, True), ones, 10)
    np.testing.assert_allclose(jnp.concatenate(found.point), 1 / diagonal, rtol=1e-9)
