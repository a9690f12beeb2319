"""XLA's GPU compiler takes the reference of each driver. These fail if that compiler is missing."""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxcd
from tests.compat.cards import compile_for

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


def logistic(total=0, **options):
    family = jaxcd.datasets.random_logistic(BLOCKS, seed=0).blocks
    options = {"lipschitz": family.lipschitz} | options
    return jaxcd.Problem(jaxcd.Blocks(family.cost, family.params, **options), total)


def has_rows_for(runs, compiled):
    """Whether the card holds the x of all runs side by side, and calls no kernel of a CPU."""
    text = compiled.as_text()
    return f"f32[{runs}{BLOCKS}]" in text and "jaxcd_kernel" not in text


@pytest.mark.parametrize("name", METHODS)
def test_every_method(name, key):
    method, options = METHODS[name]

    def study(problem):
        return jaxcd.estimate(problem, key, STEPS, RUNS, method=method).mean

    # Adam draws nothing, so all its runs are one.
    assert has_rows_for(
        "" if name == "adam" else f"{RUNS},", compile_for("T4", study, logistic(**options))
    )


def test_all_islands_of_expected_gap(key):
    compiled = compile_for(
        "A100", lambda p: jaxcd.expected_gap(p, key, STEPS, RUNS).mean, logistic()
    )
    assert has_rows_for("8,64,", compiled)


def test_a_batch_of_solves():
    batch = jax.vmap(lambda total: jaxcd.solve(logistic(total)).x)
    assert has_rows_for("64,", compile_for("T4", batch, jnp.ones(64)))


def test_a_kernel_is_refused(key):
    with pytest.raises(ValueError, match="not a CPU"):
        compile_for("T4", lambda p: jaxcd.run(p, key, 9, schedule="kernel").x, logistic())
