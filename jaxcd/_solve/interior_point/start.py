"""Mehrotra's starting point, in the equilibrated units of the rows.

Take the least move that meets the rows, and push it inside the limits by as much as it is outside
them. Fit the prices to the gradient there by least squares, and let the multipliers take up the
rest. A start near a limit, or with small multipliers, would make a hundred short steps.
"""

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, usable_scale
from jaxcd._arrays.reductions import anywhere, geometric_mean
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.barriers import Barriers, Pairs
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import Expansion, Iterate, units_of
from jaxcd._solve.kkt.system import Vector, factor, join, residual, split
from jaxcd._solve.optimality.rounding import Sizes


def mehrotra_start(flat: FlatProblem, found: FoundKinks | None, x0: Array) -> tuple[Iterate, Sizes]:
    """Return the first iterate, from an x0 within the limits.

    Also returns the sizes at the start, which are positive.
    """
    rows = flat.rows
    barriers = Barriers.of(flat, found)
    eps = epsilon(x0)
    lower = barriers.lower
    upper = barriers.upper
    units = units_of(rows)
    near = join(x0, rows.levels(x0))
    no_price = jnp.zeros_like(rows.lower)
    weights = jnp.where(lower < upper, 1 / units**2, jnp.inf)
    roundings = eps ** (tuning.START_REGULARIZATION - 1)
    solve = factor(rows, jnp.zeros_like(x0), weights, roundings).solve

    v = near + solve(residual(rows, jnp.zeros_like(near), Vector(near, no_price))).v
    outside = jnp.max(jnp.maximum(jnp.maximum(lower - v, v - upper), 0) / units)
    size = jnp.sum(jnp.abs(split(rows, v)[0]) / rows.units) / x0.size
    margin = jnp.maximum(tuning.BEYOND_VIOLATION * outside, size)
    by_limits = tuning.LIMIT_SHARE * geometric_mean((jnp.stack([lower, upper]) - near) / units)
    margin = jnp.where(
        margin > 0, jnp.clip(by_limits, margin, tuning.MOST_FROM_LIMITS * margin), by_limits
    )
    margin = usable_scale(margin)
    v, inset = _pushed_inside(barriers, v, margin * units)
    kept = join(_share_short_of_steep_costs(flat, x0, split(rows, v)[0]), jnp.ones_like(no_price))
    v = jnp.where(kept < 1, near + kept * (v - near), v)

    slopes = Expansion.at(flat, found, v).gradient + barriers.piece(v, True).slope
    fitted = solve(Vector(-slopes, no_price))
    reduced = -fitted.v / units**2  # the part of the slopes that no prices explain
    least = tuning.SLOPE_SHARE * jnp.sum(jnp.abs(slopes) * units) / len(v)
    multiplier = usable_scale(jnp.maximum(jnp.max(jnp.abs(reduced) * units), least))
    limits, *kinks = barriers.centered(v, kept * inset, margin * multiplier)
    pressing = jnp.maximum(jnp.stack([reduced, -reduced]), 0)
    # A slack below the margin, as in a narrow box, gets no larger a multiplier than the others.
    z = jnp.minimum(limits.multiplier, multiplier / units)
    z += pressing * jnp.minimum(margin * units / limits.slack, 1) * barriers.terms[0].used
    pairs = (Pairs(limits.slack, z), *kinks)
    count = barriers.num_pairs
    barrier = jnp.where(count > 0, barriers.mean_product(pairs), margin * multiplier)
    slope = geometric_mean(slopes * units)
    sizes = Sizes(margin, jnp.where(slope > 0, slope, multiplier))
    return Iterate(Vector(v, fitted.y), pairs, barrier), sizes


def centered_at(barriers: Barriers, point: Vector, margins: Array, barrier: Array) -> Iterate:
    """Push a point inside its limits by these margins, and put all products at the barrier."""
    v, inset = _pushed_inside(barriers, point.v, margins)
    return Iterate(Vector(v, point.y), barriers.centered(v, inset, barrier), barrier)


def _pushed_inside(barriers: Barriers, v: Array, margins: Array) -> tuple[Array, Array]:
    """Return v at these margins from its limits, and the margins for which there was room."""
    inset = jnp.minimum(margins, (barriers.upper - barriers.lower) / 2)
    return jnp.clip(v, barriers.lower + inset, barriers.upper - inset), inset


def _share_short_of_steep_costs(flat: FlatProblem, x0: Array, x: Array) -> Array:
    """Return how much of its way from x0 to x each entry may go."""
    first = flat.gradient(flat.inside(x0))
    power = jnp.where(jnp.abs(first) > flat.resolution, *tuning.STEEP_POWERS)

    def retreat(search: tuple[Array, Array]) -> tuple[Array, Array]:
        move = search[0] * (x - x0)
        gradient, change = flat.gradient_change(flat.inside(x0 + move), move)
        gentle = jnp.abs(change) <= power * (jnp.abs(gradient - first) + jnp.abs(first))
        steep = ~(gentle & jnp.isfinite(gradient)) & jnp.isfinite(first) & (search[0] > epsilon(x))
        return jnp.where(steep, search[0] / tuning.RETREAT, search[0]), anywhere(steep)

    return control.while_loop(lambda s: s[1], retreat, (jnp.ones_like(x), jnp.asarray(True)))[0]
