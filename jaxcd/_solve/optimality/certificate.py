"""Judging a point by itself, whichever method found it.

x is optimal at the prices y if it meets the rows, each row with a price is on the bound that the
price belongs to, and g_i = (Aᵀ y)_i for every entry, except that g_i may be higher at a lower limit
and lower at an upper one. At a kink, g_i is whichever slope between those of its two sides fits
best. No float meets that on a steep slope, so x may move a little first: residual ≤ tol means that
each entry could move by tol of its scale, and then be at a limit or have a slope within tol of its
own scale from (Aᵀ y)_i. A slope is also excused its noise (`noise.py`).

1. Gradients are monotone, so the gradients at the two ends of that move, the probes, bound all that
   an entry can reach.
2. With the probe's length p·s, an entry that misses its price by v, and whose gradient changes by r
   over the probe, needs the tolerance t at which v = t (the slope's scale) + (t / p) r. The
   residual is the largest t, or the largest error of a row relative to its scale.
3. For any feasible z, convexity gives
   f(x) - f(z) ≤ Σ ⟨g_i - (Aᵀ y)_i, x_i - z_i⟩ - σ_i/2 ‖z_i - x_i‖² + Σ |y_j (A x - bound)_j|.
   Each term is largest when the entry moves by v / σ_i, or by all the room that it has. Their sum
   is the gap.

`certify` is for one total, and finds the price too. `certify_at_prices` is for rows. They differ
only in the scales that they hand to `_judged`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import default_tolerance, epsilon, huge, ratio
from jaxcd._arrays.reductions import anywhere, per_block
from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem
from jaxcd._model.slack import and_its_slack, with_slack
from jaxcd._solve.optimality.noise import slope_noise
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes, row_rounding, slope_rounding
from jaxcd._solve.optimality.scales import scales_at, unevenly

_CURVATURE_CREDIT = 2  # the curvature may be this many times larger within a probe than at x


class Certificate(NamedTuple):
    price: Array
    residual: Array
    gap: Array  # without the rounding error of f itself
    shift: Array  # how far each entry was allowed to move
    noisy: Array  # whether more was excused as noise than a probe changes a slope

    @classmethod
    def of_nothing(cls, x: Array, price: Array) -> "Certificate":
        unknown = jnp.asarray(jnp.inf, x.dtype)
        return cls(price, unknown, unknown, jnp.zeros_like(x), jnp.asarray(False))


class Slopes(NamedTuple):
    """Each slope one probe below x, just below it, just above it and one probe above."""

    left: Array
    below: Array
    above: Array
    right: Array


class _Scales(NamedTuple):
    """The errors that make a residual of 1."""

    entries: Array
    slopes: Array
    rows: Array
    within: Any = 1  # an error in a slope or a row that is within the tolerance counts this share


@jitted  # One trace then serves every program that solves a problem of this form.
def certify(flat: FlatProblem, x: Array, tol: ArrayLike, first_scale: Array) -> Certificate:
    """Certify x within a total or a range on the sum, at the price that fits x best.

    Each block's probes allow a range of prices. The price is taken from their intersection, or from
    the middle of the space between them. `scales_at` says what `first_scale` is for.
    """
    count = len(x)
    x = and_its_slack(flat, x)
    flat = with_slack(flat)
    constraint = flat.total
    own = scales_at(flat, x, tol, first_scale)
    slopes = slopes_around(flat, x, own.gradient, own.shift)
    noise = slope_noise(flat, x)
    widened = slopes._replace(left=slopes.left - noise, right=slopes.right + noise)
    price = _fitting_price(flat, widened, *flat.limits.reached(x, own.shift))
    in_slopes = jnp.abs(constraint.slopes_at(price)) + noise / own.probe
    scales = _Scales(own.scale, in_slopes, own.total)
    certificate = _judged(flat, x, price, constraint.excess(x), slopes, scales, own.probe)
    noisy = anywhere((noise > 0) & _is_within_noise(slopes, noise))
    return certificate._replace(shift=certificate.shift[:count], noisy=noisy)


def certify_at_prices(
    flat: FlatProblem, x: Array, price: Array, first: Sizes, uncertainty: ArrayLike
) -> Certificate:
    """Certify x at given prices of the rows.

    The default tolerance allows their sums, and those of Aᵀ y, only their rounding.

    `first` are the sizes at the start, and `uncertainty` is a further distance that entries may
    move.
    """
    rows = flat.rows
    tol = default_tolerance(x)
    gradient = flat.gradient(x)
    own = flat.slope_nearest(x, gradient, rows.slopes_at(price))
    bound = jnp.where(price > 0, rows.lower, rows.upper)
    price = jnp.where(jnp.isfinite(bound) & anywhere(own != 0), price, 0)
    bound = jnp.where(price == 0, rows.levels(x), bound)
    missed = rows.of(x) - bound
    sizes = Sizes.at(rows, x, own).at_least(first)

    shift = tol * jnp.abs(x) + flat.resolution + uncertainty
    slopes = slopes_around(flat, x, gradient, shift)
    noise = slope_noise(flat, x)
    in_slopes = slope_rounding(rows, own, price, sizes) + noise
    in_rows = row_rounding(rows, x, bound, sizes)
    # An error that is only rounding is reported as that, so a smaller tolerance can be met too.
    scales = _Scales(
        shift / tol, in_slopes / tol, in_rows / tol, within=ROUNDING * epsilon(x) / tol
    )
    certificate = _judged(flat, x, price, missed, slopes, scales, tol)

    # Price times violation is the error in f. Rounding errors mostly cancel in its sum, while
    # errors that build on each other along a chain of rows do not.
    objective_scale = jnp.sum(jnp.abs(rows.slopes_at(price) * x)) + tol * sizes.x * sizes.slope
    allowed = ROUNDING * epsilon(x) * objective_scale + _norm(price * in_rows)
    # Huge prices that cancel excuse no more than the tolerance. Where the slopes are noise they
    # give f no scale, so their noise counts instead, as far as that scale is made of it.
    hidden = jnp.sum(noise * jnp.abs(x))
    hidden *= ratio(hidden, jnp.maximum(objective_scale, hidden))
    allowed = jnp.minimum(allowed, tol * objective_scale + hidden)
    objective_error = ratio(jnp.abs(jnp.sum(price * missed)), allowed / tol)
    objective_error *= jnp.where(objective_error <= tol, scales.within, 1)
    gap = certificate.gap + jnp.sum(jnp.abs(price) * in_rows) / ROUNDING
    # The rows pass any entry's noise on to the others. A limit holds an entry that presses on it.
    largest = jnp.max(in_slopes * rows.units) / rows.units
    pressure = jnp.where(flat.limits.room(x) == 0, jnp.abs(own - rows.slopes_at(price)), 0)
    harmless = pressure + _harmless_error(flat, x, slopes, shift, noise)
    noisy = anywhere(((own != 0) | (noise > 0)) & _is_within_noise(slopes, largest - harmless))
    residual = jnp.maximum(certificate.residual, objective_error)
    return certificate._replace(residual=residual, gap=gap, noisy=noisy)


def _is_within_noise(slopes: Slopes, noise: Array) -> Array:
    """Return where noise exceeds both a slope's tolerance and its change across the probes."""
    rise = slopes.right - slopes.left
    return noise > default_tolerance(noise) * jnp.abs(slopes.above) + rise


def _harmless_error(
    flat: FlatProblem, x: Array, slopes: Slopes, shift: Array, noise: Array
) -> Array:
    """Return an error in each slope that `placement.py` would surely accept.

    It accepts a move of √tol of the entry's scale, and for a linear cost, whose slope has no noise,
    √tol of that slope. The power 3/4 leaves half of the spare digits for the rows to lose. A slope
    may saturate, so it is not trusted to change by more than its own size.
    """
    share = default_tolerance(x) ** 0.75
    size = jnp.abs(slopes.above)
    curvature = jnp.maximum((slopes.right - slopes.left) / 2 - noise, 0) / shift
    return jnp.where(noise > 0, jnp.minimum(curvature * share * flat.scale(x), size), share * size)


def _norm(values: Array) -> Array:
    largest = jnp.max(jnp.abs(values))
    return largest * jnp.sqrt(jnp.sum(ratio(values, largest) ** 2))


def _judged(
    flat: FlatProblem,
    x: Array,
    price: Array,
    missed: Array,
    slopes: Slopes,
    scales: _Scales,
    probe: Any,
) -> Certificate:
    """Carry out steps 2 and 3.

    `missed` is each row's distance from the bound that it should be on.
    """
    target = flat.constraint.slopes_at(price)
    scale, size, _, within = scales
    lower, upper = flat.limits.box
    here = slopes.above if flat.kinks is None else jnp.clip(target, slopes.below, slopes.above)
    wants_more = here < target
    violation = jnp.abs(here - target)
    remaining = jnp.where(wants_more, target - slopes.right, slopes.left - target)
    slope_change = jnp.where(wants_more, slopes.right - here, here - slopes.left)
    room = jnp.where(wants_more, upper - x, x - lower)
    needed = ratio(violation, size + jnp.maximum(slope_change, 0) / probe)
    # At a steep slope `needed` has lost the digits that decide, so `remaining` has the last word.
    met = (remaining <= probe * size) | (violation == 0)
    needed = jnp.where(met, jnp.fmin(needed, probe), jnp.maximum(needed, 2 * probe))
    needed *= jnp.where(violation <= probe * size, within, 1)
    needed = jnp.where(room == 0, 0, jnp.minimum(needed, room / scale))

    if flat.separable:  # an entry whose probe has passed the price gains nothing beyond the probe
        room = jnp.where(remaining <= 0, jnp.minimum(room, probe * scale), room)
    convexity = 0 if flat.convexity is None else per_block(flat.convexity, x)
    move = jnp.minimum(room, ratio(violation, convexity))
    gain = jnp.where(jnp.isinf(move), jnp.inf, move * (violation - convexity / 2 * move))
    in_rows = jnp.max(ratio(jnp.abs(missed), scales.rows))
    residual = jnp.maximum(jnp.max(needed), in_rows * jnp.where(in_rows <= probe, within, 1))
    residual = jnp.where(anywhere(jnp.isnan(price + missed)), jnp.nan, residual)
    gap = jnp.sum(gain) + jnp.sum(jnp.abs(price * missed))
    return Certificate(price, residual, gap, probe * scale, jnp.asarray(False))


def _fitting_price(flat: FlatProblem, slopes: Slopes, at_lower: Array, at_upper: Array) -> Array:
    """Return the price that the probes allow and that is nearest to the gradients' own."""

    def allowed(least: Array, most: Array) -> tuple[Array, Array]:
        least = jnp.where(at_lower, -jnp.inf, least)
        most = jnp.where(at_upper, jnp.inf, most)
        return flat.total.prices_between(least, most)

    low, high = allowed(slopes.left, slopes.right)
    central = _middle(*allowed(slopes.below, slopes.above))
    return jnp.where(low <= high, jnp.clip(central, low, high), _middle(low, high))


def slopes_around(flat: FlatProblem, x: Array, gradient: Array, shift: Array) -> Slopes:
    left, gradient, right = _gradients_around(flat, x, gradient, shift)
    left = flat.slopes_beside(flat.limits.clip(x - shift), left)[0]
    right = flat.slopes_beside(flat.limits.clip(x + shift), right)[1]
    return Slopes(left, *flat.slopes_beside(x, gradient), right)


def _gradients_around(
    flat: FlatProblem, x: Array, gradient: Array, shift: Array
) -> tuple[Array, Array, Array]:
    def bounded(gradient: Array) -> Array:
        return jnp.clip(gradient, -(huge(x) ** 2), huge(x) ** 2)

    gradient = bounded(gradient)
    if flat.separable:
        left, right = (bounded(flat.gradient(flat.limits.clip(y))) for y in (x - shift, x + shift))
        return left, gradient, right
    # Goods interact, so a jump in the gradient proves nothing here: credit only true curvature.
    shift = unevenly(shift)
    most = _CURVATURE_CREDIT * jnp.abs(flat.gradient_change(x, shift)[1])
    at_lower, at_upper = flat.limits.reached(x, shift)
    most = jnp.where(at_lower | at_upper, jnp.inf, most)  # as in x³ at 0

    def probed(side: int) -> Array:
        found = bounded(flat.gradient(flat.limits.clip(x + side * shift)))
        rise = side * (found - gradient)
        credited = gradient + side * jnp.fmin(jnp.abs(rise), most)
        return jnp.where((rise >= 0) & ~(rise > most), found, credited)

    return probed(-1), gradient, probed(1)


def _middle(low: Array, high: Array) -> Array:
    one_sided = jnp.where(jnp.isinf(low), jnp.where(jnp.isinf(high), 0, high), low)
    return jnp.where(jnp.isinf(low) | jnp.isinf(high), one_sided, low / 2 + high / 2)
