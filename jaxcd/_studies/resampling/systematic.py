"""Resampling a population so that it follows the runs that carry the mean gap.

Each run has an importance weight u, at first 1/M, and Σ u φ(x) estimates E φ(x^k) for any φ. Now
give each run any chance p > 0, let it have M p children on average, and give each child the weight
u / (M p). The expected sum is unchanged, whatever the p and whenever this is done. So every
estimate stays unbiased, and the choice of p only sets its variance.

With p ∝ u G, where G is a run's gap, all children carry equal shares of the mean gap. Its
relative variance then grows by a fixed amount for each decade of decay, where that of
independent runs grows by a fixed factor. In this form the estimate is the normalizing constant
of a Feynman-Kac particle system.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._arrays.floats import ratio
from jaxcd._arrays.indexing import take
from jaxcd._trees import u32


class Offspring(NamedTuple):
    parents: Array  # of each place. A run that has any children is the parent of its own place.
    weights: Array


def squared_cv(chances: Array, size: ArrayLike) -> Array:
    """Return the squared coefficient of variation, M / ESS - 1 for the effective sample size ESS.

    It is 0 for equal chances.
    """
    return size * (chances * chances).sum() - 1


def resample(weights: Array, chances: Array, uniform: Array, size: ArrayLike) -> Offspring:
    """Resample systematically: at M evenly spaced points, shifted by one uniform number.

    M is `size`. Any places beyond it have no chance, and get no weight. A run's first child stays
    in its place, and the others take the places of the runs that have none.
    """
    places = jnp.arange(len(weights), dtype=u32)
    count = jnp.asarray(size, chances.dtype)
    ends = jnp.cumsum(chances)
    points_before = jnp.minimum(ends / ends[-1] * count + uniform, count).astype(jnp.int32)
    # A sum that is taken in parallel may fall a little where it should stay level.
    children = jnp.diff(lax.cummax(points_before), prepend=0)
    further_before = jnp.cumsum(jnp.maximum(children - 1, 0))
    vacant = (children == 0) & (places < size)
    # The k-th vacant place goes to the run that has the k-th of the further children.
    donors = jnp.searchsorted(further_before, jnp.cumsum(vacant)).astype(u32)
    parents = jnp.where(vacant, donors, places)
    shared_out = take(ratio(weights, count * chances), parents)
    return Offspring(parents, jnp.where(places < size, shared_out, 0))
