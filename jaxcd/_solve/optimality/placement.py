"""Whether the precision can place x: an estimate of the forward error of a certified point.

The certificate is a backward error. It says that x is optimal for slopes that are off by their
noise η, which says nothing of x where the slopes have underflowed, saturated or cancelled. So x is
moved as such errors would move it:

1. Over a probe of length Δ to either side, an entry's slope draws away from its price by at least
   r. That gives it the curvature r / Δ. On a limit or a kink r is large, and the entry stays.
2. The KKT system with these curvatures, for a right-hand side of ±η, gives a move dx that keeps the
   rows. The signs are first an irregular pattern, and then those of the move, which finds nearly
   the worst ones (Hager's estimate of a norm, 1984).

f is off by the square of dx. So x counts as placed if (dx / scale)² is within the tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, ratio, tiny, usable_scale
from jaxcd._compat import control
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.kkt.system import Vector, factor, join, split
from jaxcd._solve.optimality.certificate import slopes_around
from jaxcd._solve.optimality.noise import slope_noise
from jaxcd._solve.optimality.rounding import ROUNDING
from jaxcd._status import Imprecision

# The fractions of its multiples spread evenly, so entries that are alike get unlike errors.
_GOLDEN_RATIO = 0.618034


class ForwardError(NamedTuple):
    residual: Array  # (dx / scale)² for the entry that moves the most
    cause: Array  # an `Imprecision`


def placement_of(flat: FlatProblem, x: Array, price: Array, start: Array) -> ForwardError:
    """The start sets the least scale, where the optimum is x = 0."""
    eps = epsilon(x)
    tol = default_tolerance(x)
    rows = flat.in_rows().rows
    scale = usable_scale(flat.scale(x) + tol**0.5 * flat.scale(start))
    shift = tol**0.5 * scale
    target = flat.constraint.slopes_at(price)
    slopes = slopes_around(flat, x, flat.gradient(x), shift)
    size = jnp.abs(jnp.clip(target, slopes.below, slopes.above))
    # A cost that is truly flat on either side has no noise there.
    own = jnp.minimum(*(slope_noise(flat, flat.limits.clip(x + s * shift)) for s in (-1, 1)))
    of_prices = ROUNDING * eps * rows.slope_terms(price.ravel())
    noise = own + of_prices

    at_lower, at_upper = flat.limits.reached(x, shift)
    rise = jnp.minimum(
        jnp.where(at_lower, jnp.inf, target - slopes.left),
        jnp.where(at_upper, jnp.inf, slopes.right - target),
    )
    # Slopes that agree to the tolerance are ties, among which any x is right.
    linear = (slopes.left == slopes.right) & (own <= tol * size)
    rise = jnp.maximum(rise, 0) + jnp.where(linear, 0, tol * size)
    # A linear cost has no one best x. If it is free to move, its slope must have as many digits.
    most = jnp.minimum(jnp.where(linear, jnp.where(size > 0, noise / size, 0), 1), 1)

    move = _move_within_rows(rows, price.ravel(), noise, rise, shift)
    moves = jnp.minimum(jnp.nan_to_num(jnp.abs(move) / scale), most).ravel()
    causes = jnp.where(own < tiny(x) / tol, Imprecision.UNDERFLOW, Imprecision.FORMULA)
    causes = jnp.where((own > tol * size) & (own > of_prices), causes, Imprecision.PRICES)
    worst = moves.argmax()
    return ForwardError(moves[worst] ** 2, causes.ravel()[worst].astype(jnp.int32))


def _move_within_rows(
    rows: LinearRows, price: Array, noise: Array, rise: Array, shift: Array
) -> Array:
    """Carry out step 2. An inequality resists as an entry on a limit does, with its price."""
    pattern = (_GOLDEN_RATIO * jnp.arange(rise.size, dtype=rise.dtype)) % 1 * 2 - 1
    rise = join(rise, jnp.where(rows.lower == rows.upper, jnp.inf, jnp.abs(price)))
    shift = join(shift, usable_scale(rows.sizes.times(shift.ravel())))
    noise, pattern = (join(part, jnp.zeros_like(price)) for part in (noise, pattern))

    # By itself an entry would move this many probes, but by no more than its scale.
    probes = jnp.minimum(ratio(noise, rise), default_tolerance(rise) ** -0.5)
    # Only the curvatures' ratios matter, and the slopes may be near underflow.
    steepest = usable_scale(jnp.max(jnp.where(rise < jnp.inf, jnp.maximum(rise, noise), 0)))
    relative = jnp.maximum(rise / steepest, default_tolerance(rise) ** 0.5 * (noise / steepest))
    curvature = jnp.maximum(relative, epsilon(rise) ** 2) * (jnp.max(shift) / shift)
    solve = factor(rows, jnp.zeros(rows.shape, rise.dtype), curvature, ROUNDING).solve

    def moved(last: Array, _: None) -> tuple[Array, None]:
        errors = jnp.where(last == 0, pattern, jnp.sign(last)) * probes * shift
        in_slopes = jnp.where(errors == 0, 0, curvature * errors)
        return solve(Vector(in_slopes, jnp.zeros_like(price))).v, None

    return split(rows, control.scan(moved, jnp.zeros_like(rise), length=2)[0])[0]
