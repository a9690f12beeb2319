"""Guesses of the active set: the entries of v that are held on a limit or a knot."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, float_midpoint, huge
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import Expansion
from jaxcd._solve.kkt.system import Vector, join
from jaxcd._solve.optimality.rounding import ROUNDING


class Guess(NamedTuple):
    point: Vector
    held: Array
    rising: Array  # whether an entry that was freed from a knot takes the piece above it


def guess_at_start(flat: FlatProblem, found: FoundKinks | None, x: Array) -> Guess:
    """Guess that a warm start's own limits, knots and bounds are the active ones."""
    rows = flat.rows
    s = flat.rows.levels(x)
    near = default_tolerance(x) * rows.sizes.times(jnp.abs(x).ravel())
    s = jnp.where(
        s - rows.lower <= near, rows.lower, jnp.where(rows.upper - s <= near, rows.upper, s)
    )
    v = join(x, s)
    piece = Barriers.of(flat, found).piece(v, True)
    held = (v == piece.begin) | (v == piece.end)
    return Guess(Vector(v, jnp.zeros_like(s)), held, jnp.ones_like(held))


def guess_of_equalities(flat: FlatProblem, point: Vector) -> Guess:
    """Guess that no limit and no inequality is active."""
    lower, upper = flat.limits.box
    held = join(lower == upper, equal := flat.rows.lower == flat.rows.upper)
    return Guess(Vector(point.v, jnp.where(equal, point.y, 0)), held, jnp.ones_like(held))


def guess_from_interior(
    flat: FlatProblem, found: FoundKinks | None, point: Vector, active: Array
) -> Guess:
    """Put the entries that seem `active` on the nearest limit or knot."""
    barriers = Barriers.of(flat, found)
    piece = barriers.piece(point.v, True)
    nearest = jnp.where(point.v - piece.begin <= piece.end - point.v, piece.begin, piece.end)
    held = (active & jnp.isfinite(nearest)) | (barriers.lower == barriers.upper)
    target = Vector(jnp.where(held, nearest, point.v), point.y)
    costs = Expansion.at(flat, found, point.v)
    v = short_of_steep_limits(flat, found, costs, point.v, target, piece.slope)
    return Guess(Vector(v, point.y), held & (v == target.v), jnp.ones_like(held))


def short_of_steep_limits(
    flat: FlatProblem,
    found: FoundKinks | None,
    costs: Expansion,
    start: Array,
    target: Vector,
    penalty_slope: Array,
    roughly: bool = False,
) -> Array:
    """Return the target, but stop entries short of limits at which their costs are steep.

    Near 0, x log x has a slope that no Hessian foretells, and an optimum that may be a hundred
    decades below the present x. So such an entry goes to where its slope meets the prices, which
    is found by bisection among the floats. `roughly` is for prices that are still far off: it stops
    any entry whose slope has outrun the Hessian, and only to a tenth of that slope's change.
    """
    rows = flat.rows
    barriers = Barriers.of(flat, None)
    move = target.v - start
    wanted = join(rows.slopes_at(target.y), -target.y) - penalty_slope

    def is_beyond(gradient: Array) -> Array:
        return jnp.sign(move) * (gradient - wanted) > 0

    def is_open(bracket: tuple[Array, Array]) -> Array:
        middle = float_midpoint(*bracket)
        return anywhere((jnp.minimum(*bracket) < middle) & (middle < jnp.maximum(*bracket)))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = float_midpoint(*bracket)
        gradient = Expansion.at(flat, found, middle).gradient
        beyond = is_beyond(gradient)
        near = jnp.abs(gradient - wanted) < accuracy
        return (
            jnp.where(beyond & ~near, bracket[0], middle),
            jnp.where(beyond | near, middle, bracket[1]),
        )

    there = Expansion.at(flat, found, target.v).gradient
    foretold = jnp.maximum(jnp.abs(costs.change(rows, move)), costs.curvature(rows) * jnp.abs(move))
    noise = ROUNDING * epsilon(move) * jnp.minimum(jnp.abs(there), huge(move))
    steep = jnp.abs(there - costs.gradient) > tuning.STEEP * foretold + noise
    on_limit = (target.v == barriers.lower) | (target.v == barriers.upper)
    steep &= is_beyond(there) & (roughly | on_limit)
    accuracy = roughly * tuning.TRUSTED * foretold
    return control.while_loop(is_open, halve, (jnp.where(steep, start, target.v), target.v))[0]
