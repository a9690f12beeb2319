"""Updates that name `key` or `step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Graph, Pairwise
from jaxcd.samplers import Cyclic, Greedy, Shuffled
from tests.oracles import Lossy, Neighbours, quadratic

A, C = np.array([1.0, 2, 3, 4, 5, 6]), np.array([1.0, -2, 5, 0, 3, -4])
RING = Graph([(i, (i + 1) % 6) for i in range(6)])


class Noisy(Pairwise):
    """The difference of the gradients has a noise of variance 1 / (1 + step)."""

    def update(self, blocks, x, *, key, step):
        (i, j), (x_i, x_j) = blocks, super().update(blocks, x)
        noise = jax.random.normal(key) / jnp.sqrt(1.0 + step) / (i.lipschitz + j.lipschitz)
        return x_i - noise, x_j + noise


class Shrinking(Pairwise):
    def update(self, blocks, x, step=None):
        return [
            old + (new - old) / (step + 1)
            for old, new in zip(x, super().update(blocks, x), strict=True)
        ]


class HasItsOwnStep(Pairwise):
    def update(self, blocks, x, step=0.5):
        return [
            old + step * (new - old) for old, new in zip(x, super().update(blocks, x), strict=True)
        ]


def test_noisy_gradients_have_their_closed_form(key):
    """A step takes 1 / (N - 1) of the mean gap, and its noise adds σ² / (2 (L_i + L_j))."""
    problem, w = quadratic(A, C), 1 / A
    best = jaxcd.solve(problem)
    gaps = jaxcd.estimate(
        problem, key, 80, 20_000, method=Noisy(), optimum=best, record_every=1
    ).gap()
    added = (w.sum() ** 2 - w @ w) / 2 / (5 * w.sum()) / 2
    exact = [float(gaps.mean[0])]
    for k in range(80):
        exact.append(exact[-1] * (1 - 1 / 5) + added / (1 + k))
    assert (np.abs(gaps.mean - np.array(exact)) <= 4.5 * gaps.stderr + 1e-12)[
        np.r_[:15, 65:81]
    ].all()
    assert gaps.stderr[-1] < 0.02 * exact[-1]


def test_resampled_runs_keep_their_own_keys(key):
    mean = jaxcd.expected_gap(quadratic(A, C), key, 150, 3000, method=Lossy())
    exact = mean.mean[0] * (1 - 0.7 / 5) ** mean.steps
    low, high = mean.interval(0.999)
    assert exact[-1] < 1e-9 * exact[0] and mean.reliable.all()
    assert ((low <= exact) & (exact <= high))[1:].all() and (high < 4 * low).all()


@pytest.mark.parametrize(("method", "factor"), [(Shrinking(), None), (HasItsOwnStep(), 0.5)])
def test_step_counts_the_steps_unless_it_is_a_setting(method, factor, key):
    x = np.zeros(6)
    for k, (i, j) in enumerate(np.asarray(jaxcd.sample_pairs(quadratic(A, C), key, 300))):
        d = (factor or 1 / (k + 1)) * (A[i] * (x[i] - C[i]) - A[j] * (x[j] - C[j])) / (A[i] + A[j])
        x[i], x[j] = x[i] - d, x[j] + d
    np.testing.assert_allclose(jaxcd.run(quadratic(A, C), key, 300, method=method).x, x, atol=1e-12)


def test_the_key_is_independent_of_the_pair(key):
    class Marks(Pairwise):
        def update(self, blocks, x, key):
            mark = 1 + jax.random.uniform(key)
            return x[0] + mark, x[1] - mark

    x = np.asarray(jaxcd.estimate(quadratic(A, C), key, 1, 20_000, method=Marks(), keep_x=True).x)
    for blocks in (x.argmax(1), x.argmin(1)):
        for block in range(6):
            marks = x.max(1)[blocks == block]
            assert abs(marks.mean() - 1.5) < 4 * np.sqrt(1 / 12 / len(marks))


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [RING, Shuffled(), Neighbours(), Greedy()], ids=repr)
def test_every_schedule_and_driver_gives_a_step_the_same_key(sampling, key):
    problem, method = quadratic(A, C), Noisy(sampling)

    @jax.jit
    def own_loop(key):
        state = method.init(problem, key)
        return jax.lax.fori_loop(0, 150, lambda _, state: method.step(problem, state), state).x

    expected = own_loop(jax.random.fold_in(key, 2))
    for schedule in ("kernel", "scan"):
        study = jaxcd.estimate(problem, key, 150, 3, method=method, schedule=schedule, keep_x=True)
        np.testing.assert_allclose(study.x[2], expected, atol=1e-12)
    if sampling is RING:

        def last_x(total):
            moved = jaxcd.Problem(problem.blocks, total)
            return jaxcd.run(moved, jax.random.fold_in(key, 2), 150, method=method).x

        np.testing.assert_allclose(jax.vmap(last_x)(jnp.arange(4.0))[0], expected, atol=1e-12)
        x, change = jax.jvp(last_x, (0.0,), (1.0,))
        np.testing.assert_allclose((x, change), (expected, last_x(1.0) - expected), atol=1e-11)


@pytest.mark.slow
def test_only_an_update_that_names_a_key_needs_one(key):
    assert jaxcd.solve(quadratic(A, C), method=Lossy(Cyclic()), key=key).converged
    with pytest.raises(ValueError, match="pass key="):
        jaxcd.solve(quadratic(A, C), method=Lossy(Cyclic()))
    assert jaxcd.solve(quadratic(A, C), method=Shrinking(Cyclic()), tol=0.5).converged
