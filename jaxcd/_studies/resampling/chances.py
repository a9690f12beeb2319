"""Choosing the runs to copy, so that a slow mode survives until it carries the mean.

Copies in proportion to the gap are best for the mean a few stages later. But a mode that is slow
and starts small is invisible in the gap, so the runs that hold it die out by chance. It shows in
its own blocks, whose share of the mean gap keeps growing. So each block also nominates the
runs that carry its term, with the emphasis log(1 + its share's growth since the first stage).
The shares are those of one stage earlier, so that a single pass over the runs is enough.

A run's chance is its share of the gap or half its share of the nominations, whichever is more.
While all blocks fall alike the first is nearly always more, so that the second adds no variance.
Any chances leave the estimate unbiased: see `systematic.py`.
"""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import tiny

# With more, problems that have no hidden mode lose accuracy. With less, those that have one do.
_NOMINATED = 1 / 2
# A block that starts at its optimum has an infinite growth, and must not take all the emphasis.
_MOST_GROWTH = 1e8


def chances_of_copies(shares: Array, nominations: Array) -> Array:
    """Return each run's chance, from its parts of the mean gap and of the nominations."""
    nominations = _as_shares(nominations)
    # Near underflow a nomination can be infinite, and the gap alone then decides.
    nominations = jnp.where(nominations <= 1, nominations, 0)
    return _as_shares(jnp.maximum(shares, _NOMINATED * nominations))


def emphasis_of_blocks(block_gaps: Array, first_shares: Array) -> tuple[Array, Array]:
    """Return the emphasis for each unit of a block's term, and the blocks' first shares.

    Those are all 0 at the first call.
    """
    shares = _as_shares(jnp.abs(block_gaps))
    least = tiny(block_gaps) ** 0.5
    first_shares = jnp.where(first_shares.sum() > 0, first_shares, shares)
    growth = shares / (first_shares + shares / _MOST_GROWTH + least)
    return jnp.log1p(growth) / (shares + least), first_shares


def _as_shares(amounts: Array) -> Array:
    return amounts / (amounts.sum() + tiny(amounts))
