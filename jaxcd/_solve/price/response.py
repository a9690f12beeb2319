"""Each entry's response to a price: the x at which its gradient is c_i λ.

A gradient rises with x, so the sign of its error tells on which side the root lies, and every
evaluation narrows a bracket. The next point is Newton's if that falls inside the bracket and the
moves are shrinking. Otherwise it is the middle of the bracket, or the block's limit while one
side is still open. A bracket that closes with no root inside has found a kink in the cost.
With a penalty, Newton's point minimizes the model and the penalty together, so it lands on knots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, float_midpoint, huge, ratio, tiny, usable_scale
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import u32

OPEN_ENDED_TRIES = 8  # Newton steps that need not shrink, while nothing bounds the far side
TRUST = 1000  # how far a model is believed, in units of a typical x
_PLAIN_HALVINGS = 16  # after these, halve the number of floats in a bracket, not its length
_PLAIN_WIDTH = 1024  # a bracket wider than this many times its scale spans too many decades
_NEWTON_TRIES = 40  # moves that halve each time are down to 1e-12 by then
_MAX_TRIES = _NEWTON_TRIES + 72  # 64 bisections close any bracket; the rest open it
# A Newton move below ε to this power, relative to x, is the last: taking it gets to rounding.
# The limit is above ε because noise in the gradient may keep the moves from getting any smaller.
_ACCURACY_EXPONENT = 0.8
_GRADIENT_ROUNDING = 16  # in units of ε: gradients that differ by less are equal
_NEIGHBOURS = 100  # the others' size counts for at most this many times a block's own
_CLEAR_OF_LIMIT = 64  # a move is negligible only if a limit is this many moves away


class Region(NamedTuple):
    """Where the optimal x is known to lie, and what is typical of it."""

    least: Array
    most: Array
    anchor: Array  # the start, where blocks that are indifferent stay if they can
    typical_gradient: Array

    @property
    def typical_x(self) -> Array:
        return usable_scale(jnp.abs(self.anchor).mean(0))


class Response(NamedTuple):
    x: Array
    gradient: Array
    curvature: Array
    kinked: Array
    tries: Array


class _RootSearch(NamedTuple):
    x: Array
    previous: Array
    below: Array  # the root is in [below, above]
    above: Array
    gradient: Array  # at `previous`, which is x once the search has ended
    curvature: Array
    tries: Array


class _Reading(NamedTuple):
    error: Array  # of the gradient
    move: Array  # Newton's
    newton: Array  # where it leads
    converged: Array  # the move is negligible
    stationary: Array  # x is optimal as it stands: at the end of its region, or at the price


def respond(flat: FlatProblem, price: Array, x: Array, region: Region, stay: Array) -> Response:
    """Solve g_i(x_i) = c_i λ for all blocks at once, from x. With `stay`, only evaluate there."""
    target = flat.total.slopes_at(price)
    least, most, anchor, _ = region
    size = region.typical_x
    eps = epsilon(target)
    far = TRUST * len(target) * size
    accuracy = eps**_ACCURACY_EXPONENT
    start = jnp.clip(x, least, most)
    typical = jnp.abs(start).mean(0)

    def read(x: Array, gradient: Array, curvature: Array) -> _Reading:
        smooth = gradient
        gradient = flat.slope_nearest(x, gradient, target)
        at_price = jnp.abs(gradient - target) <= _GRADIENT_ROUNDING * eps * jnp.abs(target)
        # Head back towards the start from outside the cost's domain, and from far out on a plateau.
        on_plateau = at_price & (curvature == 0) & (jnp.abs(x - anchor) > far)
        homeward = (x - anchor) * jnp.inf
        error = jnp.where(jnp.isnan(gradient) | on_plateau, homeward, gradient - target)
        curved = (curvature > 0) & (curvature < jnp.inf)
        move = jnp.where(curved, -error / curvature, jnp.inf)
        newton = x + move
        if flat.kinks is not None:
            positive = jnp.maximum(curvature, tiny(x))
            newton = flat.kinks.minimizer(lambda slope: x - (smooth + slope - target) / positive)
            usable = (curved | (jnp.abs(newton) < huge(x))) & (curvature < jnp.inf) & ~on_plateau
            move = jnp.where(usable, newton - x, jnp.inf)
        # Near zero, noise in the gradient sets the accuracy.
        in_noise = jnp.abs(error) <= accuracy * region.typical_gradient
        own = jnp.abs(x) + jnp.abs(ratio(target, curvature))
        noise = jnp.where(in_noise, jnp.fmin(typical, _NEIGHBOURS * own), 0)
        # On a limit's steep slope Newton's move is short, however far away the root is.
        clear = flat.limits.room(x) / _CLEAR_OF_LIMIT
        converged = jnp.abs(move) <= jnp.minimum(accuracy * (jnp.abs(x) + noise), clear)
        blocked = jnp.where(error < 0, x >= most, x <= least)
        stationary = stay | blocked | (at_price & ~on_plateau) | jnp.isnan(error)
        return _Reading(error, move, newton, converged & ~stay, stationary)

    def improve(search: _RootSearch) -> _RootSearch:
        x = search.x
        tries = search.tries
        gradient, curvature = flat.gradient_change(x, jnp.ones_like(x))
        error, move, newton, converged, stationary = read(x, gradient, curvature)
        too_low = error < 0
        below = jnp.where(too_low, x, search.below)
        above = jnp.where(error > 0, x, search.above)
        closed = above - below <= 2 * eps * jnp.abs(x) + 4 * tiny(x)  # to adjacent floats

        newton = jnp.clip(newton, least, most)
        open_ended = jnp.isinf(jnp.where(too_low, above, below))
        shrinking = jnp.abs(move) <= jnp.abs(x - search.previous) / 2
        trusted = jnp.isfinite(move) & (below < newton) & (newton < above) & (tries < _NEWTON_TRIES)
        trusted &= shrinking | (open_ended & (tries < OPEN_ENDED_TRIES))
        middle = bisect(below, above, size, tries)
        fallback = jnp.where(open_ended, jnp.where(too_low, most, least), middle)
        moved = jnp.where(converged | stationary | closed, x, jnp.where(trusted, newton, fallback))
        return _RootSearch(moved, x, below, above, gradient, curvature, tries + 1)

    def moving(search: _RootSearch) -> Array:
        return (jnp.abs(search.x - search.previous).sum() > 0) & (search.tries < _MAX_TRIES)

    infinite = jnp.full_like(start, jnp.inf)
    first = _RootSearch(start, infinite, -infinite, infinite, start, start, jnp.asarray(0, u32))
    last = control.while_loop(moving, improve, first)
    _, _, newton, converged, stationary = read(last.x, last.gradient, last.curvature)
    x = jnp.where(converged, jnp.clip(newton, least, most), last.x)
    gradient = last.gradient + jnp.where(converged, last.curvature * (x - last.x), 0)
    return Response(x, gradient, last.curvature, ~(converged | stationary), last.tries)


def bisect(low: Array, high: Array, typical: Array, tries: Array) -> Array:
    """Return the middle of a bracket: by length if it is narrow, and else by its floats."""
    scale = jnp.minimum(jnp.abs(low), jnp.abs(high)) + typical
    plain = (high - low <= _PLAIN_WIDTH * scale) & (tries < _PLAIN_HALVINGS)
    by_count = jnp.where((low < 0) & (high > 0), 0, float_midpoint(low, high))
    return jnp.where(plain, low / 2 + high / 2, by_count)
