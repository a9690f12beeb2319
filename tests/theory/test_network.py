import cvxpy
import networkx
import numpy as np
import pytest
from scipy import linalg

from jaxcd import Blocks, Graph, Pairwise, Problem, datasets
from jaxcd._sampling.network import modes
from jaxcd.theory import analyze, asymptotic_rate, tune_graph, tune_sampling
from tests.oracles import quadratic, random_quadratic


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "degree"), [(12, 2), (3000, 2), (500, 8)])
def test_gamma_of_rings_and_expanders(nodes, degree):
    network = (
        networkx.cycle_graph(nodes)
        if degree == 2
        else networkx.random_regular_graph(degree, nodes, seed=0)
    )
    connectivity = (
        2 - 2 * np.cos(2 * np.pi / nodes)
        if degree == 2
        else networkx.laplacian_spectrum(network)[1]
    )
    analysis = analyze(
        quadratic(np.ones(nodes), np.arange(nodes)), method=Pairwise(Graph.from_networkx(network))
    )
    assert analysis.gamma == pytest.approx(connectivity / (nodes * degree), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        networkx.path_graph(9),
        networkx.barbell_graph(4, 1),
        networkx.grid_2d_graph(3, 3),
        networkx.complete_graph(9),
    ],
    ids=["path", "barbell", "grid", "complete"],
)
def test_tuning_reaches_the_semidefinite_optimum(network):
    a, c, lipschitz = random_quadratic(1, blocks=9)
    problem, graph = quadratic(a, c, lipschitz), Graph.from_networkx(network)
    chances, gamma = cvxpy.Variable(len(graph.edges), nonneg=True), cvxpy.Variable()
    rows = np.array(
        [
            (np.eye(9)[i] - np.eye(9)[j]) * np.sqrt(lipschitz / (lipschitz[i] + lipschitz[j]))
            for i, j in np.asarray(graph.edges)
        ]
    )
    rows = rows @ linalg.null_space(lipschitz[None] ** -0.5)
    expected_step = rows.T @ cvxpy.diag(chances) @ rows
    cvxpy.Problem(
        cvxpy.Maximize(gamma), [expected_step >> gamma * np.eye(8), chances.sum() == 1]
    ).solve("CLARABEL")
    tuned = analyze(problem, method=Pairwise(tune_graph(problem, graph))).gamma
    assert 0.95 * gamma.value <= tuned <= gamma.value * (1 + 1e-4)


@pytest.mark.slow
def test_gamma_of_a_well_connected_graph_with_a_chain_needs_no_factor(monkeypatch):
    network = networkx.random_regular_graph(8, 1500, seed=0)
    networkx.add_path(network, range(1499, 1700))
    lipschitz = 10 ** np.random.default_rng(0).uniform(0, 3, 1700)
    steps = modes.incidence(list(network.edges), lipschitz)
    monkeypatch.delattr(modes, "_with_factor")
    (found,) = modes.slow_modes(steps, np.ones(steps.shape[0]), lipschitz).values
    assert found == pytest.approx(np.linalg.eigvalsh((steps.T @ steps).toarray())[1], rel=1e-6)


@pytest.mark.slow
def test_tuning_a_graph_beyond_the_dense_size_comes_near_the_dense_result(monkeypatch, capsys):
    problem = quadratic(*random_quadratic(0, blocks=144))
    graph = Graph.from_networkx(networkx.grid_2d_graph(12, 12))

    def tuned_gamma():
        tuned = tune_graph(problem, graph, steps=100, progress=True)
        return analyze(problem, method=Pairwise(tuned)).gamma

    dense = tuned_gamma()
    monkeypatch.setattr(modes, "_DENSE_NODES", 0)
    assert tuned_gamma() == pytest.approx(dense, rel=0.03)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("limits", [False, True])
def test_tuning_the_edges_raises_the_true_rate(limits):
    blocks = datasets.random_logistic(16, seed=3).blocks
    upper = np.where(np.arange(16) == 0, -20, np.inf) if limits else None
    problem = Problem(Blocks(blocks.cost, blocks.params, lipschitz=blocks.lipschitz, upper=upper))
    graph = Graph.from_networkx(networkx.grid_2d_graph(4, 4))
    tuned = tune_sampling(problem, graph)
    np.testing.assert_array_equal(tuned.edges, graph.edges)
    before, after = (asymptotic_rate(problem, Pairwise(edges)) for edges in (graph, tuned))
    assert after > 1.3 * before
    assert (
        asymptotic_rate(problem, Pairwise(tune_sampling(problem, tuned, steps=1))) >= after * 0.999
    )
