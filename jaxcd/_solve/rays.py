"""Looking for a ray along which f falls without end."""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import epsilon, huge, usable_scale
from jaxcd._model.flat import FlatProblem


def falls_without_end(flat: FlatProblem, start: Array, x: Array) -> Array:
    """Whether f still falls very far out on the ray from the start through x.

    A search that fails on an unbounded problem has usually gone some way along such a ray. Its
    direction is first made to keep the total and to meet no limit. A convex f that falls at the
    end of a stretch falls all along it, so no minimizer is nearer than that.
    """
    constraint, (lower, upper) = flat.constraint, flat.limits.box
    direction = (x - start) / usable_scale(jnp.abs(x - start).max())
    free = jnp.where(direction < 0, jnp.isinf(lower), jnp.isinf(upper))
    direction = jnp.where(free, direction, 0)
    # Scaling the larger of the gains and the losses keeps each entry's sign.
    amounts = constraint.coefficients * direction
    gained, lost = jnp.maximum(amounts, 0).sum(0), jnp.maximum(-amounts, 0).sum(0)
    larger = usable_scale(jnp.where(amounts > 0, gained, lost))
    direction *= jnp.where(amounts == 0, 1, jnp.minimum(gained, lost) / larger)

    distance = jnp.minimum(usable_scale(jnp.abs(x).max()) / epsilon(x), huge(x))
    far = start + distance * direction
    slopes = flat.slopes_beside(far, flat.gradient(far))[0] * direction
    return slopes.sum() < -(epsilon(x) ** 0.5) * jnp.abs(slopes).sum()
