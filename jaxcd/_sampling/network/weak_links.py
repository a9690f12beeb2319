"""A lower bound on γ that keeps its digits however weak an edge is, since it subtracts nothing.

Leaving edges out lowers W, so γ is at least that of a spanning tree. There 1/γ is at most the trace
of W⁺ in the norm of L. An edge with the conductance c that parts the tree into sides with the
masses m and M - m, where a block's mass is 1/L, adds m (M - m) / (M c) to that trace. If one weak
link sets γ, the bound is tight.
"""

import numpy as np


def gamma_of_tree(edges: np.ndarray, conductances: np.ndarray, masses: np.ndarray) -> float:
    """Return the bound from the heaviest spanning tree of a connected graph."""
    from scipy import sparse
    from scipy.sparse import csgraph

    places = tuple(edges.T.astype(np.int32))
    links = sparse.csr_array((-conductances, places), shape=(len(masses),) * 2)
    tree = sparse.csr_array(csgraph.minimum_spanning_tree(links))
    # With the heaviest block as the root, M - m is never a small difference.
    order, parents = csgraph.breadth_first_order(tree, masses.argmax(), directed=False)
    children = order[1:]
    below = masses.copy()
    for child in children[::-1]:
        below[parents[child]] += below[child]
    resistances = -1 / (tree + tree.T)[children, parents[children]]
    sides = below[children]
    return float(1 / (resistances * sides * (1 - sides / masses.sum())).sum())
