"""Whole studies on a stand-in card give the runs of the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Accelerated, MultiBlock, Pairwise, Problem, Projected, Status
from tests.execution.test_one_loop import BIDS, KINDS, RING, logistic

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64_off")]
LIMITS = {"lower": -3, "upper": 2}


def both_ways(study, *arguments, **options):
    return (study(*arguments, **options, schedule=schedule) for schedule in ("kernel", "scan"))


@pytest.mark.every_case
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_study(kind, card, key):
    problem, method = KINDS[kind]()
    steps = 9 if isinstance(method, Projected) else 150
    found, expected = both_ways(jaxcd.estimate, problem, key, steps, 35, method=method)
    np.testing.assert_allclose(found.values, expected.values, rtol=2e-4)
    assert (2, 32) in card.launches


@pytest.mark.parametrize("kind", KINDS)
def test_islands_are_resampled_within_one_launch(kind, card, key):
    problem, method = KINDS[kind]()
    steps = 3 if isinstance(method, Projected) else 60
    options = {"method": method, "optimum": jaxcd.solve(problem), "record_at": [steps // 2, steps]}

    def study(schedule):
        return jax.jit(
            lambda: jaxcd.expected_gap(problem, key, steps, 40, schedule=schedule, **options)
        )()

    found, expected = jax.block_until_ready(list(both_ways(study)))
    assert card.launches.count((8, 32)) == 1
    np.testing.assert_allclose(found.mean, expected.mean, rtol=2e-3)


def test_a_plain_expected_gap_follows_the_exact_mean(card, key):
    problem = Problem(jaxcd.costs.quadratic(np.arange(1.0, 6)), 5)
    found = jaxcd.expected_gap(problem, key, 40, 264, record_every=1)
    exact = found.mean[0] * 0.75 ** np.arange(41)
    assert np.abs(np.log(found.mean / exact)).max() < 0.7
    assert card.launches[-1] == (8, 64)


def test_one_run_and_a_sweep(card, key):
    def last(total, schedule):
        return jaxcd.run(Problem(logistic().blocks, total), key, 99, schedule=schedule).x

    def sweep(schedule):
        return jax.jit(jax.vmap(lambda total: last(total, schedule)))(jnp.arange(40.0))

    np.testing.assert_allclose(*both_ways(last, 3.0), atol=1e-4)
    np.testing.assert_allclose(*both_ways(sweep), atol=1e-4)
    assert (2, 32) in card.launches


def test_several_cards_each_get_their_share(card, key):
    def study(devices):
        return jaxcd.estimate(logistic(), key, 50, 190, devices=devices, schedule="kernel").values

    expected = study(None)
    for shared in (study, jax.jit(study, static_argnums=0)):
        card.launches.clear()
        np.testing.assert_array_equal(shared(tuple(jax.devices())), expected)
        # The cards also build their alias tables, each in one thread, and in any order.
        assert [launch for launch in card.launches if launch != (1, 1)][-3:] == [(2, 32)] * 3


def test_the_steps_stay_a_kernel_where_a_metric_cannot_be_in_one(card, key):
    metrics = {"norm": lambda x: jnp.linalg.norm(x.reshape(5, 8), 2)}
    found = jaxcd.estimate(logistic(), key, 9, 35, metrics=metrics)
    assert card.launches[-1] == (2, 32)
    np.testing.assert_allclose(found.values, jaxcd.estimate(logistic(), key, 9, 35).values, 1e-5)


def test_solve_leaves_only_its_pair_steps_to_a_thread(card, key):
    expected = jaxcd.solve(logistic())
    card.launches.clear()
    assert jaxcd.solve(Problem(logistic().blocks, 1)).converged and not card.launches
    found = jaxcd.solve(logistic(), method=Pairwise("uniform"), key=key)
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-5)
    assert set(card.launches) == {(1, 1)}


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (Pairwise(), LIMITS),
        (Pairwise(RING), LIMITS | {"lipschitz": None}),
        (Pairwise(jaxcd.samplers.Greedy()), LIMITS),
        (Pairwise(jaxcd.samplers.Shuffled()), {"penalty": BIDS}),
        (MultiBlock(5), LIMITS),
        (MultiBlock(5), {"lipschitz": None}),
        (Accelerated(), {}),
        (Projected(optax.adam(0.1)), LIMITS),
        (Projected(optax.lbfgs()), {}),
    ],
)
def test_no_number_makes_a_thread_hang_or_leave_its_memory(method, options, card, key):
    """Under `jit` nothing refuses these before the launch. The stand-in checks every address."""
    problem = logistic(**options)
    optimum = jaxcd.solve(problem)

    @jax.jit
    def statuses(problem):
        options = {"method": method, "optimum": optimum, "record_at": [], "schedule": "kernel"}
        own = jaxcd.estimate(
            problem, key, 30, 2, x0=lambda k: jax.random.normal(k, (40,)), **options
        )
        return own.status, jaxcd.expected_gap(problem, key, 30, 4, **options).status

    leaves, structure = jax.tree.flatten(problem)
    for bad in (np.nan, np.inf, -np.inf, 0, -1e38):
        for k, leaf in enumerate(leaves):
            spoiled = jnp.asarray(leaf).ravel().at[::3].set(bad).reshape(np.shape(leaf))
            found = statuses(structure.unflatten([*leaves[:k], spoiled, *leaves[k + 1 :]]))
            assert bad == bad or all((codes != Status.SUCCESS).all() for codes in found)
