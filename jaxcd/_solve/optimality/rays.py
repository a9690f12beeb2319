"""Proving that f is unbounded: a ray within the constraints along which it falls without end."""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, huge, usable_scale
from jaxcd._arrays.reductions import anywhere
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.optimality.noise import cost_noise


def is_ray(flat: FlatProblem, x: Array, move: Array) -> Array:
    """Return whether no row or limit stops x along a move, and f still falls 1/ε times further out.

    A convex f that falls at the end of a stretch falls all along it, so no minimizer is nearer than
    that. The parts of the move that are negligible, or lead to a limit, are left out.
    """
    direction, unhindered = _direction_of(flat, move)
    units = flat.rows.units
    distance = usable_scale(jnp.max(jnp.abs(x / units))) / epsilon(x)
    far = x + jnp.minimum(distance, huge(x) / jnp.max(units)) * direction
    slopes = flat.slopes_beside(far, flat.gradient(far))[0]
    slopes = jnp.where(direction == 0, 0, slopes * direction)
    return unhindered & (jnp.sum(slopes + epsilon(x) ** 0.5 * jnp.abs(slopes)) < 0)


def falls_along(flat: FlatProblem, x: Array, price: Array, move: Array) -> Array:
    """Return whether no row or limit stops x along a move, and f is lower as far again as x is out.

    Over such a distance values keep their digits where slopes have lost them. A fall does not count
    if it comes from the move's error in the rows, at their prices.
    """
    direction, unhindered = _direction_of(flat, move)
    move = jnp.max(jnp.abs(x / flat.rows.units)) * direction
    paid = flat.rows.slopes_at(price) * move
    change = jnp.sum(flat.values(x + move) - flat.values(x)) - jnp.minimum(jnp.sum(paid), 0)
    noise = jnp.sum(cost_noise(flat, x + move) + cost_noise(flat, x))
    return unhindered & (change < -noise - default_tolerance(x) * jnp.sum(jnp.abs(paid)))


def _direction_of(flat: FlatProblem, move: Array) -> tuple[Array, Array]:
    """Return the move with a length of 1, and whether the rows allow it without end."""
    rows = flat.rows
    half_digits = epsilon(move) ** 0.5
    direction = move / usable_scale(jnp.max(jnp.abs(move / rows.units)))
    direction = _unlimited(
        flat, jnp.where(jnp.abs(direction) > half_digits * rows.units, direction, 0)
    )
    change = rows.of(direction)
    kept = jnp.abs(change) <= half_digits * rows.sizes.times(jnp.abs(direction).ravel())
    kept |= jnp.isinf(jnp.where(change < 0, rows.lower, rows.upper))
    return direction, ~anywhere(~kept)


def keeping_total(flat: FlatProblem, move: Array) -> Array:
    """Return a move near this one that meets no limit and keeps a fixed total.

    A method that fails on an unbounded problem has usually gone only some way along a ray. Scaling
    the larger of the gains and the losses keeps each entry's sign.
    """
    amounts = flat.total.coefficients * (move := _unlimited(flat, move))
    gained = jnp.maximum(amounts, 0).sum(0)
    lost = jnp.maximum(-amounts, 0).sum(0)
    larger = usable_scale(jnp.where(amounts > 0, gained, lost))
    return move * jnp.where(amounts == 0, 1, jnp.minimum(gained, lost) / larger)


def _unlimited(flat: FlatProblem, move: Array) -> Array:
    lower, upper = flat.limits.box
    return jnp.where(jnp.isinf(jnp.where(move < 0, lower, upper)), move, 0)
