"""One polishing step from a given guess, and Newton's method on the prices as a whole."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd import Constraint, Problem, costs, solve
from jaxcd._problem.problem import flat_of
from jaxcd._solve.interior_point.active_set import Guess
from jaxcd._solve.interior_point.polish import polish_step
from jaxcd._solve.kkt.system import Regularization, Vector
from jaxcd._solve.optimality.rounding import Sizes


@jax.jit
def polished(a, slope, x, held):
    """Three blocks in [0, 1] share a total of 1.5."""
    flat = flat_of(Problem(costs.quadratic(a, slope=slope, lower=0, upper=1), 1.5)).in_rows()
    held, one = jnp.append(held, True), jnp.ones(())
    guess = Guess(Vector(jnp.append(x, 1.5), jnp.zeros(1)), held, jnp.ones_like(held))
    regularization = Regularization.first(1e-10 * one)
    return polish_step(flat, None, guess, Sizes(one, one), regularization, jnp.ones(1))


def step(a, slope, x, held):
    found = polished(*(np.array(part, float) for part in (a, slope, x)), np.array(held, bool))
    return found, found.guess.point.v[:3], found.guess.held[:3].tolist()


def test_a_right_guess_is_solved_to_rounding():
    found, x, held = step([2, 3, 1], [0, 0, 5], [0.7, 0.7, 0], [0, 0, 1])
    np.testing.assert_allclose(x, [0.9, 0.6, 0], rtol=1e-15)
    np.testing.assert_allclose(found.guess.point.y, 1.8, rtol=1e-15)
    assert held == [False, False, True] and found.exact and found.right_guess and not found.far


def test_what_crosses_a_limit_is_held_and_what_pulls_away_is_freed():
    """The linear block sets the price of 3, at which the first wants 3 and the last 0.5."""
    found, x, held = step([1, 0, 6], [0, 3, 0], [0.7, 0.8, 0], [0, 0, 1])
    assert x.tolist() == [1, 0, 0] and held == [True, True, False]
    assert found.changes == 3 and not found.right_guess and not found.far


def test_a_step_on_curved_costs_ends_at_the_responses_to_better_prices():
    a, slope = np.array([1, 2, 4]), np.array([-3, 0, 1])

    def dual(price):
        x = np.clip((price - slope) / a, 0, 1)
        return x, x @ (a / 2 * x + slope - price) + 1.5 * price

    # With all blocks held the Hessian is 0, and a whole Newton step would be far too long.
    found, x, _ = step(a, slope, dual(0)[0], [1, 1, 1])
    responses, value = dual(float(found.guess.point.y[0]))
    np.testing.assert_allclose(x, responses)
    assert found.far and value > dual(0)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blocks", "count", "steps"), [(24, 4, 5), pytest.param(54, 40, 9, marks=pytest.mark.slow)]
)
def test_a_few_prices_are_found_without_the_barrier(blocks, count, steps):
    """The interior-point method alone takes 7 and 10 steps in the mean."""
    rng = np.random.default_rng(0)
    a, matrix = rng.uniform(0.5, 2, blocks), rng.normal(size=(count, blocks))
    caps, taken = 0.3 * matrix.sum(1) + rng.uniform(0.1, 2, count), []
    for slope in rng.normal(size=(20, blocks)):
        family = costs.quadratic(a, slope=slope, lower=0, upper=1)
        rows = {"caps": Constraint(matrix, at_most=caps)}
        solution = solve(Problem(family, 0.3 * blocks, constraints=rows))
        x = cvxpy.Variable(blocks, bounds=[0, 1])
        model = cvxpy.Problem(
            cvxpy.Minimize(a / 2 @ x**2 + slope @ x), [sum(x) == 0.3 * blocks, matrix @ x <= caps]
        )
        assert solution.value == pytest.approx(model.solve("CLARABEL"), abs=1e-6)
        taken.append(solution.steps)
    assert np.mean(taken) <= steps


@pytest.mark.slow
def test_a_start_is_warm_if_it_is_given_even_at_the_origin():
    rows = {"rows": Constraint(np.array([[1.0, 2, 1], [1, -1, 3]]), at_most=[4, 5])}
    problem = Problem(costs.linear([1, 2, 3], lower=0), constraints=rows)
    assert solve(problem, x0=np.zeros(3)).steps == 1 < solve(problem).steps
