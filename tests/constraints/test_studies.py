"""Block methods within constraints, against their steps written again with NumPy and CVXPY."""

import cvxpy
import numpy as np
import pytest
from scipy import sparse

import jaxcd
from jaxcd import Blocks, Constraint, MultiBlock, Pairwise, Problem
from tests.oracles import half_square

RNG = np.random.default_rng(1)
N = 8
A = RNG.uniform(1, 3, N)
C = RNG.normal(1, 2, N)
MATRIX = RNG.normal(size=(2, N))
WEIGHT = RNG.uniform(0.5, 2, N)
L = 1.5 * A


def blocks(known=True, **options):
    return Blocks(half_square, {"a": A, "c": C}, lipschitz=L if known else None, **options)


def model_steps(x, drawn, constraints):
    """Each step by CVXPY, with the other blocks held."""
    for subset in np.asarray(drawn):
        y = cvxpy.Variable(N)
        others = np.setdiff1d(np.arange(N), subset)
        model = A * (x - C) @ (y - x) + L / 2 @ (y - x) ** 2
        cvxpy.Problem(cvxpy.Minimize(model), [y[others] == x[others], *constraints(y)]).solve(
            "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        x = y.value
    return x


def test_a_step_within_equalities_is_necoara_and_takacs(key):
    problem, x = Problem(blocks(), 0, constraints={"c": Constraint(MATRIX, 0)}), np.zeros(N)
    trace = jaxcd.run(problem, key, 30, method=MultiBlock(4), x0=x)
    for subset in np.asarray(jaxcd.sample_pairs(problem, key, 30, method=MultiBlock(4))):
        rows = np.vstack([np.ones(N), MATRIX])[:, subset]
        g = (A * (x - C))[subset]
        w = 1 / L[subset]
        x[subset] -= w * (g - np.linalg.solve(rows * w @ rows.T, rows @ (w * g)) @ rows)
    np.testing.assert_allclose(trace.x, x, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["auto", "scan"])
def test_a_step_within_limits_and_inequalities_is_exact(key, schedule):
    rows = {"c": Constraint(MATRIX, at_least=[-0.5, None], at_most=[0.5, 0.2])}
    problem = Problem(blocks(lower=-0.3, upper=1.5), at_most=3, constraints=rows)
    method = MultiBlock(4)

    def constraints(y):
        return [
            y >= -0.3,
            y <= 1.5,
            cvxpy.sum(y) <= 3,
            MATRIX @ y <= [0.5, 0.2],
            MATRIX[0] @ y >= -0.5,
        ]

    x = jaxcd.run(problem, key, 12, method=method, x0=np.zeros(N), schedule=schedule).x
    exact = model_steps(
        np.zeros(N), jaxcd.sample_pairs(problem, key, 12, method=method), constraints
    )
    np.testing.assert_allclose(x, exact, atol=1e-6)
    assert (x == -0.3).any()


def test_a_pair_step_within_a_range_is_exact(key):
    problem = Problem(blocks(lower=-0.3, upper=1.5, weight=WEIGHT), at_least=-0.2, at_most=3)

    def constraints(y):
        return [y >= -0.3, y <= 1.5, WEIGHT @ y <= 3, WEIGHT @ y >= -0.2]

    x = jaxcd.run(problem, key, 15).x
    np.testing.assert_allclose(
        x, model_steps(np.zeros(N), jaxcd.sample_pairs(problem, key, 15), constraints), atol=1e-6
    )
    assert WEIGHT @ x == pytest.approx(3)


class Damped(jaxcd.PairMethod):
    def update(self, blocks, x):
        d = (blocks[0].gradient(x[0]) - blocks[1].gradient(x[1])) / (2 * L.max())
        return x[0] - d, x[1] + d


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, known",
    [
        (Pairwise(), False),
        (MultiBlock(3), True),
        (Damped(), True),
        (Pairwise(jaxcd.samplers.Greedy()), True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_methods_reach_the_optimum_whether_or_not_the_range_binds(method, known, key):
    for cap in (C.sum() - 3, C.sum() + 3):
        x = jaxcd.run(Problem(blocks(known), at_most=cap), key, 3000, method=method).x
        np.testing.assert_allclose(x, C + min(cap - C.sum(), 0) / A / (1 / A).sum(), atol=1e-7)


@pytest.mark.long
@pytest.mark.slow
def test_the_mean_gap_within_many_groups_with_learned_curvature(key):
    count, rng = 2400, np.random.default_rng(0)
    family = Blocks(
        half_square, {"a": rng.uniform(1, 3, count), "c": rng.normal(1, 1, count)}, lower=0
    )
    groups = Constraint.groups(np.arange(count) // 12, at_most=rng.uniform(8, 20, count // 12))
    problem = Problem(family, count, constraints={"groups": groups})
    mean = jaxcd.expected_gap(problem, key, 6000, 8, method=MultiBlock(2))
    study = jaxcd.estimate(problem, key, 6000, 8, method=MultiBlock(2), keep_x=True)
    np.testing.assert_allclose(mean.mean, study.mean - mean.optimum, rtol=0.2)
    assert mean.mean[-1] < mean.mean[0] / 4
    assert (
        study.x.reshape(8, -1, 12).sum(-1) <= groups.at_most + 1e-9
    ).all() and study.x.min() == 0
    np.testing.assert_allclose(study.x.sum(1), count)


@pytest.mark.long
@pytest.mark.slow
def test_gaps_count_an_unused_inequality_and_float32_does_not_drift(key, x64_off):
    rows = {"c": Constraint(sparse.csr_array(MATRIX), at_least=MATRIX @ C + [1, -50])}
    problem = Problem(blocks(), 1, constraints=rows)
    best = jaxcd.solve(problem)
    far = problem.project(C + 20 * MATRIX[0])
    study = jaxcd.estimate(
        problem,
        key,
        20_000,
        2,
        method=MultiBlock(4),
        x0=far,
        optimum=best,
        record_at=[1, 3],
        keep_x=True,
    )
    np.testing.assert_allclose(study.gap().mean[:3], study.mean[:3] - best.value, rtol=1e-3)
    np.testing.assert_allclose(study.x[0], best.x, atol=3e-5)


def test_methods_that_may_stall_are_refused_with_the_tau_that_would_not(key):
    dense = Problem(blocks(), 0, constraints={"c": Constraint(MATRIX, 0)})
    for method in (Pairwise(), MultiBlock(3), Damped()):
        with pytest.raises(ValueError, match=r"MultiBlock\(4\)"):
            jaxcd.estimate(dense, key, 10, 2, method=method)
    with pytest.raises(ValueError, match="fixed total"):
        jaxcd.run(Problem(blocks(), at_most=1), key, 10, method=jaxcd.Accelerated())
    repeated = Problem(blocks(), constraints={"c": Constraint(MATRIX[[0, 1, 0, 1]], 0)})
    with pytest.raises(ValueError, match=r"MultiBlock\(3\)"):
        MultiBlock(2).check(repeated)


@pytest.mark.slow
def test_no_bound_is_shown():
    for problem in (
        Problem(blocks(), at_most=1),
        Problem(blocks(penalty=jaxcd.penalties.l1(1)), 1),
    ):
        with pytest.raises(ValueError, match="the theorems assume"):
            jaxcd.theory.analyze(problem).iterations(eps=0.1, rho=0.1)
        with pytest.raises(ValueError, match="the theorems assume"):
            jaxcd.theory.exact_expectation(problem, 3)
