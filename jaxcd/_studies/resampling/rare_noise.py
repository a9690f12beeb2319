"""Looking for noise that is too rare for the runs at a record to show.

A method that does not rest at the optimum keeps its mean gap at some level. If it is disturbed
rarely, then at most records no run has just been disturbed, and all islands agree on a mean far
below that level. But over the whole study many disturbances occur.

So an island has some further runs, its *probes*, which start at the optimum and are never
resampled. Whatever gap they have is the method's own noise. It is averaged over the ends of all
stages, and counts where one probe carries most of it. Noise that many runs share does not count,
since the records show it well, and it may well die down.
"""

import jax.numpy as jnp
from jax import Array

# A method that draws nothing but pairs can be disturbed rarely only by a rare pair. So it gets a
# share of the probes, and no fewer than it takes to tell common noise from rare.
_SHARE_WITHOUT_DRAWS = 8
_FEWEST_PROBES = 16


def count_probes(size: int, has_own_draws: bool) -> int:
    """Return the probes for an island of this size. As many as its runs see as much as they do."""
    return size if has_own_draws else max(size // _SHARE_WITHOUT_DRAWS, min(size, _FEWEST_PROBES))


def rare_part(gaps: Array, is_probe: Array) -> Array:
    """Return the probes' mean gap if one of them carries more than half of it, and else 0."""
    gaps = jnp.where(is_probe & jnp.isfinite(gaps), jnp.abs(gaps), 0)
    return jnp.where(2 * gaps.max() > gaps.sum(), gaps.sum() / is_probe.sum(dtype=gaps.dtype), 0)
