"""Block-diagonal matrices: (N, n, n), or with the shape of x where goods do not interact."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxcd._compat.settings import with_highest_precision


@with_highest_precision
def block_inverse(hessian: Array, diagonal: Array) -> Array:
    """Return (H_i + diagonal)⁻¹. An entry with an infinite diagonal has a row and a column of 0."""
    free = diagonal < jnp.inf
    if hessian.ndim < 3:
        return jnp.where(free, 1 / (hessian + diagonal), 0)
    eye = jnp.eye(free.shape[1], dtype=hessian.dtype)
    both_free = free[:, :, None] & free[:, None, :]
    blocks = hessian + jnp.where(free, diagonal, 0)[:, None] * eye
    factor = jnp.linalg.cholesky(jnp.where(both_free, blocks, eye))
    return both_free * cho_solve((factor, True), jnp.broadcast_to(eye, factor.shape))


def times_blocks(blocks: Array, vectors: Array) -> Array:
    return blocks * vectors if blocks.ndim < 3 else (blocks * vectors[:, None, :]).sum(-1)


def diagonal_of(blocks: Array) -> Array:
    return blocks if blocks.ndim < 3 else jnp.diagonal(blocks, axis1=1, axis2=2)
