"""Falls whose law is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Problem
from jaxcd._results.decay import fit_decay

STEPS = np.arange(0, 1001, 10.0)


def fitted(mean, noise=0.02, seed=0, steps=STEPS):
    """Eight islands, whose errors wander as those of resampled runs do."""
    walks = np.random.default_rng(seed).normal(0, noise, (8, len(steps))).cumsum(1)
    with np.errstate(all="ignore"):
        return fit_decay(np, steps, mean(steps) * np.exp(walks), np.array(len(steps) - 1), 2.365)


@pytest.mark.parametrize(
    "mean, kind, truth",
    [
        (lambda k: 0.98**k, "linear", 0.02),
        (lambda k: 0.98**k + 50 * 0.95**k, "linear", 0.02),
        (lambda k: (1 + k) * 0.97**k, "linear", 0.03),
        (lambda k: 1 / (k + 20), "power", 1),
        (lambda k: (k + 30) ** -2, "power", 2),
    ],
)
def test_the_law_is_named_and_its_interval_covers(mean, kind, truth):
    found = [fitted(mean, 0.005, seed) for seed in range(100)]
    assert {decay.kind for decay in found} == {kind}
    assert np.mean([decay.low <= truth <= decay.high for decay in found]) >= 0.9
    assert np.median([decay.high - decay.low for decay in found]) < 0.5 * truth


@pytest.mark.parametrize(
    "mean, options",
    [
        (lambda k: np.exp(-np.sqrt(k)), {}),
        (lambda k: 0.98**k + 1e-3, {}),
        (lambda k: (k + 5000) ** -2, {"noise": 0}),
        (lambda k: 1 / (k + 1), {"noise": 0.3}),
        (lambda k: 0.98**k, {"steps": STEPS[::50]}),
    ],
)
def test_it_says_when_it_cannot_tell(mean, options):
    decay = fitted(mean, **options)
    assert decay.kind == "unclear" and np.isnan(decay.estimate)


def flat_at_the_optimum(x, c):
    r = jnp.abs(x - c)
    return jnp.where(r < 1, r**4 / 12, 1 / 12 + (r - 1) / 3 + (r - 1) ** 2 / 2)


@pytest.mark.optimized
@pytest.mark.slow
def test_a_power_law_in_float32_far_from_the_origin(key, x64_off):
    problem = Problem(Blocks(flat_at_the_optimum, np.linspace(-5, 5, 20), lipschitz=1))
    result = jaxcd.theory.compare(problem, key, 20_000, 256)
    mean, decay = result.expected_gap, result.expected_gap.decay()
    assert mean.mean[-1] == pytest.approx(3.1e-6, rel=0.05) and mean.floor < 5e-7
    assert decay.kind == "power" and decay.low < 2 < decay.high < 2.2
    assert "a power law" in repr(result) and "no curvature" in repr(result)
    assert jaxcd.plot.convergence(result).get_xscale() == "log"
    stalled = jaxcd.run(problem, key, 10**7, record_at=[]).x - np.linspace(-5, 5, 20, dtype="f")
    assert mean.floor / 300 < (np.asarray(stalled, float) ** 4 / 12).sum() < mean.floor


def test_the_print_says_why_it_is_unclear_and_when_the_interval_is_widened():
    assert "neither plainly" in repr(fitted(lambda k: np.exp(-np.sqrt(k)), 0.005))
    assert "runs are too few" in repr(fitted(lambda k: 0.995**k, noise=0.2))
    assert "too few steps" in repr(fitted(lambda k: 0.999**k, noise=1e-4))
    assert "settled" in repr(fitted(lambda k: (k + 30) ** -2, 0.001))
    assert "settled" not in repr(fitted(lambda k: 0.98**k, 0.001, seed=1))


@pytest.mark.slow
def test_too_few_runs_of_a_linear_fall_are_named(key):
    mean = jaxcd.expected_gap(jaxcd.datasets.ieee300(), key, 1500, 64)
    assert "runs are too few" in repr(mean.decay())
