"""A range on the sum as a fixed total: one more block, of no cost, holds the sum itself.

Σ c_i x_i - s = 0, with s between the bounds, has the same optimum and the same price.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._model.constraints.sums import SumRange, Total
from jaxcd._model.family import capture_cost, family_of, ready_made
from jaxcd._model.flat import FlatProblem
from jaxcd._model.limits import Limits


@ready_made
def _nothing(x: Array) -> Array:
    return jnp.zeros((), x.dtype)


def with_slack(flat: FlatProblem) -> FlatProblem:
    """Return a problem with a range as one with a slack block, and any other as it is."""
    if not isinstance(bounds := flat.constraint, SumRange):
        return flat
    count = flat.num_blocks
    shape = flat.layout.shape
    cost = capture_cost(_nothing, jax.ShapeDtypeStruct(shape, flat.dtype))
    padded = jax.tree.map(_appended, (flat.kinks, flat.lipschitz, flat.convexity))
    return dataclasses.replace(
        flat,
        families=(*flat.families, family_of(None, cost, (range(count, count + 1),))),
        constraint=Total(jnp.zeros(shape, flat.dtype), _appended(bounds.weights, -1), count + 1),
        limits=Limits.between(*map(_appended, flat.limits.box, bounds.bounds)),
        **dict(zip(("kinks", "lipschitz", "convexity"), padded, strict=True)),
    )


def and_its_slack(flat: FlatProblem, x: Array) -> Array:
    """Return x as a point of `with_slack(flat)`."""
    return _appended(x, flat.constraint.levels(x)) if isinstance(flat.constraint, SumRange) else x


def _appended(rows: Array, last: ArrayLike = 0) -> Array:
    row = jnp.broadcast_to(jnp.asarray(last, rows.dtype), (1, *rows.shape[1:]))
    return jnp.concatenate([rows, row])
