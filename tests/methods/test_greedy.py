import numpy as np
import pytest

import jaxcd
from jaxcd import Pairwise, Problem, costs
from tests.oracles import flat, mixed_case, numpy_pair_steps

GREEDY = Pairwise(jaxcd.samplers.Greedy())


def greedy_pairs(case, steps):
    pairs, c = [], case.weight
    for _ in range(steps):
        x = numpy_pair_steps(case, pairs)
        marginal = case.gradient(x).T / c
        above, below = (x > case.lower + 1e-14).T, (x < case.upper - 1e-14).T
        saved = np.where(np.where(c > 0, above, below), marginal, -np.inf).reshape(-1, len(c))
        paid = np.where(np.where(c > 0, below, above), marginal, np.inf).reshape(-1, len(c))
        good = (saved.max(1) - paid.min(1)).argmax()
        pairs.append([saved[good].argmax(), paid[good].argmin()])
    return pairs


@pytest.mark.parametrize(
    "options",
    [{"limits": True, "weights": True}, pytest.param({"shape": (2,)}, marks=pytest.mark.slow)],
)
def test_it_takes_the_most_violating_pair_that_can_move(options, key):
    case = mixed_case(**options)
    pairs = greedy_pairs(case, 12)
    x = flat(jaxcd.run(case.problem, key, 12, method=GREEDY).x, options.get("shape", ()))
    np.testing.assert_allclose(x, numpy_pair_steps(case, pairs), atol=1e-12)
    assert jaxcd.sample_pairs(case.problem, key, 5, method=GREEDY).tolist() == pairs[:5]


@pytest.mark.slow
def test_linear_costs_take_about_a_step_a_block_and_no_key():
    slope, upper = np.random.default_rng(0).uniform(1, 9, (2, 3000))
    weight = np.where(np.arange(3000) < 5, 0, 1)
    problem = Problem(costs.linear(slope - 3, lower=0, upper=upper, weight=weight), upper.sum() / 2)
    solution = jaxcd.solve(problem, method=GREEDY)
    assert solution.steps <= 2 * 3000 and solution.value == pytest.approx(
        jaxcd.solve(problem).value
    )


@pytest.mark.slow
def test_with_kinks_and_learned_curvature_in_the_reference_in_float32(key, x64_off):
    c = np.random.default_rng(0).normal(size=9)
    problem = Problem(jaxcd.Blocks(lambda x, c: (x - c) ** 2, c, penalty=jaxcd.penalties.l1(1)), 1)
    study = jaxcd.estimate(problem, key, 5000, 2, method=GREEDY, schedule="scan", keep_x=True)
    np.testing.assert_allclose(study.x[1], jaxcd.solve(problem).x, atol=1e-5)


def test_no_theorem_is_claimed():
    for sampler in (jaxcd.samplers.Greedy(), jaxcd.samplers.Shuffled()):
        with pytest.raises(ValueError, match="known p_ij"):
            jaxcd.theory.exact_expectation(jaxcd.datasets.ieee300(), 3, method=Pairwise(sampler))
