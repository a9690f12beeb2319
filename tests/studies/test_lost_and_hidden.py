"""Studies that once passed for right: another study resumed, a lost total, and rare noise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Accelerated, Graph, PairMethod, Pairwise, Problem, Status, StatusWarning, costs

PATH = [(k, k + 1) for k in range(4)]
ONE_WAY = np.array([20.0, 1, 1, 20])
OTHER_WAY = np.array([1.0, 20, 20, 1])


def gossip(count, total=0):
    return Problem(costs.quadratic(np.ones(count)), total)


@pytest.mark.parametrize("part", ["method", "problem", "x0"])
def test_symmetric_arrays_are_told_apart(part, key):
    def study(numbers, **options):
        own = {name: numbers if name == part else ONE_WAY for name in ("method", "problem", "x0")}
        problem = Problem(costs.quadratic(np.r_[own["problem"], 1]), 42)
        method = Pairwise(Graph(PATH, own["method"]))
        return jaxcd.estimate(problem, key, 9, 4, method=method, x0=np.r_[own["x0"], 0], **options)

    first = study(ONE_WAY)
    assert study(ONE_WAY, resume=first).runs == 4
    with pytest.raises(ValueError, match=f"differ in .*{part}"):
        study(OTHER_WAY, resume=first)


class Averaging(PairMethod):
    def update(self, blocks, x):
        return (x[0] + x[1]) / 2, (x[0] + x[1]) / 2


class OneSided(PairMethod):
    def update(self, blocks, x):
        return x[0], (x[0] + x[1]) / 2


@pytest.mark.optimized
@pytest.mark.parametrize(("level", "unit"), [(1013, 1), (0, 1e-6)])
def test_a_lost_total_is_found_in_float32_and_drift_is_not_taken_for_one(level, unit, key, x64_off):
    readings = (unit * (level + np.random.default_rng(0).normal(size=20))).astype("f4")
    readings -= readings.mean() * (level == 0)
    problem = gossip(20, readings.sum() * (level != 0))
    honest = jaxcd.estimate(problem, key, 200_000, 20, method=Averaging(), x0=readings)
    assert not honest.status.any()
    with pytest.warns(StatusWarning, match="LOST_FEASIBILITY"):
        study = jaxcd.estimate(problem, key, 2000, 200, method=OneSided(), x0=readings, keep_x=True)
    lost = np.abs(np.asarray(study.x, float).sum(1) - float(problem.total)) > 0.3 * unit
    assert lost.mean() > 0.8 and (study.status[lost] == Status.LOST_FEASIBILITY).all()


def test_a_start_that_misses_the_total_by_more_than_rounding_is_refused(key, x64_off):
    readings = np.full(20, 1013, "f4")
    assert jaxcd.run(gossip(20, 20260.01), key, 0, x0=readings).status == Status.SUCCESS
    with pytest.raises(ValueError, match="x0 is infeasible: its blocks add up to 20260"):
        jaxcd.run(gossip(20, 20261), key, 0, x0=readings)


@dataclasses.dataclass(frozen=True)
class Disturbed(PairMethod):
    """A trade is off by ±size with some chance, and the size may die down."""

    chance: jax.Array
    fading: jax.Array

    def update(self, blocks, x, *, key, step):
        draw = jax.random.uniform(key, minval=-1)
        size = 0.1 * self.fading ** step.astype(float)
        error = size * jnp.sign(draw) * (jnp.abs(draw) < self.chance)
        return (x[0] + x[1]) / 2 + error, (x[0] + x[1]) / 2 - error


def disturbed(chance, fading, seed):
    """Return a study and its exact mean. A step takes 1/7 of the gap, and an error e adds e²."""
    method = Disturbed(jnp.asarray(chance), jnp.asarray(fading))
    x0 = np.arange(8.0) - 3.5
    found = jaxcd.expected_gap(gossip(8), jax.random.key(seed), 300, 1000, method=method, x0=x0)
    exact = [x0 @ x0 / 2]
    for step in range(300):
        exact.append(exact[-1] * 6 / 7 + chance * (0.1 * fading**step) ** 2)
    return found, np.array(exact)[found.steps]


@pytest.mark.optimized
def test_no_mean_that_misses_rare_noise_is_reliable(tmp_path):
    for seed in range(10):
        found, exact = disturbed(1e-4, 1.0, seed)
        shares = (found.mean / exact)[found.reliable]
        assert len(shares) > 8 and shares.min() > 0.6
        assert (found.mean / exact).min() < 0.1
    found.save(tmp_path / "study.npz")
    np.testing.assert_array_equal(jaxcd.load(tmp_path / "study.npz").reliable, found.reliable)


@pytest.mark.optimized
@pytest.mark.parametrize("fading", [1.0, 0.97])
def test_common_noise_leaves_the_mean_reliable_even_as_it_dies_down(fading):
    found, exact = disturbed(1.0, fading, 0)
    assert found.reliable.all()
    np.testing.assert_allclose(found.mean, exact, rtol=0.3)


@pytest.mark.slow
def test_a_rare_edge_that_disturbs_is_found_without_a_key(key):
    class Faulty(PairMethod):
        sampling = Graph(
            [*((i, j) for i in range(8) for j in range(i) if i - j < 7), (7, 0)], [1] * 27 + [0.03]
        )

        def update(self, blocks, x):
            error = 0.1 * (blocks[0].index == 7) * (blocks[1].index == 0)
            return (x[0] + x[1]) / 2 + error, (x[0] + x[1]) / 2 - error

    found = jaxcd.expected_gap(gossip(8), key, 300, 1000, method=Faulty(), x0=np.arange(8.0) - 3.5)
    level = 7 * 0.01 * 0.03 / 27
    assert found.reliable[1] and (found.mean[found.reliable] > 2 * level).all()


@pytest.mark.parametrize("method", [Pairwise, lambda graph: Accelerated(sampling=graph)])
def test_traced_probabilities_that_cut_the_graph_are_invalid(method, key):
    @jax.jit
    def status(probabilities):
        ring = Graph([(k, (k + 1) % 9) for k in range(9)], probabilities)
        return jaxcd.run(gossip(9), key, 5, method=method(ring)).status

    ones = np.ones(9)
    assert status(ones) == status(np.r_[ones[:4], 0, ones[:4]]) == Status.SUCCESS
    assert status(np.r_[1, 0, ones[:4], 0, 1, 1]) == Status.INVALID_INPUT


def test_traced_edges_are_connected_just_where_scipy_says_so():
    from scipy import sparse

    from jaxcd._sampling.graph import is_connected

    connected = jax.jit(lambda edges: is_connected(Graph(edges), jnp.ones(len(edges)), 30))
    found = []
    for edges in np.random.default_rng(0).integers(0, 30, (200, 55, 2), np.int32):
        links = sparse.coo_array((np.ones(55), tuple(edges.T)), shape=(30, 30))
        found.append(sparse.csgraph.connected_components(links, directed=False)[0] == 1)
        assert connected(edges) == found[-1]
    assert 40 < sum(found) < 160 and not connected(edges + 1)
