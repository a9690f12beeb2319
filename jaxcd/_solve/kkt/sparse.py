"""Sparse Newton systems, solved on the host by SciPy's SuperLU, always in float64.

XLA has no sparse factorization, and conjugate gradients cannot cope with the condition numbers
of an interior-point method. The callback is a pure function. It only remembers its last ordering
and its last factor, because several right-hand sides follow each other with one matrix.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# Added to the diagonal, relative to it, so that redundant rows leave no pivot of 0.
_DAMPING = 4 * np.finfo(float).eps
# A row that meets more than this many times √m others is eliminated last. Ordering it with the
# rest would take quadratic time. Approximate minimum degree uses the same rule.
_CROWDED = 10
_WITHOUT_PIVOTING = {
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
    "relax": 1,
    "panel_size": 4,
}
_last: dict[str, Any] = {}


def solve_on_host(*arrays: Any) -> tuple[np.ndarray, np.ndarray]:
    """dx and dy with dx = D (r + Aᵀ dy) and A dx + E dy = b; NaN if that has no finite numbers.

    The arguments are A's rows, columns and values, D's diagonal or blocks, E, r and b.
    """
    *system, r, b = map(np.asarray, arrays)
    if not all(np.isfinite(array).all() for array in system):
        return np.full_like(r, np.nan), np.full_like(b, np.nan)
    matrix, inverse, solve = _remembered("factor", system, lambda: _factored(len(r), *system))
    with np.errstate(all="ignore"):
        dx, dy = inverse @ r.astype(float), np.zeros(len(b))
        for _ in range(2):  # nearly flat blocks make the first pass cancel badly
            change = solve(b - matrix @ dx - system[-1] * dy)
            dx, dy = dx + inverse @ (matrix.T @ change), dy + change
        return dx.astype(r.dtype), dy.astype(r.dtype)


def _remembered(name: str, inputs: list[np.ndarray], compute: Callable[[], Any]) -> Any:
    before, result = _last.pop(name, ((), None))
    if len(before) != len(inputs) or not all(map(np.array_equal, before[::-1], inputs[::-1])):
        del result  # so that two factors are never held at once
        before, result = [array.copy() for array in inputs], compute()
    _last[name] = before, result
    return result


def _factored(size: int, rows: Any, columns: Any, values: Any, blocks: Any, compliance: Any) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shape = len(compliance), size
    blocks = blocks.astype(float).reshape(-1, *(blocks.shape[1:] if blocks.ndim == 3 else (1, 1)))
    pattern = [np.array([*shape, len(blocks)]), rows, columns]
    order = _remembered("order", pattern, lambda: _ordering(rows, columns, shape, len(blocks)))
    matrix = sparse.csr_array((values.astype(float), (rows, columns)), shape)
    inverse = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
    ordered = matrix[order]
    normal = ordered @ inverse @ ordered.T
    diagonal = compliance[order] + _DAMPING * normal.diagonal()
    try:
        damped = (normal + sparse.diags_array(diagonal)).tocsc()
        factor = splu(damped, "NATURAL", **_WITHOUT_PIVOTING)
    except RuntimeError:  # a pivot of 0
        return matrix, inverse, lambda right: np.full_like(right, np.nan)
    places = np.argsort(order)
    return matrix, inverse, lambda right: factor.solve(right[order])[places]


def _ordering(rows: Any, columns: Any, shape: tuple[int, int], blocks: int) -> np.ndarray:
    """An order of the rows that keeps the factor sparse. SciPy finds one only as it factors."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    places = rows, columns // (shape[1] // blocks)
    pattern = sparse.csr_array((np.ones(len(rows)), places), (shape[0], blocks))
    meets = pattern @ pattern.T
    crowded = np.diff(meets.indptr) > _CROWDED * np.sqrt(shape[0])
    others = np.flatnonzero(~crowded)
    if len(others):
        stand_in = (meets[others][:, others] + sparse.eye_array(len(others))).tocsc()
        others = others[np.argsort(splu(stand_in, "MMD_AT_PLUS_A", **_WITHOUT_PIVOTING).perm_c)]
    return np.concatenate([others, np.flatnonzero(crowded)])
