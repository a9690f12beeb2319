"""Probing costs for the usual ways of not being convex. It finds mistakes, and proves nothing."""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, usable_scale
from jaxcd._arrays.reductions import anywhere, block_sum, per_block
from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.optimality.noise import cost_noise, slope_noise


@jitted
def is_visibly_nonconvex(flat: FlatProblem, x: Array) -> Array:
    """Look for negative curvature at x, and for a tangent at x that passes above the cost."""
    scale = usable_scale(flat.scale(x))
    values = flat.costs(x)
    gradient = flat.gradient(x)
    in_slopes = slope_noise(flat, x)
    size = jnp.abs(values) + block_sum(jnp.abs(gradient) * scale)
    clearances = []
    for limit, side in zip(flat.limits.box, (-1, 1), strict=True):
        far = jnp.where(jnp.isfinite(limit), limit, x + side * scale)
        there = flat.costs(far)
        # The tangent is taken as low as the noise in its slope allows.
        clearances.append(there - values - block_sum((gradient - side * in_slopes) * (far - x)))
        size += jnp.where(jnp.isfinite(there), jnp.abs(there), 0)
    # A false alarm would refuse a good answer, so only the first half of the digits count.
    noise = epsilon(x) ** 0.5 * size + 2 * cost_noise(flat, x)
    if flat.separable:
        # The curvature is a secant's, because the slopes' noise is known and a Hessian's is not.
        probe = epsilon(x) ** 0.5
        left, right = (flat.gradient(flat.limits.clip(x + s * probe * scale)) for s in (-1, 1))
        bend = ((right - left) / 2 + in_slopes) / probe * scale
        bends_down = block_sum(bend < -per_block(noise, x)) > 0
    else:
        scaled = flat.hessian(x) * scale[:, :, None] * scale[:, None, :]
        noise += epsilon(x) ** 0.5 * jnp.abs(scaled).max((1, 2))
        shifted = scaled + jnp.where(noise > 0, noise, 1)[:, None, None] * jnp.eye(
            x.shape[1], dtype=x.dtype
        )
        finite = jnp.isfinite(shifted).all((1, 2))
        bends_down = finite & jnp.isnan(jnp.linalg.cholesky(shifted)).any((1, 2))
    return anywhere(bends_down | (jnp.fmin(*clearances) < -noise))
