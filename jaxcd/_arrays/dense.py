"""Products and factors of dense matrices, in the forms that are fastest for their sizes.

On a CPU, XLA compiles a loop as one native function only if it calls no library. For a tiny matrix
the calls, and the launches of the kernels between them, take several times as long as the
arithmetic. So tiny matrices are multiplied and factored by plain operations.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcd._compat import control
from jaxcd._compat.settings import with_highest_precision

_TINY_ORDER, _TINY_PRODUCTS = 16, 2**15  # Beyond these the libraries are as fast.


@with_highest_precision
def gram(vectors: Array) -> Array:
    """Return the products of the rows with each other."""

    def by_library(vectors: Array) -> Array:
        # XLA would fold a transposition into the product, which then takes twice as long.
        vectors = lax.optimization_barrier(vectors)
        return lax.dot_general(vectors, vectors, (([1], [1]), ((), ())))

    def entry_by_entry(vectors: Array) -> Array:
        return (vectors[:, None] * vectors).sum(-1)

    if len(vectors) > _TINY_ORDER or len(vectors) * vectors.size > _TINY_PRODUCTS:
        return by_library(vectors)
    return control.platform_dependent(vectors, cpu=entry_by_entry, default=by_library)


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
