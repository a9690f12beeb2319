"""The slowest modes of the expected step on a graph, which is a weighted Laplacian.

Rings, grids and other graphs with small separators have tiny eigenvalues, but factor with little
fill, so Lanczos's method is run on the inverse. Well-connected graphs fill in almost completely.
They get LOBPCG, preconditioned by the diagonal and the heaviest spanning tree. That is exact on any
chain or tree that hangs on the graph, and the diagonal alone suits the rest.
"""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # SciPy's sparse module is slow to import, and most programs never need it.
    from scipy.sparse import sparray

_DENSE_NODES = 300
# LOBPCG takes rounds of these iterations. If they are not enough, even a costly factor is made.
_ROUNDS = (16, 32, 64, 128, 256, 512, 1024)
# A factor is preferred if it takes fewer operations for each nonzero than those iterations would.
_FACTOR_WORK = 10 * sum(_ROUNDS)
_SETTLED = 1e-9  # the relative change of the eigenvalue in the last round
_SHIFT = 1e-14  # of the diagonal, which would be singular for a graph that is itself a tree
_TRACKING_ITERATIONS = 2  # These follow modes through one small change of the probabilities.


class Modes(NamedTuple):
    values: np.ndarray  # the least nonzero eigenvalues, in order
    vectors: np.ndarray  # a column a mode
    by_edge: np.ndarray  # each value's derivative in each edge's probability


def incidence(edges: np.ndarray, lipschitz: np.ndarray, curvature: np.ndarray | None = None) -> Any:
    """Return the sparse B for which Bᵀ diag(p) B is the expected step. The default H is L."""
    from scipy import sparse

    # The graph routines of SciPy 1.16 take only 32-bit indices, which a matrix inherits.
    edges = np.asarray(edges, np.int32)
    own = lipschitz if curvature is None else curvature
    entries = np.sqrt(own[edges] / lipschitz[edges].sum(1, keepdims=True)) * [1, -1]
    places = (np.repeat(np.arange(len(edges), dtype=np.int32), 2), edges.ravel())
    return sparse.csr_array((entries.ravel(), places), shape=(len(edges), len(lipschitz)))


def slow_modes(
    steps: "sparray",
    probabilities: np.ndarray,
    curvature: np.ndarray,
    count: int = 1,
    near: Modes | None = None,
) -> Modes:
    """Return the slowest modes of the expected step, whose `incidence` matrix is `steps`.

    `near` are those of slightly different probabilities. They are then only improved, and the
    values may be a little too high.
    """
    matrix = (steps.T @ (steps * probabilities[:, None])).tocsr()
    null = curvature**-0.5 / np.sqrt((1 / curvature).sum())
    if len(null) <= _DENSE_NODES:
        vectors = np.linalg.eigh(matrix.toarray())[1][:, 1 : count + 1]
    elif near is not None:
        solve = _grounded_solver(matrix) if _factors_cheaply(matrix) else _tree_solver(matrix, null)
        vectors = _lobpcg(matrix, null, solve, near.vectors, _TRACKING_ITERATIONS)
    else:
        start = np.random.default_rng(0).normal(size=(len(null), count))
        found = None if _factors_cheaply(matrix) else _without_factor(matrix, null, start)
        vectors = _with_factor(matrix, null, start) if found is None else found
    squares = (steps @ vectors) ** 2
    values = probabilities @ squares  # A sum of squares keeps the digits of a tiny eigenvalue.
    order = np.argsort(values)
    return Modes(values[order], vectors[:, order], squares[:, order])


def laplacian_solver(matrix: "sparray") -> Callable[[np.ndarray], np.ndarray]:
    """Return what solves with a plain Laplacian, for columns that each add up to 0."""
    from scipy.sparse import linalg

    if _factors_cheaply(matrix):
        return _grounded_solver(matrix)
    grounded = matrix[1:, 1:]
    tree = _tree_solver(matrix[1:, 1:], np.ones(matrix.shape[0] - 1))
    options = {"M": linalg.LinearOperator(grounded.shape, tree), "maxiter": sum(_ROUNDS)}

    def solve(column: np.ndarray) -> np.ndarray:
        return np.append(0, linalg.cg(grounded, column[1:], rtol=_SETTLED, **options)[0])

    return lambda columns: np.column_stack([solve(column) for column in columns.T])


def _factors_cheaply(matrix: "sparray") -> bool:
    """The envelope of a Cuthill-McKee ordering bounds the work, and is found in linear time."""
    from scipy.sparse import csgraph

    place = np.argsort(csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
    return bool((widths.astype(float) ** 2).sum() <= _FACTOR_WORK * matrix.nnz)


def _tree_solver(matrix: "sparray", null: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factor the diagonal together with the spanning tree that has the heaviest edges."""
    from scipy import sparse
    from scipy.sparse import csgraph

    minus_weights = sparse.triu(matrix * null * null[:, None], 1)
    tree = sparse.csr_array(csgraph.minimum_spanning_tree(minus_weights)) / null / null[:, None]
    return _solver(tree + tree.T + sparse.diags_array((1 + _SHIFT) * matrix.diagonal()))


def _solver(matrix: "sparray") -> Callable[[np.ndarray], np.ndarray]:
    from scipy.sparse import linalg

    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return linalg.splu(matrix.tocsc(), **options, options={"SymmetricMode": True}).solve


def _grounded_solver(matrix: "sparray") -> Callable[[np.ndarray], np.ndarray]:
    """Factor the matrix without its first node, which takes the null vector away."""
    solve = _solver(matrix[1:, 1:])
    return lambda v: np.concatenate([np.zeros_like(v[:1]), solve(v[1:])])


def _with_factor(matrix: "sparray", null: np.ndarray, start: np.ndarray) -> np.ndarray:
    from scipy.sparse import linalg

    def without_null(v: np.ndarray) -> np.ndarray:
        return v - null * (null @ v)

    solve = _grounded_solver(matrix)
    inverse = linalg.LinearOperator(
        matrix.shape, lambda v: without_null(solve(without_null(v))), dtype=float
    )
    # Where a link is lost in rounding, the factor may give its mode either sign.
    return linalg.eigsh(inverse, start.shape[1], which="LM", v0=start[:, 0], tol=1e-10)[1]


def _without_factor(matrix: "sparray", null: np.ndarray, vectors: np.ndarray) -> np.ndarray | None:
    """Return the modes once the slowest has converged, or None if it does not."""
    solve = _tree_solver(matrix, null)
    before = np.inf
    for iterations in _ROUNDS:
        vectors = _lobpcg(matrix, null, solve, vectors, iterations)
        # A residual would not do: rounding can keep it above a tiny eigenvalue.
        value = vectors[:, 0] @ (matrix @ vectors[:, 0])
        if before - value <= _SETTLED * value:
            return vectors
        before = value
    return None


def _lobpcg(
    matrix: "sparray", null: np.ndarray, solve: Any, start: np.ndarray, most: int
) -> np.ndarray:
    from scipy.sparse import linalg

    rounding = np.finfo(float).eps * matrix.diagonal().min()
    options = {"tol": rounding, "maxiter": most, "largest": False}
    with warnings.catch_warnings(action="ignore"):  # LOBPCG warns whenever it stops at `most`.
        return linalg.lobpcg(matrix, start.copy(), M=solve, Y=null[:, None], **options)[1]
