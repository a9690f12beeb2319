"""The schedules for accelerators, run on the CPU against the native loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from benchmarks.gpu_program import solve_as_on_a_card, waits_of
from jaxcd import Graph, MultiBlock, Pairwise
from jaxcd._execution.jobs import dispatch
from jaxcd._studies.plan import Request, make_plan
from jaxcd.samplers import Weighted
from tests.oracles import Neighbours, Relaxed

BLOCKS = 200
HUB = Weighted(np.append(1e3, np.ones(BLOCKS - 1)))  # block 0 is in five pairs of six


def logistic(goods=None, **options):
    family = jaxcd.datasets.random_logistic(BLOCKS, seed=0, goods=goods).blocks
    blocks = jaxcd.Blocks(family.cost, family.params, **{"lipschitz": family.lipschitz} | options)
    return jaxcd.Problem(blocks, np.zeros(goods or ()))


CASES = {
    "limits": ({"lower": -3, "upper": 2}, Pairwise()),
    "goods on a ring": (
        {"goods": 2},
        Pairwise(Graph([(i, (i + 1) % BLOCKS) for i in range(BLOCKS)])),
    ),
    "a block in most pairs": ({}, Pairwise(HUB)),
    "learned curvature": ({"lipschitz": None}, Pairwise()),
    "three blocks with limits": ({"lower": -3, "upper": 2}, MultiBlock(3)),
    "own update and sampler": ({}, Relaxed(sampling=Neighbours())),
}


@pytest.mark.parametrize(
    "name", [n if n == "limits" else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_waves_follow_the_trajectory_of_one_step_at_a_time(name, key):
    options, method = CASES[name]
    problem, recording = logistic(**options), {"record_at": [1, 2, 50, 51, 333], "keep_x": True}
    turns, waves = (
        jaxcd.estimate(problem, key, 700, 3, method=method, schedule=schedule, **recording)
        for schedule in ("in_turn", "waves")
    )
    np.testing.assert_allclose(waves.values, turns.values, rtol=1e-11)
    np.testing.assert_allclose(waves.x, turns.x, atol=1e-9)
    np.testing.assert_array_equal(waves.evaluations, turns.evaluations)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["side_by_side", "waves"])
def test_one_run_in_slices_across_the_rebalancing_of_float32(schedule, key, x64_off, monkeypatch):
    problem = jaxcd.datasets.random_quadratic(BLOCKS, seed=0, mu=1e-3)
    expected = jaxcd.run(problem, key, 9000, record_every=2500)
    monkeypatch.setattr(dispatch.Dispatcher, "_budget", lambda *_: 1111)
    trace = jaxcd.run(problem, key, 9000, record_every=2500, schedule=schedule)
    np.testing.assert_allclose(trace.values, expected.values, rtol=1e-4)
    np.testing.assert_allclose(trace.x, expected.x, atol=1e-3)


def test_auto_takes_waves_only_for_few_large_runs():
    def window(blocks, runs):
        problem = jaxcd.datasets.random_quadratic(blocks, seed=0)
        plan = make_plan(problem, Pairwise(), Request(10**6, None, None, "auto", None, runs))
        on_cpu, elsewhere = plan.schedules()
        assert not on_cpu.side_by_side
        return elsewhere.bursts.window

    assert [window(10**5, None), window(10**5, 16), window(69, None), window(5000, 4096)] == [
        12500,
        4096,
        1,
        1,
    ]


def test_waves_refuse_a_method_whose_steps_do_not_commute(key):
    with pytest.raises(ValueError, match="would change the runs of Accelerated"):
        jaxcd.run(logistic(), key, 5, method=jaxcd.Accelerated(), schedule="waves")


@pytest.mark.slow
@pytest.mark.parametrize("goods", [None, 3])
def test_solve_on_a_card_finds_the_same_point_in_twenty_waits(goods):
    problem = logistic(goods, lower=-3, upper=2)
    expected, start = jaxcd.solve(problem), jnp.ones((BLOCKS, *problem.total.shape))
    found = []

    def solve():
        solution = solve_as_on_a_card(problem, x0=start)
        jax.debug.callback(found.append, solution)

    assert waits_of(solve) <= 20
    assert found[0].converged
    np.testing.assert_allclose(found[0].x, expected.x, atol=1e-8)


@pytest.mark.slow
def test_pairs_on_a_card_stop_at_the_same_step(key):
    problem, options = logistic(), {"method": Pairwise(), "key": key}
    expected, found = (
        jaxcd.solve(problem, **options),
        jax.jit(lambda: solve_as_on_a_card(problem, **options))(),
    )
    assert (found.steps, found.status) == (expected.steps, expected.status)
