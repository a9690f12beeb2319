"""Updates of the user's own, on any sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Graph, Pairwise, Status, StatusWarning
from jaxcd.samplers import Weighted
from tests.oracles import Neighbours, Relaxed, quadratic

A, C = np.array([1.0, 2, 3, 4, 5]), np.array([1.0, -2, 5, 0, 3])
RING = Graph([(i, (i + 1) % 5) for i in range(5)])


class HalfOfPairwise(Pairwise):
    def update(self, blocks, x):
        return tuple((old + new) / 2 for old, new in zip(x, super().update(blocks, x), strict=True))


def relaxed_steps(pairs, factor=0.5):
    x = np.zeros(5)
    for i, j in np.asarray(pairs):
        d = factor * (A[i] * (x[i] - C[i]) - A[j] * (x[j] - C[j])) / (A[i] + A[j])
        x[i], x[j] = x[i] - d, x[j] + d
    return x


@pytest.mark.parametrize(
    "method",
    [
        Relaxed(sampling=RING),
        HalfOfPairwise(Neighbours()),
        pytest.param(HalfOfPairwise(RING), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_own_update_runs_on_its_own_sampler(method, key):
    pairs = np.asarray(jaxcd.sample_pairs(quadratic(A, C), key, 40, method=method))
    assert set((pairs[:, 0] - pairs[:, 1]) % 5) <= {1, 4}
    trace = jaxcd.run(quadratic(A, C), key, 40, method=method)
    np.testing.assert_allclose(trace.x, relaxed_steps(pairs), atol=1e-13)


@pytest.mark.slow
def test_own_sampler_gives_the_same_runs_in_every_loop(key):
    problem, method = jaxcd.datasets.random_logistic(5, seed=0), Relaxed(sampling=Neighbours())
    lanes = jaxcd.estimate(problem, key, 30, 3, method=method, keep_x=True)
    wide = jaxcd.estimate(problem, key, 30, 3, method=method, schedule="scan")
    np.testing.assert_allclose(wide.values, lanes.values, rtol=1e-12)
    state = method.init(problem, jax.random.fold_in(key, 2))
    state = jax.lax.fori_loop(0, 30, lambda _, state: method.step(problem, state), state)
    np.testing.assert_allclose(state.x, lanes.x[2], atol=1e-12)
    assert jaxcd.solve(problem, method=method, key=key).converged


def test_no_sampling_means_the_pairs_of_pairwise(key):
    np.testing.assert_array_equal(
        jaxcd.sample_pairs(quadratic(A, C), key, 40, method=Relaxed()),
        jaxcd.sample_pairs(quadratic(A, C), key, 40, method=Pairwise(Weighted(1 / A))),
    )


def test_an_overridden_update_inherits_no_promise():
    assert Pairwise().monotone and not HalfOfPairwise().monotone
    assert jaxcd.theory.analyze(quadratic(A, C), method=HalfOfPairwise()).sources == ()


class Greedy(Pairwise):
    def update(self, blocks, x):
        return x[0] + 1, x[1]


def test_an_update_that_loses_the_total_is_reported(key):
    with pytest.warns(StatusWarning, match="LOST_FEASIBILITY"):
        assert jaxcd.run(quadratic(A, C), key, 5, method=Greedy()).status == Status.LOST_FEASIBILITY


@pytest.mark.slow
def test_an_update_that_leaves_the_limits_is_reported_by_solve(key):
    with pytest.warns(StatusWarning, match="LOST_FEASIBILITY"):
        jaxcd.solve(quadratic(A, C, lower=-1, upper=1), method=Relaxed(), key=key)


class Ignored(jaxcd.MultiBlock):
    def update(self, blocks, x):
        return x


class OneValue(jaxcd.PairMethod):
    def update(self, blocks, x):
        return (jnp.ones(3),)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Ignored(3), "would never call"),
        (OneValue(), r"OneValue.update must return the two blocks' new x"),
        (Relaxed(sampling="ring"), "sampling must be"),
        (Relaxed(sampling=Graph([(0, 1)])), "block 2 is cut off"),
    ],
)
def test_misuse_is_refused(method, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcd.run(quadratic(A, C), key, 5, method=method)
