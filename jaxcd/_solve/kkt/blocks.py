"""The linear system of the optimality conditions, solved block by block in O(N n³).

A Hessian is (N, n, n), or only its diagonal, with the shape of x, where goods do not interact.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxcd._arrays import precisely
from jaxcd._model.constraint import SumConstraint

# A flat cost makes the system singular, so callers add ε to this power times a typical curvature.
# That is well above rounding, so factorizations succeed, and below √ε, so that two steps undo it.
DAMPING_EXPONENT = 0.6


@precisely
def newton_solver(
    hessian: Array, damping: Array, free: Array, constraint: SumConstraint
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A function from (r, s) to (dx, dλ) with (H_i + damping) dx_i - c_i dλ = r_i, Σ c_i dx_i = s.

    Entries that are not free stay at dx = 0. Results are NaN if a block is not positive definite.
    """
    c, inverse = constraint.coefficients, block_inverse(hessian, damping, free)
    divide = functools.partial(times_blocks, inverse)
    if hessian.ndim < 3:
        response = (c**2 * inverse).sum(0)

        def price_change(shortfall: Array) -> Array:
            return shortfall * jnp.where(response > 0, 1 / jnp.where(response > 0, response, 1), 0)

    else:
        eye = jnp.eye(hessian.shape[-1], dtype=hessian.dtype)
        response = (c[:, :, None] * inverse * c[:, None, :]).sum(0)
        traded = jnp.diag(response) > 0
        unit = traded / jnp.sqrt(jnp.where(traded, jnp.diag(response), 1))
        scaled = unit[:, None] * response * unit + ~traded * eye

        def price_change(shortfall: Array) -> Array:
            return unit * jnp.linalg.solve(scaled, unit * shortfall)

    @precisely
    def solve(r: Array, s: Array) -> tuple[Array, Array]:
        dx, price = divide(r), jnp.zeros_like(s)
        for _ in range(2):  # nearly flat blocks make the first pass cancel badly
            change = price_change(s - constraint.of(dx))
            dx, price = dx + divide(constraint.slopes_at(change)), price + change
        return dx, price

    return solve


@precisely
def block_inverse(hessian: Array, damping: Array, free: Array) -> Array:
    """(H_i + damping)⁻¹ among the free entries, and 0 for the others."""
    if hessian.ndim < 3:
        return jnp.where(free, 1 / jnp.where(free, hessian + damping, 1), 0)
    eye = jnp.eye(free.shape[1], dtype=hessian.dtype)
    both_free = free[:, :, None] & free[:, None, :]
    factor = jnp.linalg.cholesky(jnp.where(both_free, hessian + damping[:, None] * eye, eye))
    return both_free * cho_solve((factor, True), jnp.broadcast_to(eye, factor.shape))


def times_blocks(blocks: Array, vectors: Array) -> Array:
    return blocks * vectors if blocks.ndim < 3 else (blocks * vectors[:, None, :]).sum(-1)


def diagonal_of(hessian: Array) -> Array:
    return hessian if hessian.ndim < 3 else jnp.diagonal(hessian, axis1=1, axis2=2)
