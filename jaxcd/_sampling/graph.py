"""Networks that say which blocks may trade."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._arrays.indexing import take
from jaxcd._compat import control
from jaxcd._compat.settings import with_standard_settings
from jaxcd._model.layout import Layout
from jaxcd._problem.reading.labels import (
    Axis,
    Labelled,
    Labels,
    aligned,
    are_positions,
    as_labelled,
    axes_of,
)
from jaxcd._problem.reading.numbers import as_numbers, check_nonnegative, first_where
from jaxcd._trees import is_traced, u32, with_attributes

_TOO_FEW = "The graph has fewer than two nodes, but a pair needs two blocks."


@jax.tree_util.register_pytree_node_class
class Graph:
    """The edges along which a pair method with `sampling=graph` trades. It must be connected.

    Edges have no direction. The probabilities of a repeated edge add up. A self-loop gets
    probability 0, so no step is spent on it.

    Args:
        edges: Shape `(E, 2)`: block indices, counted through the problem's leaves in tree order.
        probabilities: `None` or `"uniform"`; `"lipschitz"` for p_ij ∝ 1/L_i + 1/L_j; or a
            nonnegative number an edge, which need not add up to 1. A dict or a Series with pairs
            as its labels is matched with the edges.

    Examples:
        >>> import jaxcd
        >>> jaxcd.Graph([(0, 1), (1, 2)], probabilities=[3, 1])
        Graph(2 edges, given probabilities)
    """

    edges: Array
    probabilities: Any
    _num_nodes: int | None
    _labels: Labels | None = None  # of the nodes
    _is_in_order = False  # whether the user has said which block each node is

    @with_standard_settings
    def __init__(self, edges: Any, probabilities: Any = None) -> None:
        rows = Axis()
        edges = as_numbers("edges", aligned(edges, "edges", rows))
        if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
            raise ValueError(f"edges must have shape (E, 2) with E >= 1, got {edges.shape}.")
        if not jnp.issubdtype(edges.dtype, jnp.integer):
            raise TypeError(f"edges must be integer block indices, got {edges.dtype}.")
        probabilities = _as_probabilities(_by_edge(probabilities, edges, rows), len(edges))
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

        The nodes are matched with the blocks' labels. If the blocks do not have those labels, the
        nodes 0 to N - 1 are the blocks of these numbers. If they have none, other nodes are taken
        in the graph's own order. To set this aside, list the `nodes` in the order of the blocks.
        """
        is_in_order = nodes is not None
        if nodes is None:
            numbers = range(len(graph))
            nodes = numbers if set(graph.nodes) == set(numbers) else list(graph.nodes)
        if len(nodes) != len(graph) or set(nodes) != set(graph.nodes):
            raise ValueError("nodes must list each node of the graph once.")
        if len(graph) < 2:
            raise ValueError(_TOO_FEW)
        block = {node: index for index, node in enumerate(nodes)}
        edges = list(graph.edges(data=True))
        for node, degree in graph.degree:
            if degree == 0:
                raise ValueError(_cut_off(f"block {block[node]} (node {node!r})"))
        if isinstance(probabilities, str) and probabilities not in ("uniform", "lipschitz"):
            if missing := [(a, b) for a, b, data in edges if probabilities not in data]:
                raise ValueError(f"Edge {missing[0]} has no attribute {probabilities!r}.")
            probabilities = [data[probabilities] for _, _, data in edges]
        probabilities = _by_edge(probabilities, list(graph.edges), Axis())
        made = cls([(block[a], block[b]) for a, b, _ in edges], probabilities)
        made._labels = Labels((nodes if isinstance(nodes, range) else list(nodes),))
        made._is_in_order = is_in_order
        return made

    def __repr__(self) -> str:
        kind = self.probabilities if isinstance(self.probabilities, str) else "given"
        return f"Graph({len(self.edges)} edges, {kind} probabilities)"

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        named = isinstance(self.probabilities, str)
        given, name = (None, self.probabilities) if named else (self.probabilities, None)
        return (self.edges, given), (name, self._num_nodes, self._labels, self._is_in_order)

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Graph":
        graph = object.__new__(cls)
        name, graph._num_nodes, graph._labels, graph._is_in_order = fixed
        graph.edges, given = children
        graph.probabilities = name or given
        return graph


def edge_weights(graph: Graph, inverse_lipschitz: Any) -> Any:
    """Return the probabilities of the edges, up to a factor."""
    first = graph.edges[:, 0]
    second = graph.edges[:, 1]
    if not isinstance(graph.probabilities, str):
        weights = graph.probabilities
    elif graph.probabilities == "lipschitz":
        weights = take(inverse_lipschitz, first) + take(inverse_lipschitz, second)
    else:
        weights = jnp.ones(len(first), inverse_lipschitz.dtype)
    return jnp.where(first == second, 0, weights)


def with_nodes_as_blocks(graph: Graph, blocks: Axis) -> Graph:
    """Return a graph without labels, whose nodes are numbered as the blocks are."""
    assert graph._labels is not None
    (labels,) = graph._labels.blocks
    made = with_attributes(graph, _labels=None, _is_in_order=False)
    if graph._is_in_order and blocks.labels is not None:
        return made
    if are_positions(labels) and not blocks.has(labels):
        return made
    nodes = np.arange(len(labels))[blocks.order_of(labels, "The graph")]
    if (nodes != np.arange(len(labels))).any():
        made.edges = jnp.asarray(np.argsort(nodes), u32)[graph.edges]
    return made


def is_connected(graph: Graph, weights: Array, blocks: int) -> ArrayLike:
    """Return whether the edges that can be drawn join all blocks, where they may be traced."""
    if graph._num_nodes is not None and isinstance(graph.probabilities, str):
        return True
    edges, weights = lax.stop_gradient((graph.edges, weights))
    first, second = edges.T
    # Edges that were not traced have been checked, and more of them in use cannot part the graph.
    is_known = ((weights > 0) | (first == second)).all() & (graph._num_nodes is not None)
    second = jnp.where(weights > 0, second, first)
    roots = _roots(first, second, blocks, ~is_known)
    return (edges < blocks).all() & (is_known | (roots == 0).all())


def _roots(first: Array, second: Array, nodes: int, wanted: Array) -> Array:
    """Return the least node of each node's component, in O(log N) rounds.

    This is the hooking and shortcutting of Shiloach and Vishkin (1982). In a round, the parents of
    an edge's ends take the lesser of their parents, and then every node takes its grandparent.
    """

    def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old, _ = state
        ends = take(old, jnp.stack([first, second]))
        hooked = old.at[ends].min(take(old, ends[::-1]))
        new = take(hooked, hooked)
        return new, (new != old).any()

    start = jnp.arange(nodes, dtype=u32), wanted
    return control.while_loop(lambda state: state[1], one_round, start)[0]


def _by_edge(probabilities: Any, edges: Any, rows: Axis) -> Any:
    """Return probabilities without labels, which are the edges' own, or their two ends."""
    if isinstance(probabilities, Mapping):
        values = as_numbers("probabilities", list(probabilities.values()))
        probabilities = Labelled(values, (list(probabilities),))
    labels, *_ = axes_of(probabilities) or (None,)
    if labels is None or rows.has(labels) or not all(isinstance(x, tuple) for x in labels):
        return aligned(probabilities, "probabilities", rows)
    if is_traced(edges):
        raise ValueError("probabilities cannot be matched by label with edges that are traced.")
    ends = edges if isinstance(edges, list) else list(map(tuple, np.asarray(edges).tolist()))
    known = set(ends)
    turned = [x if x in known else (*x[1::-1], *x[2:]) for x in labels]
    by_ends = Labelled(as_labelled(probabilities).values, (turned,))
    return aligned(by_ends, "probabilities", Axis(ends))


def check_covers(graph: Graph, layout: Layout) -> None:
    nodes = graph._num_nodes
    blocks = layout.starts[-1]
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
    if nodes < 2:
        raise ValueError(_TOO_FEW)
    if edges.min() > 0:
        raise ValueError(
            f"No edge has block 0, and the blocks count from 0. If yours count from {edges.min()}, "
            f"subtract that from the edges. Otherwise the graph is disconnected: add an edge to it."
        )
    if nodes > 2 * len(edges):  # too few edges; also spares allocating for a stray huge index
        used = np.unique(edges)
        raise ValueError(_cut_off(f"block {first_where(used != np.arange(len(used)))}"))
    live = edges if probabilities is None else edges[probabilities > 0]
    links = coo_array((np.ones(len(live), bool), tuple(live.T)), shape=(nodes, nodes))
    _, labels = csgraph.connected_components(links, directed=False)
    if (block := first_where(labels != np.bincount(labels).argmax())) is not None:
        raise ValueError(_cut_off(f"block {block}"))
    return nodes
