"""What XLA's GPU compiler makes of each driver. These fail, and do not skip, if it is missing."""

import re

import jax
import jax.numpy as jnp
import optax
import pytest
from jaxcd._execution.jobs import dispatch

import jaxcd
from benchmarks.gpu_program import CARDS, compile_for, count, waits_of

pytestmark = [pytest.mark.gpu_compiler, pytest.mark.usefixtures("x64_off")]
BLOCKS, RUNS, STEPS = 1009, 512, 20_000  # long enough for float32's rebalancing
RING = jaxcd.Graph([(i, (i + 1) % BLOCKS) for i in range(BLOCKS)])


def logistic(blocks=BLOCKS, **options):
    family = jaxcd.datasets.random_logistic(blocks, seed=0).blocks
    options = {"lipschitz": family.lipschitz} | options
    return jaxcd.Problem(jaxcd.Blocks(family.cost, family.params, **options))


def counted(card, function, *args):
    counts = count(compile_for(card, function, *args))
    assert counts.depth == 1
    assert not counts.branches and not any(loop.branches for loop in counts.loops)
    return counts


def assert_lean(loop):
    assert loop.scatters >= 256
    assert loop.kernels <= 2.25 * loop.scatters
    assert loop.largest_copy < BLOCKS


@pytest.mark.parametrize("card", CARDS)
def test_a_pair_step_is_two_kernels(card, key):
    counts = counted(card, lambda p: jaxcd.estimate(p, key, STEPS, RUNS).mean, logistic())
    assert_lean(counts.main_loop)


def test_so_is_that_of_a_plain_call_in_float64_with_limits(key, monkeypatch):
    class Stop(Exception):
        pass

    def keep(*arguments):
        raise Stop(*arguments)

    monkeypatch.setattr(dispatch, "_compile", keep)
    jax.config.update("jax_enable_x64", True)
    with pytest.raises(Stop) as stopped:
        jaxcd.estimate(logistic(lower=-9, upper=9), key, STEPS, RUNS, schedule="scan")
    placement, *arguments = stopped.value.args
    state = dispatch.state_shapes(*arguments)
    assert_lean(counted("T4", placement.run_groups, *arguments, state).main_loop)


@pytest.mark.parametrize("options", [{"record_every": 1}, {"record_at": "log"}], ids=str)
def test_no_recording_brings_the_waits_back(options, key):
    counts = counted("T4", lambda p: jaxcd.estimate(p, key, 3000, RUNS, **options).mean, logistic())
    assert counts.main_loop.scatters >= 256


# The method, the problem's options, and the scatters in one trip of a burst.
METHODS = {
    "ring": (jaxcd.Pairwise(RING), {}, 1),
    "learning": (jaxcd.Pairwise(), {"lipschitz": None}, 3),
    "multi": (jaxcd.MultiBlock(8), {"lower": -9, "upper": 9}, 1),
    "accelerated": (jaxcd.Accelerated(), {}, 2),
    "adam": (jaxcd.Projected(optax.adam(0.1)), {"lower": -9, "upper": 9}, 0),
    "price": (jaxcd.PriceSearch(), {}, 0),
}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_rarely_waits(name, key):
    method, options, scatters = METHODS[name]

    def study(problem):
        return jaxcd.estimate(problem, key, STEPS, RUNS, method=method).mean

    loop = counted("T4", study, logistic(**options)).main_loop
    # A method on the full gradient writes whole arrays, and must have no scatter at all.
    assert loop.scatters >= 256 * scatters if scatters else loop.scatters == 0
    assert loop.kernels >= 256
    assert loop.largest_copy < BLOCKS * RUNS


def test_a_whole_matching_is_a_few_kernels(key):
    def study(problem):
        method = jaxcd.Pairwise(jaxcd.samplers.Shuffled())
        return jaxcd.estimate(problem, key, STEPS, RUNS, method=method).mean

    loop = counted("T4", study, logistic()).main_loop
    assert 0 < loop.kernels < 0.1 * (BLOCKS // 2) * loop.scatters


def test_expected_gap_rarely_waits(key):
    counts = counted("T4", lambda p: jaxcd.expected_gap(p, key, 2000, RUNS).mean, logistic(69))
    assert counts.main_loop.scatters >= 256


def test_expected_gap_adds_few_kernels(key):
    counts = counted("T4", lambda p: jaxcd.expected_gap(p, key, STEPS, RUNS).mean, logistic(1000))
    assert_lean(counts.main_loop)


def test_one_large_run_takes_a_hundred_steps_a_kernel(key):
    problem, steps = logistic(10**5), 10**6
    loop = counted("A100", lambda p: jaxcd.run(p, key, steps).values, problem).main_loop
    trips = waits_of(lambda: jaxcd.run(problem, key, steps, schedule="waves").values) - 1
    assert steps / (trips * loop.kernels) >= 100
    assert loop.largest_copy < 10**5


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("goods", [None, 3])
def test_solve_has_no_loop_within_a_loop(goods, card):
    own = jaxcd.datasets.random_logistic(100, seed=0, goods=goods).blocks
    blocks = jaxcd.Blocks(lambda x, p: own.cost(x, p) + x.sum() ** 2, own.params, lipschitz=99)
    totals = jnp.ones((64, goods) if goods else 64)
    batch = jax.vmap(lambda total: jaxcd.solve(jaxcd.Problem(blocks, total)).price)
    assert len(counted(card, batch, totals).loops) <= 2


def test_a_sweep_draws_once(key):
    def swept(totals):
        def study(total):
            return jaxcd.estimate(jaxcd.Problem(logistic().blocks, total), key, STEPS, RUNS).mean

        return jax.vmap(study)(totals)

    compiled = compile_for("T4", swept, jnp.ones(13))
    assert_lean(count(compiled).main_loop)
    # Only the generator shifts whole numbers, and none of its arrays has the sweep's axis.
    shifted = re.findall(r"u32\[([\d,]+)\]\S* shift-right-logical", compiled.as_text())
    assert shifted and not any("13" in shape.split(",") for shape in shifted)
