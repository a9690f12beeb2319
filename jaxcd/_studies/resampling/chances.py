"""Choosing the runs to copy, so that a slow mode survives until it carries the mean.

Copies in proportion to the gap are best for the mean a few stages later. But a mode that is slow
and starts small is invisible in the gap, so the runs that hold it die out by chance. It shows in
its own blocks, whose share of the mean gap keeps growing. So each block also nominates the
runs that carry its term, with the emphasis log(1 + its share's growth since the first stage).

A run's chance is its share of the gap or half its share of the nominations, whichever is more.
While all blocks fall alike the first is nearly always more, so that the second adds no variance.
Any chances leave the estimate unbiased: see `systematic.py`.
"""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import tiny
from jaxcd._compat.settings import with_highest_precision

# With more, problems that have no hidden mode lose accuracy. With less, those that have one do.
_NOMINATED = 1 / 2
# A block that starts at its optimum has an infinite growth, and must not take all the emphasis.
_MOST_GROWTH = 1e8


@with_highest_precision
def chances_of_copies(
    shares: Array, weights: Array, terms: Array, first_shares: Array
) -> tuple[Array, Array]:
    """Return each run's chance, and the blocks' first shares, which are all 0 at the first call.

    `shares` are those of the runs in the mean gap. `terms` has a row a run and a column a block.
    """
    means = weights @ terms
    block_shares = means / (means.sum() + tiny(means))
    first_shares = jnp.where(first_shares.sum() > 0, first_shares, block_shares)
    growth = block_shares / (first_shares + block_shares / _MOST_GROWTH + tiny(means))
    emphasis = jnp.log1p(growth)
    emphasis /= emphasis.sum() + tiny(means)
    nominations = weights * (terms @ (emphasis / (means + tiny(means))))
    # Near underflow a nomination can be infinite, and the gap alone then decides.
    chances = jnp.maximum(shares, _NOMINATED * jnp.where(nominations <= 1, nominations, 0))
    return chances / chances.sum(), first_shares
