"""The polish: Newton steps on a guess of the active set, which end exactly on limits and knots.

With the active set held, and every other entry on one linear piece of its penalty, the optimality
conditions are equations. A step solves them to rounding, by iterative refinement, and then mends
the guess. That is the primal-dual active-set method.

The proximal terms choose, among many optima, the one nearest to the interior point. That one keeps
clear of the limits, and its multipliers keep their signs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, ratio
from jaxcd._arrays.reductions import anywhere, long_max, long_sum
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point.active_set import Guess, short_of_steep_limits
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import Expansion, scale_of, sizes_at, slope_terms, units_of
from jaxcd._solve.kkt.system import Regularization, Vector, factor, join, residual, split
from jaxcd._solve.optimality.rounding import Sizes, row_rounding, slope_rounding
from jaxcd._trees import u32

# ρ is at least ε to this power times an entry's slopes over its room, so that rounding in the
# slopes cannot carry a flat entry far.
_NOISE_EXPONENT = 2 / 3
_MOST_SOLVES = 12  # beyond these a new factorization gains more
_SHRINKING = 0.8  # corrections that keep more than this share of their size are noise
# As shares of what rounding allows: where refinement stops, and what it takes for noise. Following
# noise would move tied entries for nothing, and pass the rounding of large rows on to small ones.
_SOLVED, _SLOPE_NOISE, _ROW_NOISE = 0.7, 0.6, 0.15
# Where the Hessian foretold a slope's change to this share, refinement uses the true slope. It then
# takes Newton steps of its own, each of which gains a digit or more.
_TRUSTED = 0.1


class Polished(NamedTuple):
    guess: Guess
    changes: Array  # the number of entries that were held or freed
    distance: Array  # the longest move, relative to the entry's scale
    row_error: Array  # that refinement left, in units of rounding
    slope_error: Array
    exact: Array  # whether the true conditions hold to rounding, and not only their linearization
    right_guess: Array  # whether any changes are only rounding


class _Measured(NamedTuple):
    point: Vector
    right_side: Vector
    allowed: Array  # the rounding of each slope
    row_error: Array
    slope_error: Array
    exact: Array


def polish_step(
    flat: FlatProblem,
    found: FoundKinks | None,
    guess: Guess,
    first: Sizes,
    regularization: Regularization,
) -> Polished:
    rows, barriers, (start, held, rising) = flat.rows, Barriers.of(flat, found), guess
    eps, piece, binding = epsilon(start.v), barriers.piece(start.v, rising), split(rows, held)[1]
    costs = Expansion.at(flat, found, start.v)
    slopes, curvature = costs.gradient + piece.slope, costs.curvature(rows)
    sizes = sizes_at(rows, start.v, slopes, first)

    # Factor, with the active set held.
    scale = scale_of(rows, start.v, sizes, first)
    room = jnp.minimum(start.v - piece.begin, piece.end - start.v)
    noise = eps**_NOISE_EXPONENT * slope_terms(rows, slopes, start.y)
    noise /= jnp.where(room > 0, jnp.minimum(room, scale), scale)
    proximal = regularization.primal / scale**2
    proximal += jnp.where(curvature > 0, jnp.minimum(noise, eps**0.5 * curvature), noise)
    diagonal = jnp.where(held, jnp.inf, proximal)
    solve = factor(rows, costs.hessian, diagonal, regularization.dual, sizes).solve

    def measured(point: Vector, ignoring_noise: Array) -> _Measured:
        # What has lost half its digits by cancellation is taken for 0. If that is wrong, the next
        # step brings it back.
        pairs = zip(point, start, strict=True)
        v, y = (jnp.where(jnp.abs(now) < eps**0.5 * jnp.abs(then), 0, now) for now, then in pairs)
        x, s = split(rows, v)
        s = jnp.where(binding, s, rows.of(x))
        point = Vector(join(x, s), jnp.where(binding, y, 0))

        change = costs.change(rows, point.v - start.v)
        surprise = Expansion.at(flat, found, point.v).gradient - costs.gradient - change
        trusted = jnp.abs(surprise) <= _TRUSTED * jnp.abs(change)
        modelled = slopes + change + jnp.where(trusted, surprise, 0)
        missed = residual(rows, modelled, point)
        allowed = slope_rounding(rows, split(rows, modelled)[0], point.y, sizes)
        allowed = join(allowed, jnp.ones_like(s)) + eps * curvature * jnp.abs(point.v)
        in_slopes = jnp.where(held, 0, ratio(jnp.abs(missed.v), allowed))
        in_rows = ratio(jnp.abs(missed.y), row_rounding(rows, x, s, sizes))
        right_side = Vector(
            jnp.where((in_slopes <= _SLOPE_NOISE) & (curvature == 0), 0, missed.v),
            jnp.where((in_rows <= _ROW_NOISE) & ignoring_noise, 0, missed.y),
        )
        exact = ~anywhere(~trusted & ~(jnp.abs(surprise) <= allowed))
        return _Measured(point, right_side, allowed, long_max(in_rows), long_max(in_slopes), exact)

    last = _refined(solve, measured, start, jnp.abs(start.v) + sizes.x * units_of(rows))

    # Hold what crossed an end of its piece, and free what pulls away from where it is held.
    clipped, y = jnp.clip(last.point.v, piece.begin, piece.end), last.point.y
    v = short_of_steep_limits(flat, found, costs, start.v, Vector(clipped, y), piece.slope)
    pull = residual(rows, Expansion.at(flat, found, v).gradient, Vector(v, y)).v
    upward = jnp.where(v < barriers.upper, pull - barriers.piece(v, True).slope, 0)
    downward = jnp.where(v > barriers.lower, barriers.piece(v, False).slope - pull, 0)
    freed = held & ((upward > 0) | (downward > 0))
    holds = jnp.where(held, ~freed, (v == piece.begin) | (v == piece.end))

    # Degenerate entries change sides by rounding alone. Rows that are each broken by no more than
    # their rounding may still move x far together, so those add up.
    (x, s), (freed_x, freed_s) = split(rows, clipped), split(rows, freed)
    overshoot = jnp.abs(split(rows, last.point.v)[1] - s)
    broken = long_sum(ratio(overshoot, row_rounding(rows, x, s, sizes))) > 1
    unbalanced = jnp.where(freed_x, split(rows, jnp.maximum(upward, downward))[0], 0)
    unbalanced += rows.slope_terms(jnp.where(freed_s, y, 0))
    return Polished(
        guess=Guess(
            Vector(v, jnp.where(freed_s, 0, y)), holds, jnp.where(held, upward > 0, rising)
        ),
        changes=long_sum((holds != held).astype(v.dtype)),
        distance=long_max(jnp.abs(v - start.v) / scale),
        row_error=last.row_error,
        slope_error=last.slope_error,
        exact=last.exact & (last.slope_error <= 1) & ~anywhere(v != clipped),
        right_guess=~broken & ~anywhere(unbalanced > split(rows, last.allowed)[0]),
    )


class _Refinement(NamedTuple):
    now: _Measured
    correction: Array  # the last one, relative to x
    converging: Array
    trips: Array


def _refined(
    solve: Callable[[Vector], Vector],
    measured: Callable[[Vector, Array], _Measured],
    start: Vector,
    scale: Array,
) -> _Measured:
    """Refine while the corrections shrink, and then while any equation is beyond its rounding.

    Along a chain, residuals at the level of rounding add up to an error that only the size of a
    correction shows. So noise in the rows is ignored only once the corrections have stopped.
    """

    def refine(old: _Refinement) -> _Refinement:
        # The first trip only measures the start, which spares compiling that a second time.
        before, first = old.now.point, old.trips == 0
        point = control.cond(first, lambda: before, lambda: before.plus(solve(old.now.right_side)))
        correction = jnp.where(first, jnp.inf, long_max(jnp.abs(point.v - before.v) / scale))
        shrinking = (correction < _SHRINKING * old.correction) & (correction > epsilon(scale))
        converging = first | (old.converging & shrinking)
        return _Refinement(measured(point, ~converging), correction, converging, old.trips + 1)

    def going(state: _Refinement) -> Array:
        unsolved = jnp.maximum(state.now.row_error, state.now.slope_error) > _SOLVED
        return (state.converging | unsolved) & (state.trips <= _MOST_SOLVES)

    zero, yes = jnp.zeros((), scale.dtype), jnp.asarray(True)
    unknown = _Measured(start, start, scale, zero, zero, yes)
    last = control.while_loop(going, refine, _Refinement(unknown, zero, yes, jnp.asarray(0, u32)))
    return last.now._replace(exact=last.now.exact & ~last.converging)
