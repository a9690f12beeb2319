import cvxpy
import numpy as np
import pytest

import jaxcd
from jaxcd import MultiBlock
from tests.oracles import flat, mixed_case


@pytest.mark.parametrize("tau", [3, 7])
def test_multi_block_matches_a_numpy_loop(tau, key):
    case, method = mixed_case(), MultiBlock(tau)
    x, w = case.start.copy(), 1 / case.lipschitz
    for drawn in np.asarray(jaxcd.sample_pairs(case.problem, key, 10, method=method)):
        g = case.gradient(x)[drawn]
        x[drawn] -= w[drawn] * (g - np.average(g, weights=w[drawn]))
    trace = jaxcd.run(case.problem, key, 10, method=method)
    np.testing.assert_allclose(flat(trace.x), x, atol=1e-13)
    assert trace.evaluations[-1] == 10 * tau


@pytest.mark.slow
def test_multi_block_step_with_limits_minimizes_its_model(key):
    case = mixed_case(limits=True, weights=True)
    d = cvxpy.Variable(7, bounds=[case.lower - case.start, case.upper - case.start])
    model = case.gradient(case.start) @ d + case.lipschitz / 2 @ d**2
    cvxpy.Problem(cvxpy.Minimize(model), [case.weight @ d == 0]).solve("CLARABEL")
    x = flat(jaxcd.run(case.problem, key, 1, method=MultiBlock(7)).x)
    np.testing.assert_allclose(x, case.start + d.value, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [2, 9, 200])
def test_multi_block_gains_a_factor_of_tau_minus_1(tau, key):
    problem, steps = jaxcd.datasets.random_quadratic(400, seed=0), 400 // (tau - 1)
    gaps = jaxcd.estimate(problem, key, steps, 300, method=MultiBlock(tau)).gap(
        jaxcd.solve(problem)
    )
    expected = (1 - (tau - 1) / 399) ** gaps.steps * gaps.mean[0]
    assert (np.abs(gaps.mean - expected) <= 4 * gaps.stderr + 1e-9).all()
