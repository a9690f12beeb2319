"""Products and factors of dense matrices, in the forms that are fastest for their sizes.

On a CPU, XLA compiles a loop as one native function only if it calls no library. For a tiny matrix
the calls, and the launches of the kernels between them, take several times as long as the
arithmetic. So tiny matrices are multiplied and factored by plain operations.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcd._compat import control
from jaxcd._compat.settings import with_highest_precision

_TINY_ORDER, _TINY_PRODUCTS = 16, 2**15  # Beyond these the libraries are as fast.
# On a CPU, XLA hands a product of more multiplications than this to its threads. Waking them takes
# about 80 µs, which is longer than one core needs for a few times as many.
_ONE_THREAD = 2**18
_MOST_TILES = 3  # a side


@with_highest_precision
def gram(vectors: Array) -> Array:
    """Return the products of the rows with each other.

    Small ones go by tiles, and use the symmetry.
    """
    tiles = math.ceil(math.sqrt(len(vectors) * vectors.size / _ONE_THREAD))

    def whole(vectors: Array) -> Array:
        return _products(vectors, vectors)

    def by_tiles(vectors: Array) -> Array:
        parts = jnp.array_split(vectors, tiles)
        lower = [
            [_products(row, column) for column in parts[: i + 1]] for i, row in enumerate(parts)
        ]
        return jnp.block(
            [[lower[i][j] if j <= i else lower[j][i].T for j in range(tiles)] for i in range(tiles)]
        )

    def entry_by_entry(vectors: Array) -> Array:
        return (vectors[:, None] * vectors).sum(-1)

    if len(vectors) <= _TINY_ORDER and len(vectors) * vectors.size <= _TINY_PRODUCTS:
        return control.platform_dependent(vectors, cpu=entry_by_entry, default=whole)
    if not 1 < tiles <= min(_MOST_TILES, len(vectors)):
        return whole(vectors)
    return control.platform_dependent(vectors, cpu=by_tiles, default=whole)


def _products(rows: Array, columns: Array) -> Array:
    return lax.dot_general(rows, columns, (([1], [1]), ((), ())))


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Return what solves with a symmetric matrix. Its results are NaN unless that is definite."""
    if len(matrix) > _TINY_ORDER:
        return functools.partial(cho_solve, (_cholesky(matrix), True))

    def by_library(matrix: Array) -> Array:
        eye = jnp.eye(len(matrix), dtype=matrix.dtype)
        return solve_triangular(_cholesky(matrix), eye, lower=True)

    # The inverse of the matrix itself would lose the digits that redundant rows need.
    inverse = control.platform_dependent(matrix, cpu=_inverse_factor, default=by_library)
    return lambda right: ((inverse * right).sum(1)[:, None] * inverse).sum(0)


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _inverse_factor(matrix: Array) -> Array:
    """Return L⁻¹ for the matrix M = L Lᵀ. Gaussian elimination turns [M, I] into D [Lᵀ, L⁻¹]."""
    order = len(matrix)
    places = jnp.arange(order, dtype=jnp.uint32)

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[k]
        return rows - jnp.where(places > k, pivot[:order] / pivot[k], 0)[:, None] * pivot

    both = jnp.hstack([matrix, jnp.eye(order, dtype=matrix.dtype)])
    rows = control.count_up(0, order - 1, eliminate, both)
    return rows[:, order:] * lax.rsqrt(jnp.diagonal(rows))[:, None]
