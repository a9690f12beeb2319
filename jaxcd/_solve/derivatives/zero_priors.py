"""Derivatives of the optimum in a prior of 0, for the ready-made entropy.

At the slope s, the cost x log(x / p) responds with x = p u, where u = exp(s - 1), and is then
p u log u. At p = 0 the entry is held at 0 and its cost has no derivative in p. But these two
products do, and theirs are the derivatives from the right.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import huge
from jaxcd._model.family import Family, in_block_order
from jaxcd._model.flat import FlatProblem


def has_priors(flat: FlatProblem) -> bool:
    return any(_prior_of(family) is not None for family in flat.families)


def moves_and_costs(flat: FlatProblem, slopes: Array) -> tuple[Array, Array]:
    """Return p u and p u log u where p = 0, at the slopes that the prices ask. Both are all 0."""

    def priors(family: Family) -> Array:
        ones = jnp.ones((family.count, *flat.shape[1:]), flat.dtype)
        if (prior := _prior_of(family)) is None:
            return ones
        return ones * prior.reshape(prior.shape + (1,) * (ones.ndim - prior.ndim))

    prior = in_block_order(flat.families, jnp.concatenate(list(map(priors, flat.families))))
    logarithm = jnp.minimum(slopes - 1, math.log(huge(slopes)))
    moves = jnp.where(prior == 0, prior * jnp.exp(logarithm), 0)
    return moves, moves * logarithm


def _prior_of(family: Family) -> Array | None:
    known = family.function.code.ready_made
    return known.prior_of(family.params) if known and known.prior_of else None
