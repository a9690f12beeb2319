import jax
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Accelerated, Graph, MultiBlock, Pairwise, Projected, Status, StatusWarning
from tests import oracles
from tests.oracles import flat, mixed_case

RING = Graph([(i, (i + 1) % 7) for i in range(7)], "lipschitz")


METHODS = {
    "pairs": Pairwise(),
    "ring": Pairwise(RING),
    "multi": MultiBlock(3),
    "accelerated": Accelerated(),
    "nesterov": Projected(optax.sgd(0.2, momentum=0.5, nesterov=True)),
    "lbfgs": Projected(optax.lbfgs()),
    "price": jaxcd.PriceSearch(),
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", [*METHODS, "lossy"])
def test_method_in_each_driver_as_users_call_it(name, key, x64_off):
    a, c = np.linspace(1, 2, 7), np.arange(7.0)
    problem, method = oracles.quadratic(a, c), METHODS.get(name) or oracles.Lossy()
    best, _ = oracles.quadratic_optimum(a, c)
    solution = jaxcd.solve(problem, method=method, key=key, tol=1e-4)
    np.testing.assert_allclose(solution.x, best, atol=2e-3)

    steps = 20 if name in ("pairs", "ring", "multi", "accelerated", "lossy") else 1
    trace = jaxcd.run(problem, jax.random.fold_in(key, 5), steps, method=method)
    study = jaxcd.estimate(problem, key, steps, 2000, method=method)
    np.testing.assert_allclose(study.values[5], trace.values, rtol=1e-5)
    gaps = np.asarray(study.mean) - a @ (best - c) ** 2 / 2
    assert gaps[-1] < 0.9 * gaps[0]
    mean = jaxcd.expected_gap(problem, key, steps, 2000, method=method)
    np.testing.assert_allclose(mean.mean, gaps, rtol=0.2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_method_under_jit_and_vmap_and_on_both_schedules(name, key):
    case, method = mixed_case((2,), weights=True), METHODS[name]
    problem, steps = case.problem, 30 if name not in ("lbfgs", "price") else 3
    compiled = jaxcd.estimate(problem, key, steps, 3, method=method)
    reference = jax.jit(lambda p, m: jaxcd.estimate(p, key, steps, 3, method=m, schedule="scan"))
    np.testing.assert_allclose(reference(problem, method).values, compiled.values, rtol=1e-10)

    @jax.jit
    def own_loop(key):
        start = method.init(problem, key)
        end = jax.lax.fori_loop(0, steps, lambda _, state: method.step(problem, state), start)
        return problem.value(method.position(problem, end))

    np.testing.assert_allclose(own_loop(jax.random.fold_in(key, 2)), compiled.values[2, -1])

    def solved(key):
        return jaxcd.solve(problem, method=method, key=key, tol=1e-8)

    solutions = jax.vmap(solved)(jax.random.split(key))
    assert solutions.converged.all()
    x = flat(jax.tree.map(lambda leaf: leaf[1], solutions.x), (2,))
    np.testing.assert_allclose(
        case.gradient(x), np.outer(case.weight, solutions.price[1]), atol=1e-6
    )
    np.testing.assert_allclose(case.weight @ x, 0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "known"), [(Pairwise(), True), (MultiBlock(4), False)], ids=repr
)
def test_limits_on_both_schedules(method, known, key):
    problem = mixed_case((2,), limits=True, weights=True, known=known).problem
    studies = [
        jaxcd.estimate(problem, key, 900, 2, method=method, record_at=[3, 9], schedule=s)
        for s in ("auto", "scan")
    ]
    # A learned curvature depends on whether a block on its limit moved by a last digit or not.
    np.testing.assert_allclose(studies[0].values, studies[1].values, rtol=1e-10 if known else 1e-6)
    np.testing.assert_allclose(studies[0].values[:, -1], jaxcd.solve(problem).value, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (Accelerated(), {"limits": True}, "cannot keep limits"),
        (Accelerated(), {"known": False}, "needs lipschitz"),
        (MultiBlock(8), {}, "only 7 blocks"),
        (METHODS["lbfgs"], {"limits": True}, "line search"),
        (Projected(optax.adamw(0.1)), {}, "weight decay"),
    ],
)
def test_unsound_use_is_refused(method, options, message, key):
    with pytest.raises(ValueError, match=message):
        jaxcd.run(mixed_case(**options).problem, key, 5, method=method)


@pytest.mark.slow
def test_stall_behind_a_limit_is_not_converged(key):
    problem = oracles.quadratic([1, 1, 1], [5, -20, -5], lower=[-9, 0, -9], upper=9)
    with pytest.warns(StatusWarning, match="cutting the others apart"):
        solution = jaxcd.solve(problem, method=Pairwise(Graph([(0, 1), (1, 2)])), key=key)
    assert solution.status == Status.STALLED
    assert solution.gap >= solution.value - jaxcd.solve(problem).value > 1
