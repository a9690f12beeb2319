import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
from scipy import stats

import jaxcd
from jaxcd import Graph, MultiBlock, Pairwise
from jaxcd._sampling import alias, splitmix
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


def python_splitmix(state):
    z = state % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


@pytest.mark.parametrize("x64", [True, False])
def test_generator_matches_big_integers(x64, request):
    if not x64:
        request.getfixturevalue("x64_off")
    assert python_splitmix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # the published first output
    offsets, limit, seed = [0, 1, 77, 2**31, 2**32 - 1], 9_999_991, 0xFEDCBA98_F6543210
    state = jnp.array([seed >> 32, seed % 2**32], "uint32")
    for _ in range(3):  # past 2**32 steps
        state = splitmix.skip(state, np.uint32(2**32 - 1))
    index, rest = splitmix.below(splitmix.words(state, jnp.array(offsets, "uint32")), limit)
    words = [python_splitmix(seed + (3 * (2**32 - 1) + k) * 0x9E3779B97F4A7C15) for k in offsets]
    assert index.tolist() == [word * limit >> 64 for word in words]
    assert splitmix.top_bits(rest).tolist() == [word * limit % 2**64 >> 32 for word in words]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_alias_table_holds_the_distribution(dtype):
    rng, size = np.random.default_rng(0), 50_000
    sweep, prefixes = jax.jit(alias.sweep), jax.jit(alias.match_prefixes)
    for weights in (
        10 ** rng.uniform(-6, 0, size),
        np.ones(size),
        rng.integers(0, 3, size),
        np.append(np.ones(size - 1), 1e6),
        1 + 1e-7 * rng.normal(size=size),
    ):
        masses = alias.masses(jnp.asarray(weights, dtype))
        table = np.asarray(sweep(*masses))
        np.testing.assert_array_equal(prefixes(*masses), table)
        kept = table[:, 0] / 2**32
        implied = (kept + np.bincount(table[:, 1], 1 - kept, size)) / size
        assert np.abs(implied - weights / weights.sum()).sum() < (
            1e-6 if dtype == "float32" else 1e-9
        )
        assert not implied[weights == 0].any()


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


def test_graph_from_networkx():
    named = networkx.Graph([("b", "a", {"rate": 3}), ("a", "c", {"rate": 1})])
    graph = Graph.from_networkx(named, "rate", nodes=["a", "b", "c"])
    assert graph.edges.tolist() == [[1, 0], [0, 2]]
    assert graph.probabilities.tolist() == [3, 1]
    assert Graph.from_networkx(networkx.Graph([(2, 0), (0, 1)])).edges.tolist() == [[2, 0], [0, 1]]
    named.add_node("d")
    with pytest.raises(ValueError, match="node 'd'.* is cut off"):
        Graph.from_networkx(named)


@pytest.mark.parametrize(
    ("edges", "probabilities", "message"),
    [
        ([(0, 1), (2, 3)], None, "block 2 is cut off"),
        ([(0, 1), (1, 2)], None, "block 3 is cut off"),
        ([(0, 1), (1, 2), (2, 3)], [0, 1, 1], "block 0 is cut off"),
        ([(0, 1), (1, 10**9)], None, "block 2 is cut off"),
        ([(0, 1), (1, 2), (2, 3), (3, 4)], None, "refer to block 4"),
        ([(0, -1)], None, "start at 0"),
        ([(0, 1)], [-1], "finite and ≥ 0"),
        ([(0, 1)], [1, 1], "1 edges"),
        ([0, 1], None, r"shape \(E, 2\)"),
    ],
)
def test_bad_graph(edges, probabilities, message, key):
    with pytest.raises(ValueError, match=message):
        jaxcd.run(
            quadratic(np.ones(4), np.ones(4)), key, 1, method=Pairwise(Graph(edges, probabilities))
        )
