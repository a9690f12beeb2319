"""The memory that a sparse factorization needs, from the places of the nonzeros alone.

QDLDL orders, allocates and factors in one call, so it cannot be asked beforehand. The count here
uses SciPy's approximate minimum-degree order, whose fill is about that of QDLDL's.
"""

import hashlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcd._machine import host_bytes

if TYPE_CHECKING:  # SciPy's sparse module is slow to import, and most programs never need it.
    from scipy.sparse import sparray

# QDLDL keeps an index and a value for each nonzero of the factor. For each term of the matrix,
# `sparse.py` keeps four indices, and needs as much again to sort them.
_FACTOR_BYTES = 16
_TERM_BYTES = 64
_MEMORY_SHARE = 0.25  # of the machine's, which leaves room for the Hessians and all the rest
_DROPPED = 1e-9  # an entry so small beside a diagonal of 1 that an incomplete factor leaves it out
_last_count: dict[Any, float] = {}  # a loop often builds many problems on one network


class Pattern(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]
    goods: int  # that interact in each block, or 1


def refuse_if_too_large(pattern: Pattern) -> None:
    limit = _MEMORY_SHARE * host_bytes()
    in_blocks = np.bincount(pattern.columns // pattern.goods).astype(float)
    terms = (in_blocks if pattern.goods == 1 else in_blocks * (in_blocks + 1) / 2).sum()
    if _TERM_BYTES * terms + _FACTOR_BYTES * pattern.shape[0] ** 2 / 2 <= limit:
        return  # even a dense A D Aᵀ would fit
    places = np.array([pattern.rows, pattern.columns], np.int32)
    key = hashlib.blake2b(places.tobytes()).digest(), pattern.goods
    if (nonzeros := _last_count.get(key)) is None:
        _last_count.clear()
        nonzeros = _last_count[key] = factor_nonzeros(pattern)
    if (needed := _TERM_BYTES * terms + _FACTOR_BYTES * nonzeros) > limit:
        cure = (
            "Goods that interact make each block dense. Give the shared term blocks of its own, "
            "with rows that define them, or use fewer goods."
            if pattern.goods > 1
            else "Use fewer rows, or rows that share fewer blocks."
        )
        raise ValueError(
            f"The problem is too large: a step would factor a matrix of {pattern.shape[0]:,} rows "
            f"into about {nonzeros:,.0f} numbers, and needs {needed / 1e9:,.1f} GB. The limit is "
            f"{limit / 1e9:,.1f} GB, a quarter of this machine's memory. {cure}"
        )


def factor_nonzeros(pattern: Pattern) -> float:
    """Count the entries below the diagonal of L, for the matrix that `sparse.py` factors."""
    from scipy import sparse

    rows, columns, (m, n), goods = pattern
    incidence = sparse.csr_array((np.ones(len(rows)), (rows, columns // goods)), (m, n // goods))
    if goods == 1:
        graph = sparse.block_array([[None, incidence.T], [incidence, None]], format="csr")
        return _fill(graph, np.ones(m + n))
    # Rows that meet the same blocks are eliminated together, so one node stands for them all.
    fingerprints = incidence.sign() @ np.random.default_rng(0).random(n // goods)
    _, first, copies = np.unique(fingerprints, return_index=True, return_counts=True)
    return _fill(incidence[first] @ incidence[first].T, copies)


def _fill(graph: "sparray", weights: np.ndarray) -> float:
    """A column of L has its node's later neighbours, and those of its children in the tree."""
    from scipy import sparse

    order = _minimum_degree(graph)
    later = sparse.triu(graph[order][:, order], 1, format="csr")
    starts = later.indptr.tolist()
    neighbours = later.indices.tolist()
    sizes = weights[order].tolist()
    children: dict[int, list[tuple[set[int], float]]] = {}
    total = 0.0
    for node, size in enumerate(sizes):
        # The largest child's set is reused, so that the work is far less than the fill.
        parts = sorted(children.pop(node, []), key=lambda part: part[1])
        column, length = parts.pop() if parts else ({node}, size)
        for others in (neighbours[starts[node] : starts[node + 1]], *(part[0] for part in parts)):
            new = set(others) - column
            column |= new
            length += sum(sizes[k] for k in new)
        column.remove(node)
        length -= size
        total += size * (length + (size - 1) / 2)
        if column:
            parent = node + 1 if node + 1 in column else min(column)
            children.setdefault(parent, []).append((column, length))
    return total


def _minimum_degree(graph: "sparray") -> np.ndarray:
    """Return an approximate minimum-degree order. The exact one takes quadratic time.

    COLAMD orders the columns of M for the factor of MᵀM, so M gets a row for each edge. SciPy finds
    an order only as it factors, so M is filled out to a square whose factorization drops all.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    nodes = graph.shape[0]
    ends = np.array(sparse.triu(graph, 1).nonzero())
    order = nodes + ends.shape[1]
    places = np.tile(np.arange(nodes, order), 2), ends.ravel()
    edges = sparse.coo_array((np.full(ends.size, _DROPPED), places), (order, order))
    square = (edges + sparse.eye_array(order)).tocsc()
    options = {"SymmetricMode": True}
    found = spilu(square, 1, 1, permc_spec="COLAMD", diag_pivot_thresh=0, options=options)
    return np.argsort(found.perm_c[:nodes])
