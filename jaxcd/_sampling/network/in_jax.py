"""γ and ν of weighted pairs, as `connectivity.py` defines them, for a program without a host."""

import jax.numpy as jnp
from jax import Array

from jaxcd._compat import control
from jaxcd._compat.settings import with_highest_precision
from jaxcd._sampling.distributions import ByBlocks
from jaxcd._sampling.network.connectivity import MOST_LISTED_BLOCKS, gamma_of_star, shares_of


@with_highest_precision
def of_all_pairs(distribution: ByBlocks, lipschitz: Array) -> tuple[Array, Array]:
    """With A = √L W √L and u = (√L_i e_i - √L_j e_j) / √(L_i + L_j), a pair's ν is uᵀ A⁺ u."""
    blocks = len(lipschitz)
    shares = shares_of(distribution, blocks, jnp).astype(lipschitz.dtype)
    ideal = 1 / lipschitz / (1 / lipschitz).sum()
    least = jnp.maximum(_least_ratio(shares, ideal), gamma_of_star(shares, lipschitz, jnp))
    least /= blocks - 1
    if blocks > MOST_LISTED_BLOCKS:
        return least, 1 / least
    sums = lipschitz[:, None] + lipschitz
    chances = (shares[:, None] + shares) / (blocks - 1) * (1 - jnp.eye(blocks, dtype=sums.dtype))
    roots = jnp.sqrt(lipschitz)
    laplacian = jnp.diag((chances / sums).sum(1)) - chances / sums
    values, vectors = jnp.linalg.eigh(roots[:, None] * laplacian * roots)
    modes = roots[:, None] * vectors[:, 1:] / jnp.sqrt(values[1:])
    inverse = modes @ modes.T
    resistances = jnp.diagonal(inverse)[:, None] + jnp.diagonal(inverse) - 2 * inverse
    nu = jnp.where(chances > 0, resistances / sums, 0).max()
    # An eigenvalue is known only to the rounding of the largest. Below half the digits of that,
    # the bound serves better.
    is_known = values[1] > jnp.finfo(sums.dtype).eps ** 0.5 * values[-1]
    gamma = jnp.where(is_known, values[1], least)
    return gamma, jnp.where(is_known, jnp.minimum(nu, 1 / gamma), 1 / gamma)


def _least_ratio(shares: Array, ideal: Array) -> Array:
    """This is `least_ratio`, with a loop that JAX can trace."""

    def improved(ratios: tuple[Array, Array]) -> tuple[Array, Array]:
        pair = jnp.argsort(shares - ratios[1] * ideal)[:2]
        return ratios[1], shares[pair].sum() / ideal[pair].sum()

    first = jnp.full((), jnp.inf, shares.dtype), shares.sum() / ideal.sum()
    return control.while_loop(lambda ratios: ratios[1] < ratios[0], improved, first)[0]
