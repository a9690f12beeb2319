import cvxpy
import networkx
import numpy as np
import pytest
from scipy import linalg

from jaxcd import Graph, Pairwise
from jaxcd.theory import analyze, tune_graph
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
