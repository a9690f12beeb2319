"""The polish: Newton steps on a guess of the active set, which end exactly on limits and knots.

With the active set held, and every other entry on one linear piece of its penalty, the optimality
conditions are equations. A step solves them to rounding, by Krylov refinement, and then mends
the guess. That is the primal-dual active-set method. Where all costs are curved it is also Newton's
method on the prices, which `prices.py` makes converge from afar.

The proximal terms choose, among many optima, the one nearest to the interior point. That one keeps
clear of the limits, and its multipliers keep their signs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, ratio
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.active_set import Guess, short_of_steep_limits
from jaxcd._solve.interior_point.barriers import Barriers, Piece
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import (
    Expansion,
    scale_of,
    sizes_at,
    slope_terms,
    units_of,
    weights_at,
)
from jaxcd._solve.interior_point.prices import ascended, has_few_prices
from jaxcd._solve.kkt.refinement import refined
from jaxcd._solve.kkt.system import Regularization, Vector, factor, join, residual, split
from jaxcd._solve.optimality.noise import slope_noise
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes, row_rounding, slope_rounding


class Polished(NamedTuple):
    guess: Guess
    changes: Array  # the number of entries that were held or freed
    distance: Array  # the longest move, relative to the entry's scale
    row_error: Array  # that refinement left, in roundings
    slope_error: Array
    looseness: Array  # for each row, the factor on δ that the next step should use
    exact: Array  # whether the true conditions hold to rounding, and not only their linearization
    right_guess: Array  # whether any changes are only rounding
    far: Array  # whether the step only raised the dual function, and was not refined


class _Equations(NamedTuple):
    """The optimality conditions of a guess, linearized at its point."""

    flat: FlatProblem
    found: FoundKinks | None
    guess: Guess
    piece: Piece
    costs: Expansion
    first: Sizes
    scale: Array

    @property
    def sizes(self) -> Sizes:
        return sizes_at(self.flat.rows, self.guess.point.v, self.slopes, self.first)

    @property
    def slopes(self) -> Array:
        return self.costs.gradient + self.piece.slope

    def surprise_at(self, v: Array) -> tuple[Array, Array]:
        """Return the change in the slopes that the Hessian foretells, and the rest of it."""
        change = self.costs.change(self.flat.rows, v - self.guess.point.v)
        gradient = Expansion.at(self.flat, self.found, v).gradient
        return change, gradient - self.costs.gradient - change

    def changes_to(self, guess: Guess) -> tuple[Array, Array]:
        """Return the number of entries held or freed, and the longest move."""
        changes = jnp.sum((guess.held != self.guess.held).astype(self.scale.dtype))
        return changes, jnp.max(jnp.abs(guess.point.v - self.guess.point.v) / self.scale)


def polish_step(
    flat: FlatProblem,
    found: FoundKinks | None,
    guess: Guess,
    first: Sizes,
    regularization: Regularization,
    looseness: Array,
) -> Polished:
    rows = flat.rows
    barriers = Barriers.of(flat, found)
    start, held, rising = guess
    eps = epsilon(start.v)
    piece = barriers.piece(start.v, rising)
    costs = Expansion.at(flat, found, start.v)
    slopes = costs.gradient + piece.slope
    curvature = costs.curvature(rows)
    sizes = sizes_at(rows, start.v, slopes, first)
    scale = scale_of(rows, start.v, sizes, first)
    equations = _Equations(flat, found, guess, piece, costs, first, scale)

    # Factor, with the active set held.
    room = jnp.minimum(start.v - piece.begin, piece.end - start.v)
    terms = slope_terms(rows, slopes, start.y)
    reach = jnp.where(room > 0, jnp.minimum(room, scale), scale)
    least = eps**tuning.LEAST_PROXIMAL * terms / reach
    proximal = regularization.primal / scale**2
    proximal += jnp.where(curvature > 0, jnp.minimum(least, eps**0.5 * curvature), least)
    diagonal = jnp.where(held, jnp.inf, proximal)
    solve, _ = factor(rows, costs.hessian, diagonal, regularization.dual, sizes, 0, looseness)

    def to_rounding() -> Polished:
        return _mended(equations, _solved(equations, solve))

    if not has_few_prices(flat):
        return to_rounding()

    # Refinement would be wasted while the guess or the costs' model is still far off.
    new, rose = ascended(flat, barriers, costs, guess, solve(residual(rows, slopes, start)).y)
    v = short_of_steep_limits(flat, found, costs, start.v, new.point, piece.slope, roughly=True)
    new = Guess(Vector(v, new.point.y), new.held & (v == new.point.v), rising)
    changes, distance = equations.changes_to(new)
    # From within this, refinement gets to rounding in two more solves.
    surprised = jnp.abs(equations.surprise_at(v)[1]) > default_tolerance(v) ** 0.5 * terms
    far = rose & ((changes > 0) | anywhere(surprised))
    zero = jnp.zeros_like(changes)
    no = jnp.asarray(False)
    unrefined = Polished(new, changes, distance, zero, zero, jnp.ones_like(looseness), no, no, far)
    return control.cond(far, lambda: unrefined, to_rounding)


class _Measured(NamedTuple):
    point: Vector
    missed: Vector
    allowed: Array  # the rounding of each slope
    row_error: Array
    slope_error: Array
    exact: Array
    correction: Array  # the last one, relative to x
    converging: Array  # whether the corrections still shrink

    @property
    def beyond_rounding(self) -> Array:
        return jnp.maximum(self.row_error, self.slope_error) > tuning.SOLVED

    @property
    def unsolved(self) -> Array:
        return self.converging | self.beyond_rounding


def _solved(equations: _Equations, solve: Callable[[Vector], Vector]) -> _Measured:
    """Refine while the corrections shrink, and then while any equation is beyond its rounding.

    Along a chain, residuals at the level of rounding add up to an error that only the size of a
    correction shows. So noise in the rows is ignored only once the corrections have stopped.
    """
    flat, _, (start, held, _), _, costs, _, _ = equations
    rows = flat.rows
    eps = epsilon(start.v)
    sizes = equations.sizes
    binding = split(rows, held)[1]
    curvature = costs.curvature(rows)
    noise = slope_noise(flat, flat.inside(split(rows, start.v)[0]))
    scale = jnp.abs(start.v) + sizes.x * units_of(rows)

    def measured(point: Vector, before: _Measured) -> _Measured:
        first = jnp.isnan(before.correction)
        correction = jnp.where(first, jnp.inf, jnp.max(jnp.abs(point.v - before.point.v) / scale))
        shrinking = first | (correction < tuning.SHRINKING * before.correction)
        converging = before.converging & shrinking & (correction > ROUNDING * eps)

        # What has lost half its digits by cancellation is taken for 0. If that is wrong, the next
        # step brings it back.
        pairs = zip(point, start, strict=True)
        v, y = (jnp.where(jnp.abs(now) < eps**0.5 * jnp.abs(then), 0, now) for now, then in pairs)
        x, s = split(rows, v)
        s = jnp.where(binding, s, rows.of(x))
        point = Vector(join(x, s), jnp.where(binding, y, 0))

        change, surprise = equations.surprise_at(point.v)
        trusted = jnp.abs(surprise) <= tuning.TRUSTED * jnp.abs(change)
        modelled = equations.slopes + change + jnp.where(trusted, surprise, 0)
        missed = residual(rows, modelled, point)
        allowed = slope_rounding(rows, split(rows, modelled)[0], point.y, sizes)
        allowed = join(allowed + noise, jnp.ones_like(s)) + eps * curvature * jnp.abs(point.v)
        in_slopes = jnp.where(held, 0, ratio(jnp.abs(missed.v), allowed))
        in_rows = ratio(jnp.abs(missed.y), row_rounding(rows, x, s, sizes))
        missed = Vector(
            jnp.where(held | ((in_slopes <= tuning.SLOPE_NOISE) & (curvature == 0)), 0, missed.v),
            jnp.where((in_rows <= tuning.ROW_NOISE) & ~converging, 0, missed.y),
        )
        exact = ~anywhere(~trusted & ~(jnp.abs(surprise) <= allowed)) & ~converging
        errors = jnp.max(in_rows), jnp.max(in_slopes)
        return _Measured(point, missed, allowed, *errors, exact, correction, converging)

    unknown = jnp.full_like(sizes.x, jnp.nan)
    yes = jnp.asarray(True)
    unmeasured = _Measured(start, start, scale, unknown, unknown, yes, unknown, yes)
    weights = weights_at(rows, start, equations.slopes, curvature, sizes)
    return refined(solve, measured, unmeasured, weights, tuning.POLISH_SOLVES)


def _mended(equations: _Equations, last: _Measured) -> Polished:
    """Hold what crossed an end of its piece, and free what pulls away from where it is held."""
    flat, found, (start, held, rising), piece, costs, _, _ = equations
    rows = flat.rows
    barriers = Barriers.of(flat, found)
    sizes = equations.sizes
    clipped = jnp.clip(last.point.v, piece.begin, piece.end)
    y = last.point.y
    v = short_of_steep_limits(flat, found, costs, start.v, Vector(clipped, y), piece.slope)
    pull = residual(rows, Expansion.at(flat, found, v).gradient, Vector(v, y)).v
    upward = jnp.where(v < barriers.upper, pull - barriers.piece(v, True).slope, 0)
    downward = jnp.where(v > barriers.lower, barriers.piece(v, False).slope - pull, 0)
    freed = held & ((upward > 0) | (downward > 0))
    holds = jnp.where(held, ~freed, (v == piece.begin) | (v == piece.end))

    # Degenerate entries change sides by rounding alone. Rows that are each broken by no more than
    # their rounding may still move x far together, so those add up.
    x, s = split(rows, clipped)
    freed_x, freed_s = split(rows, freed)
    overshoot = jnp.abs(split(rows, last.point.v)[1] - s)
    broken = jnp.sum(ratio(overshoot, row_rounding(rows, x, s, sizes))) > 1
    unbalanced = jnp.where(freed_x, split(rows, jnp.maximum(upward, downward))[0], 0)
    unbalanced += rows.slope_terms(jnp.where(freed_s, y, 0))
    guess = Guess(Vector(v, jnp.where(freed_s, 0, y)), holds, jnp.where(held, upward > 0, rising))
    changes, distance = equations.changes_to(guess)

    # Rows that depend on each other disagree by the rounding of the largest, and δ shares that out.
    # So where only a small row is unmet, δ grows with each row's rounding, as in least squares.
    eps = epsilon(v)
    rounding = row_rounding(rows, x, s, sizes) / rows.row_units
    missed = jnp.abs(last.missed.y) / rows.row_units
    hardest = rounding[ratio(missed, rounding).argmax()]
    only_rounding = (last.row_error > 1) & (hardest > 0) & (jnp.max(missed) < eps**0.5 * sizes.x)
    only_rounding &= changes == 0
    return Polished(
        guess,
        changes,
        distance,
        row_error=last.row_error,
        slope_error=last.slope_error,
        looseness=jnp.where(only_rounding, jnp.clip(rounding / hardest, 1, 1 / eps) ** 2, 1),
        exact=last.exact & (last.slope_error <= 1) & ~anywhere(v != clipped),
        right_guess=~broken & ~anywhere(unbalanced > split(rows, last.allowed)[0]),
        far=jnp.asarray(False),
    )
