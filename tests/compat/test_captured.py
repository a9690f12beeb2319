"""A problem means what its costs computed when it was built."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Problem, solve
from jaxcd._problem.problem import flat_of

C, POINT = np.array([1.0, 2, 6]), np.array([1.0, 2, -3])
LAM = 0.0


def with_a_global(x, c):
    return (x - c) ** 2 / 2 + LAM * x**4


@pytest.mark.slow
def test_a_sweep_over_a_global(monkeypatch):
    first = Problem(Blocks(with_a_global, C))
    monkeypatch.setitem(globals(), "LAM", 1.0)
    second = Problem(Blocks(with_a_global, C))
    assert solve(second).value == pytest.approx(17.72, abs=0.005)
    assert solve(first).value == pytest.approx(13.5)
    assert Problem(first.blocks, 0).value(POINT) == first.value(POINT) == 40.5


def test_arrays_that_a_cost_reads_are_leaves(caplog):
    def problem_for(rates, order):
        return Problem(
            Blocks(lambda x, c: (jnp.asarray(rates)[order] * x ** np.arange(3)).sum() * c, C), 0
        )

    rates, order = np.array([1.0, 2, 3]), np.array([0, 1, 2])
    first = problem_for(rates, order)
    assert first.value(POINT) == C @ (1 + 2 * POINT + 3 * POINT**2)
    rates *= 10
    with jax.log_compiles():
        assert problem_for(rates, order).value(POINT) == 10 * first.value(POINT)
    assert "Compiling jit(_value" not in caplog.text
    gradient = jax.grad(lambda problem: problem.value(POINT))(first)
    np.testing.assert_allclose(jax.tree.leaves(gradient)[1], C @ POINT[:, None] ** np.arange(3))
    order[:] = order[::-1]
    assert problem_for(rates, order).value(POINT) == 10 * C @ (3 + 2 * POINT + POINT**2)
    returned = jax.jit(lambda p: p)
    assert [returned(problem_for(rates * k, order)).blocks.cost(1.0, 1.0) for k in (1, 2)] == [
        60,
        120,
    ]


def test_a_derivative_rule_is_read_when_the_problem_is_built():
    def problem_for(slope):
        cost = jax.custom_jvp(lambda x: x * x)
        cost.defjvps(lambda tangent, _, x: tangent * slope[0] * x)
        return Problem([cost, cost], 0)

    slope = [2.0]
    first = problem_for(slope)
    slope[0] = 5.0
    gradient = jax.jit(lambda problem: flat_of(problem).gradient(jnp.ones(2))[0])
    assert [gradient(first), gradient(problem_for(slope))] == [2, 5]


def test_neighbours_are_one_family_only_if_they_read_the_same():
    def reading(array):
        return lambda x: (array * x).sum()

    one, other = reading(np.ones(2)), reading(np.full(2, 5.0))
    problem = Problem([one, one, other, lambda x: x * x, lambda x: x * x])
    assert [family.count for family in flat_of(problem).families] == [2, 1, 2]
    assert problem.value([1, 1, 1, 2, 2]) == 2 + 2 + 10 + 8


def test_a_problem_can_be_pickled_copied_and_cast():
    problem = jaxcd.datasets.ieee300()
    x = np.arange(69.0)
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32), problem)
    for other in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), single):
        assert other.value(x) == pytest.approx(float(problem.value(x)), rel=1e-6)
