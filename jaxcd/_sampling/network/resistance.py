"""Effective resistances of a connected graph, whose edges have positive conductances.

With one node grounded, the Laplacian has an inverse Z. The resistance between i and j is then
Z_ii + Z_jj - 2 Z_ij. A Cuthill-McKee ordering makes the Laplacian block tridiagonal, with blocks
A_k on the diagonal and B_k below it. Every edge lies in such a block, and those blocks of Z follow
from two sweeps, as in any selected inversion:

    forward     S_k = A_k - B_{k-1} S_{k-1}⁻¹ B_{k-1}ᵀ
    backward    Z_{k+1,k} = -Z_{k+1,k+1} B_k S_k⁻¹,    Z_kk = S_k⁻¹ - (B_k S_k⁻¹)ᵀ Z_{k+1,k}

For blocks of order w that takes O(N w²) time. A dense graph is the case of one block.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # SciPy's sparse module is slow to import, and most programs never need it.
    from scipy.sparse import sparray

_MOST_WORK = 3e10  # N w²: some seconds, as for a grid of 400 × 400 or any graph of 3,000 nodes
_MOST_ENTRIES = 2**26  # N w, which are all held at once
_LEAST_BLOCK = 64  # Smaller blocks would spend their time in Python.
_ROUNDINGS = 8


class Resistances(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # An estimate of their rounding errors, on the high side.


def laplacian(edges: np.ndarray, conductances: np.ndarray, nodes: int) -> "sparray":
    from scipy import sparse

    one_way = sparse.coo_array(
        (conductances, tuple(edges.T.astype(np.int32))), shape=(nodes, nodes)
    )
    links = (one_way + one_way.T).tocsr()
    return (sparse.diags_array(links.sum(1)) - links).tocsr()


def resistances(edges: np.ndarray, matrix: "sparray") -> Resistances | None:
    """Return those across the edges of a Laplacian, or None if they cannot be had in seconds."""
    from scipy.sparse import csgraph

    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    ends = np.sort(np.argsort(order)[edges], axis=1)
    size = len(order)
    width = min(max(int(np.ptp(ends, axis=1).max()), _LEAST_BLOCK), size)
    if size * width**2 > _MOST_WORK or size * width > _MOST_ENTRIES:
        return None
    degrees = matrix.diagonal()
    # A leak at one node grounds the graph, and carries no current between two nodes.
    grounded = matrix[order][:, order]
    grounded[size - 1, size - 1] += degrees.max()
    try:
        diagonal, across = _selected_inverse(grounded, width, ends)
    except np.linalg.LinAlgError:
        return None
    at_ends = diagonal[ends].sum(1)
    values = at_ends - 2 * across
    # Rounding in a degree acts as a leak there, which sees at most the voltage across the edge.
    errors = _ROUNDINGS * np.finfo(float).eps * (at_ends + values**2 * degrees.sum())
    return Resistances(values, errors)


def _selected_inverse(
    matrix: "sparray", width: int, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal of the inverse, and its entries at these pairs of ascending indices."""
    starts = range(0, matrix.shape[0], width)
    inverses = list[np.ndarray]()

    def below(start: int) -> "sparray":
        return matrix[start + width : start + 2 * width, start : start + width]

    for start in starts:
        schur = matrix[start : start + width, start : start + width].toarray()
        if inverses:
            link = below(start - width)
            schur -= link @ (link @ inverses[-1]).T
        inverses.append(_inverse(schur))

    by_block = np.argsort(ends[:, 0], kind="stable")
    groups = np.split(by_block, np.searchsorted(ends[by_block, 0], starts[1:]))
    diagonal = np.empty(matrix.shape[0])
    across = np.empty(len(ends))
    own = np.zeros((0, 0))
    for start, inverse, group in zip(starts[::-1], inverses[::-1], groups[::-1], strict=True):
        multipliers = below(start) @ inverse
        lower = -own @ multipliers
        own = inverse - multipliers.T @ lower
        diagonal[start : start + width] = np.diagonal(own)
        across[group] = np.vstack([own, lower])[ends[group, 1] - start, ends[group, 0] - start]
    return diagonal, across


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Raises `LinAlgError` if rounding has left the matrix indefinite."""
    from scipy import linalg

    return linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), np.eye(len(matrix)))
