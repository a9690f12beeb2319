import collections
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcd
from jaxcd import Pairwise
from jaxcd.samplers import Cyclic, Shuffled
from tests.oracles import flat, mixed_case, numpy_pair_steps, quadratic, random_quadratic


def matchings(sampler, count, number, key):
    problem = quadratic(np.ones(count), np.ones(count))
    pairs = jaxcd.sample_pairs(problem, key, number * (count // 2), method=Pairwise(sampler))
    pairs = np.sort(np.reshape(pairs, (number, -1, 2)))
    blocks = np.sort(pairs.reshape(number, -1))
    assert (np.diff(blocks) > 0).all() and blocks.max() < count
    return pairs


@pytest.mark.parametrize("count", [2, 7, 10])
def test_a_cycle_holds_every_pair_once(count, key):
    rounds = count - 1 + count % 2
    first, second = matchings(Cyclic(), count, 2 * rounds, key).reshape(2, -1, 2).tolist()
    assert first == second
    assert sorted(map(tuple, first)) == list(itertools.combinations(range(count), 2))


@pytest.mark.parametrize("count, outcomes", [(3, 6 // 2), (6, 90), (7, 630)])
def test_all_matchings_are_equally_likely_in_every_order(count, outcomes, key):
    counts = collections.Counter(map(bytes, matchings(Shuffled(), count, 100_000, key)))
    assert len(counts) == outcomes and stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_with_many_blocks_all_pairs_are_equally_likely(key):
    i, j = matchings(Shuffled(), 400, 5000, key).reshape(-1, 2).T
    counts = np.bincount(400 * i + j, minlength=400**2).reshape(400, 400)[np.triu_indices(400, 1)]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    "sampler, schedule, options",
    [
        (Shuffled(), "auto", {"limits": True, "weights": True}),
        pytest.param(Cyclic(), "scan", {"shape": (2,)}, marks=pytest.mark.slow),
    ],
)
def test_a_record_in_the_middle_of_a_matching_is_exact(sampler, schedule, options, key):
    case, method = mixed_case(**options), Pairwise(sampler)
    study = jaxcd.estimate(
        case.problem,
        key,
        20,
        3,
        method=method,
        record_at=[1, 2, 7, 9],
        schedule=schedule,
        keep_x=True,
    )
    pairs = jaxcd.sample_pairs(case.problem, jax.random.fold_in(key, 2), 20, method=method)
    exact = [case.value(numpy_pair_steps(case, pairs[:steps])) for steps in study.steps]
    np.testing.assert_allclose(study.values[2], exact, rtol=1e-11)
    last = flat(jax.tree.map(lambda leaf: leaf[2], study.x), options.get("shape", ()))
    np.testing.assert_allclose(last, numpy_pair_steps(case, pairs), atol=1e-12)


@pytest.mark.slow
def test_the_mean_gap_of_shuffled_pairs_is_unbiased(key):
    a, c, lipschitz = random_quadratic(3)
    problem, x0 = quadratic(a, c, 1.2 * a), np.zeros(5)
    mean = jaxcd.expected_gap(problem, key, 60, 2000, method=Pairwise(Shuffled()), record_every=20)
    maps = []
    for order in itertools.permutations(range(5)):
        moves = [
            (np.eye(5)[i] - np.eye(5)[j], 1.2 * (a[i] + a[j])) for i, j in (order[:2], order[2:4])
        ]
        maps.append(np.eye(5) - sum(np.outer(d, d * a) / stiffness for d, stiffness in moves))
    error = x0 - jaxcd.solve(problem).x
    moments = [np.outer(error, error)]
    for _ in range(30):
        moments.append(np.mean([m @ moments[-1] @ m.T for m in maps], 0))
    exact = [a @ np.diag(moment) / 2 for moment in moments[::10]]
    assert (np.abs(mean.mean - np.array(exact)) <= 4 * mean.stderr + 1e-12).all()
    assert mean.stderr[-1] < 0.3 * exact[-1] < 1e-3 * exact[0]
