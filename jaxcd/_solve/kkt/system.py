"""The Newton system of a problem with m rows, for a block-diagonal H and a diagonal E > 0:

    H dx - Aᵀ dy = r,    A dx + E dy = b.

Eliminating dx leaves (A H⁻¹ Aᵀ + E) dy = b - A H⁻¹ r, of order m. Where the entries of x are
fewer than the inequalities, eliminating dy leaves the smaller (H + Aᵀ E⁻¹ A) dx = r + Aᵀ E⁻¹ b.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcd._arrays import epsilon, precisely
from jaxcd._model.linear.matrix import Dense, Sparse
from jaxcd._model.linear.rows import LinearRows, is_tall
from jaxcd._solve.kkt.blocks import block_inverse, times_blocks
from jaxcd._solve.kkt.sparse import solve_on_host

# Of r, b and the number of passes, each of which corrects the one before. All are vectors.
Solver = Callable[[Array, Array, int], tuple[Array, Array]]


def eliminates_prices(rows: LinearRows, hessian: Array) -> bool:
    return (
        isinstance(rows.matrix, Dense)
        and hessian.ndim < 3
        and is_tall(rows.spans, rows.matrix.shape)
    )


def row_solver(
    rows: LinearRows, hessian: Array, damping: Array, free: Array, compliance: Array, care: Array
) -> Solver:
    """For H = hessian + damping and E = compliance. Entries that are not free stay at dx = 0.

    `care` times ε of each diagonal entry is added before factoring. Results are NaN if the
    factorization fails even so.
    """
    matrix = rows.matrix
    if eliminates_prices(rows, hessian):
        stiffness = (hessian + damping).ravel()
        return _by_entries(matrix.toarray() * free.ravel(), stiffness, free, compliance, care)
    inverse = block_inverse(hessian, damping, free)
    if isinstance(matrix, Sparse):
        return functools.partial(_on_host, matrix, inverse, compliance)
    return _by_rows(matrix, inverse, compliance, care)


def _on_host(
    matrix: Sparse, inverse: Array, compliance: Array, r: Array, b: Array, _: int
) -> tuple[Array, Array]:
    shapes = tuple(jax.ShapeDtypeStruct(side.shape, side.dtype) for side in (r, b))
    arrays = matrix.rows, matrix.columns, matrix.values, inverse, compliance, r, b
    return jax.pure_callback(solve_on_host, shapes, *arrays, vmap_method="sequential")


@precisely
def _by_rows(matrix: Dense, inverse: Array, compliance: Array, care: Array) -> Solver:
    shape = inverse.shape[:2]

    def divide(r: Array) -> Array:
        return times_blocks(inverse, r.reshape(shape)).ravel()

    normal = lax.dot_general(jax.vmap(divide)(matrix.values), matrix.values, (([1], [1]), ((), ())))
    price_change = _cholesky_solver(normal, compliance, care)

    def solve(r: Array, b: Array, passes: int) -> tuple[Array, Array]:
        dx, dy = divide(r), jnp.zeros_like(b)
        for _ in range(passes):
            change = price_change(b - matrix.times(dx) - compliance * dy)
            dx, dy = dx + divide(matrix.transposed_times(change)), dy + change
        return dx, dy

    return solve


@precisely
def _by_entries(
    values: Array, stiffness: Array, free: Array, compliance: Array, care: Array
) -> Solver:
    matrix, free = Dense(values), free.ravel()
    stiffness = jnp.where(free, stiffness, 1)
    move = _cholesky_solver((values.T / compliance) @ values, stiffness, care)

    def solve(r: Array, b: Array, passes: int) -> tuple[Array, Array]:
        dx, dy = jnp.zeros_like(r), b / compliance
        for _ in range(passes):
            change = move(jnp.where(free, r - stiffness * dx + matrix.transposed_times(dy), 0))
            dx, dy = dx + change, dy - matrix.times(change) / compliance
        return dx, dy

    return solve


def _cholesky_solver(product: Array, diagonal: Array, care: Array) -> Callable[[Array], Array]:
    diagonal += care * epsilon(product) * jnp.diagonal(product)
    factor = lax.linalg.cholesky(product + jnp.diag(diagonal), symmetrize_input=False)
    return functools.partial(cho_solve, (factor, True))
