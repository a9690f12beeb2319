import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcd
from jaxcd import Graph, MultiBlock, Pairwise
from jaxcd._sampling.draws import floyd
from tests.oracles import pair_probabilities, quadratic

SIX_DECADES = np.logspace(-3, 3, 7)


def assert_frequencies(draws, outcomes, probabilities):
    rows, counts = np.unique(np.sort(draws, axis=1), axis=0, return_counts=True)
    seen = Counter(dict(zip(map(tuple, rows), counts, strict=True)))
    counts = np.array([seen[tuple(outcome)] for outcome in outcomes])
    assert counts.sum() == len(draws)
    tails = stats.binom(len(draws), probabilities)
    assert np.minimum(tails.cdf(counts), tails.sf(counts - 1)).min() > 1e-3 / len(counts)


@pytest.mark.parametrize("sampling", ["lipschitz", "uniform"])
def test_pair_frequencies(sampling, key):
    problem = quadratic(SIX_DECADES, np.zeros(7))
    draws = jaxcd.sample_pairs(problem, key, 400_000, method=Pairwise(sampling))
    assert_frequencies(
        draws, *pair_probabilities(SIX_DECADES if sampling == "lipschitz" else np.ones(7))
    )


@pytest.mark.slow
def test_draws_are_unbiased_with_two_million_blocks_and_x64_off(key, x64_off):
    blocks = 2_000_000
    lipschitz = 10.0 ** (np.arange(blocks) % 4)
    pairs = np.asarray(jaxcd.sample_pairs(quadratic(lipschitz, np.zeros(blocks)), key, 10**6))
    share = 10.0 ** -np.arange(4) / 1.111
    assert stats.chisquare(np.bincount(pairs[:, 0] % 4), share * 10**6).pvalue > 1e-3
    cells = pairs // (blocks // 8) @ [8, 1]
    assert stats.chisquare(np.bincount(cells)).pvalue > 1e-3


def test_pairs_depend_on_the_key_and_step_alone(key):
    problem = quadratic(SIX_DECADES, np.zeros(7))
    longer = jaxcd.sample_pairs(problem, key, 3000)
    np.testing.assert_array_equal(jaxcd.sample_pairs(problem, jax.random.PRNGKey(0), 9), longer[:9])
    assert (jaxcd.sample_pairs(problem, jax.random.key(1), 3000) != longer).mean() > 0.4


@pytest.mark.parametrize("tau", [2, 4, 6])
def test_subset_frequencies(tau, key):
    lipschitz = np.logspace(-1, 1, 7)
    draws = jaxcd.sample_pairs(
        quadratic(lipschitz, np.zeros(7)), key, 100_000, method=MultiBlock(tau)
    )
    subsets = np.array(list(itertools.combinations(range(7), tau)))
    mass = (1 / lipschitz)[subsets].sum(1)
    assert_frequencies(draws, subsets, mass / mass.sum())


@pytest.mark.parametrize("size", [20, 300])
def test_parallel_floyd_is_the_sequential_one(size):
    draws = np.random.default_rng(0).integers(0, 6 + np.arange(size), (30, size))
    for row, result in zip(draws, floyd(jnp.asarray(draws, "uint32"), np.uint32(5)), strict=True):
        chosen = []
        for place, draw in enumerate(row):
            chosen.append(5 + place if draw in chosen else draw)
        assert result.tolist() == chosen


@pytest.mark.parametrize(
    ("probabilities", "expected"),
    [(None, [2, 1, 1]), ("lipschitz", [3, 0.75, 0.375]), ([1, 2, 9, 3, 4], [3, 3, 4])],
)
def test_edge_frequencies_add_repeats_and_skip_loops(probabilities, expected, key):
    graph = Graph([(0, 1), (1, 0), (2, 2), (1, 2), (2, 3)], probabilities)
    draws = jaxcd.sample_pairs(
        quadratic([1, 2, 4, 8], np.zeros(4)), key, 50_000, method=Pairwise(graph)
    )
    assert_frequencies(draws, [(0, 1), (1, 2), (2, 3)], np.divide(expected, sum(expected)))
