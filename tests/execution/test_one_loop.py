"""Every way to run a block method takes the same steps, and all that users write is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Accelerated, Blocks, Graph, MultiBlock, Pairwise, Problem, Projected, samplers
from jaxcd._execution import block_loop
from jaxcd.penalties import l1, piecewise_linear
from tests.oracles import Lossy, Neighbours, Relaxed, flat, mixed_case, numpy_pair_steps
from tests.remembering import Momentum

STEPS = 25
CASE = mixed_case(limits=True, weights=True)
X0 = CASE.problem.project(jax.tree.map(jnp.zeros_like, jaxcd.solve(CASE.problem).x))


def alone(schedule):
    return lambda key: jaxcd.run(CASE.problem, key, STEPS, x0=X0, schedule=schedule).x


def among_others(schedule):
    def last(_):
        """Run 17 of a study folds its number into the key, as the test does."""
        options = {"x0": X0, "keep_x": True, "schedule": schedule}
        study = jaxcd.estimate(CASE.problem, jax.random.key(0), STEPS, 19, **options)
        return jax.tree.map(lambda rows: rows[17], study.x)

    return last


def differentiated(key):
    return jax.jvp(lambda x0: jaxcd.run(CASE.problem, key, STEPS, x0=x0).x, (X0,), (X0,))[0]


def step_by_step(key):
    method = Pairwise()
    first = method.init(CASE.problem, key, X0)
    return jax.lax.fori_loop(0, STEPS, lambda _, s: method.step(CASE.problem, s), first).x


WAYS = {f"{f.__name__}, {s}": f(s) for f in (alone, among_others) for s in ("kernel", "scan")}
WAYS |= {way.__name__: way for way in (differentiated, step_by_step)}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_takes_the_steps_of_a_numpy_loop(way, key):
    key = jax.random.fold_in(key, 17)
    pairs = jaxcd.sample_pairs(CASE.problem, key, STEPS)
    expected = numpy_pair_steps(CASE._replace(start=flat(X0)), pairs)
    np.testing.assert_allclose(flat(WAYS[way](key)), expected, rtol=1e-10)


def test_the_released_names_of_schedules_mean_auto(key):
    expected = jaxcd.run(CASE.problem, key, STEPS).values
    for name in ("in_turn", "side_by_side", "waves"):
        np.testing.assert_array_equal(
            jaxcd.run(CASE.problem, key, STEPS, schedule=name).values, expected
        )


def logistic(goods=None, **options):
    family = jaxcd.datasets.random_logistic(40, seed=0, goods=goods).blocks
    blocks = Blocks(family.cost, family.params, **{"lipschitz": family.lipschitz} | options)
    return Problem(blocks, np.zeros(goods or ()))


def interacting():
    def cost(x, matrix):
        return x @ matrix @ x / 2 + jax.nn.logsumexp(x) + jnp.linalg.norm(x - 9) ** 2

    matrices = np.eye(5) + np.random.default_rng(0).uniform(0, 0.1, (12, 1, 1))
    return Problem(Blocks(cost, matrices, lipschitz=5), np.arange(5.0))


def looking_up():
    def cost(x, p):
        steep = jax.lax.cond(x > p, lambda: (x - p) ** 2, lambda: (x - p) ** 2 / 4)
        smooth = jax.lax.fori_loop(0, 3, lambda k, total: total + (x - k) ** 2 / 9, 0.0)
        return steep + smooth + x * jnp.interp(p, jnp.arange(4.0), jnp.array([1.0, 3, 2, 5]))

    return Problem(Blocks(cost, np.linspace(0, 3, 9), lipschitz=3), 4)


def unlike():
    forms = [jnp.exp, jnp.cosh, jnp.square, jax.nn.softplus, lambda x: x**4, lambda x: jnp.exp(-x)]
    return Problem([lambda x, f=f: f(x) + x**2 for f in forms], 1)


RING = Graph([(i, (i + 1) % 40) for i in range(40)])
BIDS = piecewise_linear([-2, -1, 0, 1, 2, 3], [-3, -2, -1, 0, 1, 2, 4])
KINDS = {
    "goods with limits on a ring": lambda: (logistic(2, lower=-3, upper=2), Pairwise(RING)),
    "many goods": lambda: (logistic(19), Pairwise("uniform")),
    "l1, learning": lambda: (logistic(lipschitz=None, penalty=l1(0.5)), Pairwise()),
    "bids": lambda: (logistic(penalty=BIDS), Pairwise(samplers.Weighted(np.arange(40.0)))),
    "range": lambda: (Problem(logistic().blocks, at_most=-9), Pairwise(samplers.Shuffled())),
    "greedy": lambda: (logistic(lower=-3), Pairwise(samplers.Greedy())),
    "own update and sampler": lambda: (logistic(), Relaxed(sampling=Neighbours())),
    "random update": lambda: (logistic(), Lossy(samplers.Cyclic())),
    "momentum": lambda: (logistic(), Accelerated(sampling=RING)),
    "memory on edges": lambda: (logistic(), Momentum(0.3, RING)),
    "five blocks with limits": lambda: (logistic(lower=-3, upper=2), MultiBlock(5)),
    "adam": lambda: (logistic(lower=-3), Projected(optax.adam(0.1))),
    "lbfgs": lambda: (logistic(), Projected(optax.lbfgs())),
    "goods that interact": lambda: (interacting(), Pairwise()),
    "branches, loops and lookups": lambda: (looking_up(), Pairwise()),
    "unlike costs": lambda: (unlike(), Pairwise()),
}


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_takes_it_and_gives_the_runs_of_the_reference(kind, key, x64_off):
    problem, method = KINDS[kind]()
    steps = 9 if isinstance(method, Projected) else 150
    compiled, reference = (
        jaxcd.estimate(problem, key, steps, 18, method=method, schedule=schedule)
        for schedule in ("kernel", "scan")
    )
    np.testing.assert_allclose(compiled.values, reference.values, rtol=2e-4)
    mean = jaxcd.expected_gap(problem, key, 2, 160, method=method, schedule="kernel")
    plain = jaxcd.estimate(problem, key, 2, 160, method=method)
    np.testing.assert_allclose(mean.mean + mean.optimum, plain.mean, rtol=0.02)


def test_what_prevents_a_kernel_is_named_and_auto_falls_back(key):
    def study(schedule):
        metrics = {"norm": lambda x: jnp.linalg.norm(x.reshape(5, 8), 2)}
        return jaxcd.estimate(
            logistic(), key, 9, 3, metrics=metrics, keep_x=True, schedule=schedule
        )

    with pytest.raises(ValueError, match="schedule='kernel' cannot take svd"):
        study("kernel")
    found = study("auto")
    norms = np.linalg.norm(np.reshape(found.x, (3, 5, 8)), 2, axis=(1, 2))
    np.testing.assert_allclose(found.metric("norm").values[:, -1], norms)
    # The steps between two records are still a kernel, beside that of the set-up.
    assert jax.jit(lambda: study("auto").x).lower().as_text().count("@jaxcd_kernel") == 2


def test_a_kernel_is_refused_for_derivatives_and_export(key):
    def last(total):
        return jaxcd.run(Problem(logistic().blocks, total), key, 9, schedule="kernel").values[-1]

    with pytest.raises(ValueError, match="cannot take derivatives"):
        jax.grad(last)(1.0)
    with pytest.raises(ValueError, match="cannot take jax.export"):
        jax.export.export(jax.jit(last))(1.0)


def test_keys_of_another_generator_reach_the_kernel():
    key = jax.random.key(3, impl="rbg")
    study = jaxcd.estimate(logistic(), key, 30, 3, keep_x=True, schedule="kernel")
    pairs = jaxcd.sample_pairs(logistic(), jax.random.fold_in(key, 2), 30)
    np.testing.assert_allclose(study.x[2], jaxcd.replay(logistic(), pairs), atol=1e-12)


def test_prefetching_changes_no_step(key, monkeypatch):
    problem, fetches, prefetching = (
        jaxcd.datasets.random_logistic(53, seed=0),
        [],
        block_loop.prefetching,
    )
    expected = jaxcd.replay(problem, jaxcd.sample_pairs(problem, key, 700))
    monkeypatch.setattr(block_loop, "_UNCACHED_BLOCKS", 50)
    monkeypatch.setattr(block_loop, "prefetching", lambda *a: fetches.append(1) or prefetching(*a))
    np.testing.assert_allclose(
        jaxcd.run(problem, key, 700, schedule="kernel").x, expected, atol=1e-12
    )
    assert fetches
