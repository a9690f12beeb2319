import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Pairwise, Status, StatusWarning
from jaxcd.samplers import Sampler, Weighted
from tests.oracles import pair_probabilities, quadratic
from tests.sampling.test_draws import assert_frequencies

WEIGHTS = np.array([4.0, 1, 0.25, 2])


@pytest.fixture
def problem():
    return quadratic([1, 2, 3, 4], [1, -2, 5, 0])


class ByItsOwnDraw(Weighted):
    def draw(self, problem, key, step):
        return super().draw(problem, key, step)


@pytest.mark.parametrize("kind", [Weighted, ByItsOwnDraw])
def test_weighted_frequencies(kind, problem, key):
    draws = jaxcd.sample_pairs(problem, key, 100_000, method=Pairwise(kind(WEIGHTS)))
    assert_frequencies(draws, *pair_probabilities(1 / WEIGHTS))


@pytest.mark.slow
def test_weights_can_be_swept_and_bad_ones_get_a_status(problem, key):
    def trace(weights):
        return jaxcd.run(problem, key, 20, method=Pairwise(Weighted(weights)))

    traces = jax.vmap(trace)(jnp.array([WEIGHTS, -WEIGHTS, 0 * WEIGHTS, np.nan * WEIGHTS]))
    pairs = jaxcd.sample_pairs(problem, key, 20, method=Pairwise(Weighted(WEIGHTS)))
    np.testing.assert_allclose(traces.x[0], jaxcd.replay(problem, pairs), atol=1e-13)
    assert traces.status.tolist() == [Status.SUCCESS] + [Status.INVALID_INPUT] * 3


@dataclasses.dataclass(frozen=True)
class Listed(Sampler):
    pairs: np.ndarray

    def draw(self, problem, key, step):
        return jnp.asarray(self.pairs)[step % len(self.pairs)]


@pytest.mark.slow
def test_a_sampler_is_told_the_step_across_chunks_and_records(problem, key):
    pairs = np.array([(0, 1), (2, 3), (1, 2)] * 700 + [(3, 0)])
    loose = quadratic([1, 2, 3, 4], [1, -2, 5, 0], lipschitz=[1e3, 2e3, 3e3, 4e3])
    trace = jaxcd.run(loose, key, len(pairs), method=Pairwise(Listed(pairs)), record_at=[5, 1500])
    np.testing.assert_allclose(trace.x, jaxcd.replay(loose, pairs), atol=1e-13)


def test_a_late_draw_that_is_no_pair_gets_a_status(problem, key):
    method = Pairwise(Listed(np.array([(0, 1)] * 300 + [(0, 4)])))
    assert jaxcd.run(problem, key, 300, method=method, record_at=[]).status == Status.SUCCESS
    with pytest.warns(StatusWarning, match="sampler's draw"):
        jaxcd.run(problem, key, 301, method=method, record_at=[])
    assert jaxcd.sample_pairs(problem, key, 301, method=method)[-1].tolist() == [0, 4]


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda: Weighted([1, -1, 1, 1]), r"weights\[1\] is -1"),
        (lambda: Weighted([0, 0, 0, 0]), "all 0"),
        (lambda: Weighted([1, 1]), "there are 4 blocks"),
        (lambda: Weighted(1.0), "a number a block"),
        (lambda: Listed(np.array([(0, 1), (2, 2)])), r"gave \(2, 2\) at step 1"),
        (lambda: Listed(np.array([(0, -1)])), "range 0 to 3"),
        (lambda: Listed(np.array([(0.0, 1.0)])), "two integer block indices"),
    ],
)
def test_bad_sampler(sampler, message, problem, key):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcd.run(problem, key, 5, method=Pairwise(sampler()))
