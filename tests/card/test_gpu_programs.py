"""XLA's GPU compiler takes each driver's kernel and its reference.

These fail if that compiler is missing.
"""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxcd
from jaxcd._kernel import native
from tests.card.stand_in import driver_in_place
from tests.card.topologies import compile_for

pytestmark = [pytest.mark.gpu_compiler, pytest.mark.usefixtures("x64_off")]
BLOCKS, RUNS, STEPS = 1009, 512, 20_000  # long enough for float32's rebalancing
RING = jaxcd.Graph([(i, (i + 1) % BLOCKS) for i in range(BLOCKS)])
METHODS = {
    "ring": (jaxcd.Pairwise(RING), {}),
    "learning": (jaxcd.Pairwise(), {"lipschitz": None}),
    "multi": (jaxcd.MultiBlock(8), {"lower": -9, "upper": 9}),
    "accelerated": (jaxcd.Accelerated(), {}),
    "adam": (jaxcd.Projected(optax.adam(0.1)), {"lower": -9, "upper": 9}),
}


@pytest.fixture(autouse=True)
def first_kernel_passed(monkeypatch):
    monkeypatch.setattr(native, "_trouble", lambda _: None)
    with driver_in_place():
        yield


def logistic(total=0, **options):
    family = jaxcd.datasets.random_logistic(BLOCKS, seed=0).blocks
    options = {"lipschitz": family.lipschitz} | options
    return jaxcd.Problem(jaxcd.Blocks(family.cost, family.params, **options), total)


def has_rows_for(runs, compiled):
    """Whether the card holds the x of all runs side by side, and calls no kernel of a CPU."""
    text = compiled.as_text()
    return f"f32[{runs}{BLOCKS}]" in text and "jaxcd_kernel" not in text


@pytest.mark.parametrize("name", METHODS)
def test_the_reference_of_every_method(name, key):
    method, options = METHODS[name]

    def study(problem):
        return jaxcd.estimate(problem, key, STEPS, RUNS, method=method, schedule="scan").mean

    # Adam draws nothing, so all its runs are one.
    assert has_rows_for(
        "" if name == "adam" else f"{RUNS},", compile_for("T4", study, logistic(**options))
    )


def test_all_islands_of_expected_gap(key):
    compiled = compile_for(
        "A100", lambda p: jaxcd.expected_gap(p, key, STEPS, RUNS, schedule="scan").mean, logistic()
    )
    assert has_rows_for("8,64,", compiled)


def test_a_batch_of_solves():
    batch = jax.vmap(lambda total: jaxcd.solve(logistic(total)).x)
    assert has_rows_for("64,", compile_for("T4", batch, jnp.ones(64)))


@pytest.mark.parametrize("study", [jaxcd.estimate, jaxcd.expected_gap])
def test_a_study_is_one_launch_and_no_loop_waits_for_the_host(study, key):
    problem = logistic()
    optimum = jaxcd.solve(problem)

    def mean(problem, optimum):
        options = {"x0": optimum.x, "optimum": optimum, "method": jaxcd.Pairwise("uniform")}
        return study(problem, key, STEPS, RUNS, **options).mean

    text = compile_for("T4", mean, problem, optimum).as_text()
    assert text.count('custom_call_target="jaxcd_card_kernel"') == 1
    loops = [line for line in text.splitlines() if " while(" in line or " conditional(" in line]
    assert all("known_trip_count" in line for line in loops)
