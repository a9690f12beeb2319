"""Networks that say which blocks may trade."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.indexing import take
from jaxcd._compat.settings import with_standard_settings
from jaxcd._model.layout import Layout
from jaxcd._problem.reading.labels import Axis, aligned
from jaxcd._problem.reading.numbers import as_numbers, check_nonnegative, first_where
from jaxcd._trees import is_traced, u32


@jax.tree_util.register_pytree_node_class
class Graph:
    """The edges along which a pair method with `sampling=graph` trades. It must be connected.

    Edges have no direction. The probabilities of a repeated edge add up. A self-loop gets
    probability 0, so no step is spent on it.

    Args:
        edges: Shape `(E, 2)`: block indices, counted through the problem's leaves in tree order.
        probabilities: `None` or `"uniform"`; `"lipschitz"` for p_ij ∝ 1/L_i + 1/L_j; or a
            nonnegative number an edge, which need not add up to 1.

    Examples:
        >>> import jaxcd
        >>> jaxcd.Graph([(0, 1), (1, 2)], probabilities=[3, 1])
        Graph(2 edges, given probabilities)
    """

    edges: Array
    probabilities: Any
    _num_nodes: int | None
    _labels: Any = None  # the nodes' labels, if only the problem can tell their order

    @with_standard_settings
    def __init__(self, edges: Any, probabilities: Any = None) -> None:
        rows = Axis()
        edges = as_numbers("edges", aligned(edges, "edges", rows))
        probabilities = aligned(probabilities, "probabilities", rows)
        if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
            raise ValueError(f"edges must have shape (E, 2) with E >= 1, got {edges.shape}.")
        if not jnp.issubdtype(edges.dtype, jnp.integer):
            raise TypeError(f"edges must be integer block indices, got {edges.dtype}.")
        probabilities = _as_probabilities(probabilities, len(edges))
        given = None if isinstance(probabilities, str) else probabilities
        self._num_nodes = None
        if not is_traced(edges):
            self._num_nodes = _check_connected(
                np.asarray(edges), None if is_traced(given) else given
            )
        self.edges = jnp.asarray(edges.astype(u32))
        self.probabilities = probabilities if given is None else jnp.asarray(given, float)

    @classmethod
    def from_networkx(
        cls, graph: Any, probabilities: Any = None, *, nodes: Sequence[Hashable] | None = None
    ) -> "Graph":
        """Read a networkx graph. `probabilities` may also name an edge attribute.

        `nodes` lists the nodes in the order of the blocks. By default nodes labelled 0 to N - 1
        are those blocks. Other nodes are matched with the blocks' labels, or if the blocks have
        none are taken in the graph's own order.
        """
        labels = None
        if nodes is None:
            labels = None if set(graph.nodes) == set(range(len(graph))) else list(graph.nodes)
            nodes = labels or range(len(graph))
        if len(nodes) != len(graph) or set(nodes) != set(graph.nodes):
            raise ValueError("nodes must list each node of the graph once.")
        block = {node: index for index, node in enumerate(nodes)}
        edges = list(graph.edges(data=True))
        for node, degree in graph.degree:
            if degree == 0:
                raise ValueError(_cut_off(f"block {block[node]} (node {node!r})"))
        if isinstance(probabilities, str) and probabilities not in ("uniform", "lipschitz"):
            if missing := [(a, b) for a, b, data in edges if probabilities not in data]:
                raise ValueError(f"Edge {missing[0]} has no attribute {probabilities!r}.")
            probabilities = [data[probabilities] for _, _, data in edges]
        made = cls([(block[a], block[b]) for a, b, _ in edges], probabilities)
        made._labels = labels
        return made

    def __repr__(self) -> str:
        kind = self.probabilities if isinstance(self.probabilities, str) else "given"
        return f"Graph({len(self.edges)} edges, {kind} probabilities)"

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[str | None, int | None]]:
        named = isinstance(self.probabilities, str)
        given, name = (None, self.probabilities) if named else (self.probabilities, None)
        return (self.edges, given), (name, self._num_nodes)

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Graph":
        graph = object.__new__(cls)
        (name, graph._num_nodes), (graph.edges, given) = fixed, children
        graph.probabilities = name or given
        return graph


def edge_weights(graph: Graph, inverse_lipschitz: Any) -> Any:
    """Return the probabilities of the edges, up to a factor."""
    first, second = graph.edges[:, 0], graph.edges[:, 1]
    if not isinstance(graph.probabilities, str):
        weights = graph.probabilities
    elif graph.probabilities == "lipschitz":
        weights = take(inverse_lipschitz, first) + take(inverse_lipschitz, second)
    else:
        weights = jnp.ones(len(first), inverse_lipschitz.dtype)
    return jnp.where(first == second, 0, weights)


def check_covers(graph: Graph, layout: Layout) -> None:
    nodes, blocks = graph._num_nodes, layout.starts[-1]
    if nodes is not None and nodes < blocks:
        raise ValueError(_cut_off(layout.name_block(nodes)))
    if nodes is not None and nodes > blocks:
        raise ValueError(f"edges refer to block {nodes - 1}, but the blocks are 0 to {blocks - 1}.")


def _cut_off(block: str) -> str:
    return (
        f"The graph is disconnected: {block} is cut off, so the optimum is out of reach. "
        "Add an edge to it, with a positive probability."
    )


def _as_probabilities(probabilities: Any, num_edges: int) -> Any:
    if probabilities is None or isinstance(probabilities, str):
        if probabilities not in (None, "uniform", "lipschitz"):
            raise ValueError(
                f"probabilities must be 'uniform', 'lipschitz' or numbers, got {probabilities!r}."
            )
        return probabilities or "uniform"
    given = as_numbers("probabilities", probabilities)
    if given.shape != (num_edges,):
        raise ValueError(f"probabilities has shape {given.shape}, but there are {num_edges} edges.")
    check_nonnegative("probabilities", given)
    return given if is_traced(given) else np.asarray(given, float)


def _check_connected(edges: np.ndarray, probabilities: np.ndarray | None) -> int:
    """Return the number of nodes."""
    from scipy.sparse import coo_array, csgraph

    if (edge := first_where(edges < 0)) is not None:
        raise ValueError(f"edges[{edge}] is {edges[edge].tolist()}, but block indices start at 0.")
    nodes = int(edges.max()) + 1
    if nodes > 2 * len(edges):  # too few edges; also spares allocating for a stray huge index
        used = np.unique(edges)
        raise ValueError(_cut_off(f"block {first_where(used != np.arange(len(used)))}"))
    live = edges if probabilities is None else edges[probabilities > 0]
    links = coo_array((np.ones(len(live), bool), tuple(live.T)), shape=(nodes, nodes))
    _, labels = csgraph.connected_components(links, directed=False)
    if (block := first_where(labels != np.bincount(labels).argmax())) is not None:
        raise ValueError(_cut_off(f"block {block}"))
    return nodes
