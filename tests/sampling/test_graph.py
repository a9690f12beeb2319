import networkx
import numpy as np
import pytest

import jaxcd
from jaxcd import Graph, Pairwise
from tests.oracles import quadratic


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
        ([(0, 1)], [-1], "finite and >= 0"),
        ([(0, 1)], [1, 1], "1 edges"),
        ([0, 1], None, r"shape \(E, 2\)"),
    ],
)
def test_bad_graph(edges, probabilities, message, key):
    with pytest.raises(ValueError, match=message):
        jaxcd.run(
            quadratic(np.ones(4), np.ones(4)), key, 1, method=Pairwise(Graph(edges, probabilities))
        )
