import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Projected, StatusWarning
from tests.oracles import flat, mixed_case, quadratic


@pytest.mark.slow
@pytest.mark.parametrize("limits", [False, True])
def test_adam_finds_the_true_optimum_and_stays_feasible(limits, key):
    case = mixed_case(limits=limits, weights=True)
    method = Projected(optax.adam(optax.exponential_decay(0.1, 1000, 0.01)))
    x = flat(jaxcd.run(case.problem, key, 1500, method=method).x)
    np.testing.assert_allclose(x, flat(jaxcd.solve(case.problem).x), atol=1e-6)
    assert ((case.lower <= x) & (x <= case.upper)).all()


@pytest.mark.slow
def test_a_step_that_is_too_long_is_called_diverged():
    problem = quadratic(np.array([1.0, 2, 3]), np.arange(3.0))
    with pytest.warns(StatusWarning, match="DIVERGED"):
        solution = jaxcd.solve(problem, method=Projected(optax.sgd(5.0)))
    assert solution.status == jaxcd.Status.DIVERGED and solution.gap == np.inf


def test_sgd_is_projected_gradient_descent(key):
    case, x = mixed_case(), mixed_case().start
    for _ in range(5):
        x = x - 0.1 * (case.gradient(x) - case.gradient(x).mean())
    trace = jaxcd.run(case.problem, key, 5, method=Projected(optax.sgd(0.1)))
    np.testing.assert_allclose(flat(trace.x), x, atol=1e-13)
