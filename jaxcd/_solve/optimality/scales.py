"""The size against which an error in each block is small or large."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import epsilon, ratio
from jaxcd._model.flat import FlatProblem
from jaxcd._model.slack import and_its_slack, with_slack

# A cost is flat at x if moving by x itself changes its slope by less than this share.
_FLAT = 1e-3
_LEAST_PROBE = 4  # in units of ε: a shorter probe could round to no move at all
_NEIGHBOURS = 16  # the others' size counts for at most this many times a block's own
_SUM_ROUNDING = 64  # in units of ε: the error of a sum over blocks, with that of a gradient
# The goods are probed by steps that shrink to this share, lest their effects cancel.
_UNEVEN = 0.6


class Scales(NamedTuple):
    gradient: Array
    scale: Array
    probe: Array  # the tolerance, unless that is below rounding
    total: Array  # the scale of the total

    @property
    def shift(self) -> Array:
        """How far each entry may be from where it should be."""
        return self.probe * self.scale


def scales_at(flat: FlatProblem, x: Array, tol: ArrayLike, first_scale: ArrayLike = 0) -> Scales:
    """A block's scale is its own size, and some of the typical size of the blocks.

    Its own size alone would ask a block near 0 for digits that nothing can give. But a huge
    neighbour must not hide its error, so the typical size counts only up to a multiple of its
    own, or as far as rounding really reaches the block:

    - The total is known to ε of its scale. That moves the price by this error over the sum of
      c_i² / h_i, for curvatures h_i, and so moves a curved block by its share of the sum. A free
      block with no curvature pins the price, and takes the whole error itself.
    - A flat block may be handed the whole error, but is judged within its own limits.

    `first_scale` is the scale at the start, which keeps scales from vanishing where x* = 0.
    """
    constraint = flat.total
    lower, upper = flat.limits.box
    size = jnp.abs(x)
    c = jnp.abs(constraint.coefficients)
    probe = jnp.maximum(tol, _LEAST_PROBE * epsilon(x))
    direction = unevenly(jnp.ones_like(x))
    gradient, change = flat.gradient_change(x, direction)
    curvature = jnp.nan_to_num(jnp.abs(change) / direction, nan=jnp.inf, posinf=jnp.inf)
    # A block far out on a flat cost says nothing about the size of the others.
    curved = (curvature * size > _FLAT * jnp.abs(gradient)) | (first_scale == 0)
    typical = constraint.typical(jnp.where(curved, size, jnp.minimum(size, first_scale)))

    total_scale = constraint.scale(x)
    free = (lower < x) & (x < upper)
    share = ratio(ratio(c, curvature), jnp.where(free, ratio(c * c, curvature), 0).sum(0))
    reach = jnp.where((curvature > 0) & (c > 0), jnp.fmin(total_scale * share, typical), typical)
    rounding = _SUM_ROUNDING * epsilon(x) / probe
    noise = jnp.minimum(rounding * reach, upper - lower)
    scale = size + jnp.minimum(typical, _NEIGHBOURS * size + noise)
    least = tol * first_scale
    scale = jnp.where(flat.scale(x) <= least, least, scale)
    # The total is judged by the blocks that could still move, not by a huge one at its limit.
    moving = jnp.where(free | ~free.any(0), c * scale, 0).sum(0)
    return Scales(
        gradient,
        scale,
        probe,
        jnp.minimum(total_scale + (c * least).sum(0), moving + rounding * total_scale),
    )


def unevenly(step: Array) -> Array:
    return (
        step if step.ndim == 1 else step * jnp.linspace(1, _UNEVEN, step.shape[1], dtype=step.dtype)
    )


def allowed_shift(flat: FlatProblem, x: Array, tol: ArrayLike) -> Array:
    """Return how far each entry of an optimum within a total or a range may be from its place."""
    return scales_at(with_slack(flat), and_its_slack(flat, x), tol).shift[: len(x)]
