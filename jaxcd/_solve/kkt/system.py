"""The KKT system: the optimality conditions, linearized.

Give each row a variable s = A x, whose limits are the row's bounds. With v = (x, s) and
B = [A, -I], the constraints are B v = 0, and every solver here needs the dv and dy with

    (H + D) dv - Bᵀ dy = r,        B dv + δ dy = b,

for the costs' block-diagonal Hessian H and a positive diagonal D. An entry whose D is infinite is
held at dv = 0, as the s of an equality always is. The matrix is quasi-definite, so it can be
factored in any order without pivoting. Eliminating ds first leaves, with E = 1/D_s + δ,

    (H + D_x) dx - Aᵀ dy = r_x,        A dx + E dy = b + r_s / D_s.

Sparse rows go to a sparse LDLᵀ on the host (`sparse.py`). For dense rows one of the two unknowns is
eliminated, whichever has more entries, and the rest is factored by Cholesky's method on the device.

δ makes redundant rows harmless. It is a few roundings of each row's own diagonal entry in
A (H + D)⁻¹ Aᵀ, so it does not depend on the row's units. Callers undo it by iterative refinement.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._arrays.dense import cholesky_solver, gram
from jaxcd._arrays.floats import epsilon, usable_scale
from jaxcd._compat.host import on_host
from jaxcd._compat.settings import with_highest_precision
from jaxcd._model.constraints.matrix import Dense, Sparse, Sums
from jaxcd._model.constraints.rows import LinearRows, is_tall
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.kkt.blocks import block_inverse, diagonal_of, times_blocks
from jaxcd._solve.kkt.sparse import HOST_EPSILON, solve_sparse
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes


class Regularization(NamedTuple):
    """The proximal terms, which adapt to how well the system is being solved."""

    primal: Array  # ρ times the square of an entry's scale
    dual: Array  # δ, in roundings

    @classmethod
    def first(cls, primal: Array) -> "Regularization":
        return cls(primal, jnp.full_like(primal, ROUNDING))

    def adapted(self, failed: ArrayLike, imbalance: ArrayLike) -> "Regularization":
        """Raise δ after a failed factorization, and multiply ρ by the imbalance.

        Refinement is slow to balance the slopes where ρ exceeds the curvature. It is slow to meet
        the rows where a flat entry's 1/ρ, and so δ, swamps the other entries of a row. So ρ
        balances the two errors, as in ADMM: `imbalance` is above 1 where the rows are the worse.
        """
        change = jnp.clip(imbalance, 1 / tuning.MOST_ADAPTATION, tuning.MOST_ADAPTATION)
        return Regularization(
            jnp.where(failed | jnp.isnan(change), self.primal, change * self.primal),
            jnp.where(failed, tuning.AFTER_FAILURE * self.dual, self.dual),
        )


class Vector(NamedTuple):
    """A point, a step or a right-hand side of the system."""

    v: Array  # the entries of x, and then s
    y: Array

    def plus(self, other: "Vector") -> "Vector":
        return Vector(self.v + other.v, self.y + other.y)


_Reduced = Callable[[Array, Array], tuple[Array, Array]]  # from r and b to dx and dy


def split(rows: LinearRows, v: Array) -> tuple[Array, Array]:
    """Return x and s."""
    entries = rows.matrix.shape[1]
    return v[:entries].reshape(rows.shape), v[entries:]


def join(x: Array, s: Array) -> Array:
    return jnp.concatenate([x.ravel(), s])


def residual(rows: LinearRows, gradient: Array, point: Vector) -> Vector:
    """Return the right-hand side of a Newton step from a point with this gradient in v."""
    x, s = split(rows, point.v)
    return Vector(join(rows.slopes_at(point.y), -point.y) - gradient, s - rows.of(x))


class Factor(NamedTuple):
    solve: Callable[[Vector], Vector]
    delta: Array


def factor(
    rows: LinearRows,
    hessian: Array,
    diagonal: Array,
    roundings: Any,
    sizes: Sizes | None = None,
    elasticity: Any = 0,
    looseness: Any = 1,
) -> Factor:
    """Factor the system.

    `roundings` sets δ, `looseness` multiplies it for each row, and `elasticity` is added to it.
    Solves are NaN if the factor fails.
    """
    matrix = rows.matrix
    of_x, of_s = split(rows, diagonal)
    eps = epsilon(diagonal)
    inverse_of_s = 1 / of_s
    if hessian.ndim == 3:  # a singular block is indefinite to rounding
        of_x += roundings * eps * jnp.abs(diagonal_of(hessian))
    inverse = block_inverse(hessian, of_x)
    if isinstance(matrix, Sparse):
        weights = diagonal_of(inverse) * jnp.where(diagonal_of(hessian) == 0, tuning.FLAT_WEIGHT, 1)
        normal = rows.squares.times(weights.ravel())
        # The host has float64, but the right-hand side's rounding must not move the prices far.
        typical = (
            jnp.inf
            if sizes is None
            else tuning.PRICE_NOISE * rows.row_units**2 * sizes.x / sizes.slope
        )
        delta = roundings * jnp.clip(eps * typical, HOST_EPSILON * normal, eps * normal)
        reduce = functools.partial(_on_host, matrix, inverse)
    elif isinstance(matrix, Dense) and hessian.ndim < 3 and is_tall(rows.spans, matrix.shape):
        delta = roundings * eps**tuning.TALL_DELTA * rows.squares.times(inverse.ravel())
        reduce = functools.partial(_without_y, matrix, inverse.ravel())
    else:
        normal = _normal_matrix(matrix, inverse)
        delta = roundings * eps * (normal if normal.ndim < 2 else jnp.diagonal(normal))
        reduce = functools.partial(_without_x, matrix, inverse, normal)
    reduced = reduce(usable_scale(inverse_of_s + looseness * delta + elasticity))

    def solve(right: Vector) -> Vector:
        r, r_s = split(rows, jnp.where(diagonal < jnp.inf, right.v, 0))
        dx, dy = reduced(r.ravel(), right.y + inverse_of_s * r_s)
        return Vector(join(dx, inverse_of_s * (r_s - dy)), dy)

    return Factor(solve, delta)


def _on_host(matrix: Sparse, inverse: Array, row_diagonal: Array) -> _Reduced:
    arrays = matrix.rows, matrix.columns, matrix.values, inverse, row_diagonal
    return lambda r, b: on_host(solve_sparse, (r, b), *arrays, r, b)


@with_highest_precision
def _normal_matrix(matrix: Dense | Sums, inverse: Array) -> Array:
    """Return the matrix A (H + D)⁻¹ Aᵀ, or its diagonal if that is all of it."""
    if isinstance(matrix, Sums):
        return jnp.tensordot(matrix.values**2, inverse, 1).reshape(inverse.shape[1:] or 1)
    if inverse.ndim < 3:
        return gram(matrix.values * jnp.sqrt(inverse.ravel()))
    divided = jnp.einsum("mbi,bij->mbj", matrix.values.reshape(-1, *inverse.shape[:2]), inverse)
    return divided.reshape(matrix.shape) @ matrix.values.T


def _without_x(
    matrix: Dense | Sums, inverse: Array, normal: Array, row_diagonal: Array
) -> _Reduced:
    price_change = _cholesky(normal, row_diagonal)

    def divide(r: Array) -> Array:
        return times_blocks(inverse, r.reshape(inverse.shape[:2])).ravel()

    def solve(r: Array, b: Array) -> tuple[Array, Array]:
        dy = price_change(b - matrix.times(divide(r)))
        return divide(r + matrix.transposed_times(dy)), dy

    return solve


def _without_y(matrix: Dense, inverse: Array, row_diagonal: Array) -> _Reduced:
    free = inverse > 0
    normal = gram(jnp.where(free[:, None], matrix.values.T * lax.rsqrt(row_diagonal), 0))
    move = _cholesky(normal, 1 / jnp.where(free, inverse, 1))

    def solve(r: Array, b: Array) -> tuple[Array, Array]:
        dx = move(jnp.where(free, r + matrix.transposed_times(b / row_diagonal), 0))
        return dx, (b - matrix.times(dx)) / row_diagonal

    return solve


def _cholesky(product: Array, diagonal: Array) -> Callable[[Array], Array]:
    """Return a solver for the sum of the two. The product may be diagonal too."""
    if product.ndim < 2:
        return lambda right: right / (product + diagonal)
    return cholesky_solver(product + jnp.diag(diagonal))
