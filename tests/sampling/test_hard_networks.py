"""Graphs that are large, weakly joined or written wrongly, and their constants without a host."""

import sys

import jax
import networkx as nx
import numpy as np
import pytest

import jaxcd
from jaxcd import Accelerated, Graph, Pairwise, Problem, costs, samplers
from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd._sampling.network.connectivity import connectivity
from jaxcd._sampling.network.in_jax import of_all_pairs


def two_cliques(size, bridge):
    """Large ones are only expanders, which no factorization takes."""
    clique = np.array(nx.random_regular_graph(size - 1 if size < 999 else 6, size, seed=0).edges)
    return np.vstack([clique, clique + size, [0, size]]), np.r_[np.ones(2 * len(clique)), bridge]


@pytest.mark.parametrize("size", [5, 160, 1500])
@pytest.mark.parametrize("bridge", [1e-8, 1e-13, 1e-15, 1e-16, 1e-17, 1e-60])
def test_gamma_of_a_weak_bridge_keeps_its_digits(size, bridge):
    """Each clique acts as one block, so γ = p / size and ν = 1 / p for the bridge's chance p."""
    edges, weights = two_cliques(size, bridge)
    chance = bridge / weights.sum()
    found = connectivity(ByEdges(edges, weights), np.ones(2 * size))
    assert found.gamma == pytest.approx(chance / size, rel=1e-5, abs=0)
    assert found.nu == pytest.approx(1 / chance, rel=1e-4)
    assert found.gamma_accuracy == "lower bound" or found.gamma > 1e-16


def test_analyze_takes_a_bridge_that_float64_cannot_see():
    problem = Problem(costs.quadratic(np.ones(10), c=np.arange(10.0)), 0)
    found = jaxcd.theory.analyze(
        problem, np.arange(10.0) - 4.5, method=Pairwise(Graph(*two_cliques(5, 1e-17)))
    )
    assert (
        found.gamma == pytest.approx(1e-19, rel=1e-6, abs=0)
        and found.accuracy["gamma"] == "lower bound"
    )


@pytest.mark.parametrize(
    "graph",
    [nx.random_regular_graph(4, 2000, seed=0), nx.grid_2d_graph(30, 30)],
    ids=["expander", "grid"],
)
def test_gamma_of_a_large_graph_is_its_laplacians(graph):
    """This takes each of SciPy's graph routines, which older releases have only for int32."""
    edges = np.asarray(Graph.from_networkx(graph).edges)
    laplacian = nx.laplacian_matrix(graph).toarray()
    expected = np.linalg.eigvalsh(laplacian)[1] / (2 * len(edges))
    found = connectivity(ByEdges(edges, np.ones(len(edges))), np.ones(len(graph)))
    assert (found.gamma, found.gamma_accuracy) == (pytest.approx(expected), "exact")


@pytest.mark.slow
def test_every_tool_takes_a_large_graph(key):
    graph = Graph.from_networkx(nx.random_regular_graph(4, 2100, seed=0))
    problem = Problem(costs.quadratic(np.linspace(1, 2, 2100)), 5)
    gamma = jaxcd.theory.analyze(problem, method=Pairwise(graph)).gamma
    tuned = jaxcd.theory.tune_graph(problem, graph, steps=3)
    assert jaxcd.theory.analyze(problem, method=Pairwise(tuned)).gamma >= gamma * (1 - 1e-6)
    fast = jaxcd.run(problem, key, 10**5, method=Accelerated(sampling=graph))
    assert fast.values[-1] == pytest.approx(float(jaxcd.solve(problem).value), rel=1e-3)


def test_a_graph_that_counts_from_one_or_has_one_node_is_told_so():
    with pytest.raises(ValueError, match="blocks count from 0"):
        Graph([(1, 2), (2, 3), (3, 1)])
    for make in (lambda: Graph([(0, 0)]), lambda: Graph.from_networkx(nx.path_graph(1))):
        with pytest.raises(ValueError, match="a pair needs two"):
            make()


@pytest.mark.parametrize("blocks", [2, 40, 2001])
def test_jax_finds_the_hosts_constants_of_weighted_pairs(blocks):
    weights, lipschitz = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, blocks))
    for distribution in (ByBlocks(None), ByBlocks(weights)):
        found = jax.jit(of_all_pairs)(distribution, lipschitz)
        np.testing.assert_allclose(found, connectivity(distribution, lipschitz)[:2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["uniform", samplers.Weighted(np.arange(1.0, 7))], ids=repr)
def test_acceleration_is_exported_unless_it_is_on_a_graph(sampling, key, x64_off):
    def study(sampling):
        def values(curvatures):
            problem = Problem(costs.quadratic(curvatures), 3)
            return jaxcd.estimate(problem, key, 30, 4, method=Accelerated(sampling=sampling)).values

        return jax.jit(values)

    curvatures = np.array([1, 2, 3, 5, 80, 0.1], "f4")
    exported = jax.export.export(study(sampling))(curvatures).call
    np.testing.assert_allclose(exported(2 * curvatures), study(sampling)(2 * curvatures), 1e-4)
    with pytest.raises(ValueError, match="on a Graph cannot be exported"):
        jax.export.export(study(Graph([(k, k + 1) for k in range(5)])))(curvatures)


def test_the_constants_are_found_once_and_in_the_thread_that_ctrl_c_reaches(key, monkeypatch):
    import threading

    from jaxcd._sampling.network import traced

    threads = []

    def noting(*arguments):
        threads.append((threading.current_thread(), sys._getframe(3).f_back.f_code.co_name))
        return connectivity(*arguments)

    monkeypatch.setattr(traced, "connectivity", noting)
    ring = Graph([(k, (k + 1) % 11) for k in range(11)], "lipschitz")
    problem = Problem(costs.quadratic(np.linspace(1, 7.3, 11), weight=np.linspace(1, 2, 11)), 1)
    jaxcd.run(problem, key, 3, method=Accelerated(sampling=ring))
    assert threads == [(threading.current_thread(), "_before_a_call")]
