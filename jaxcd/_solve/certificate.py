"""Judging a point by itself, whichever method found it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import huge, per_block, ratio
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.scales import scales_at, unevenly
from jaxcd._solve.slack import and_its_slack, with_slack

_CURVATURE_CREDIT = 2  # the curvature may be this many times larger within a probe than at x


class Certificate(NamedTuple):
    price: Array
    residual: Array
    gap: Array  # without the rounding error of f itself
    shift: Array  # how far each entry was allowed to move

    @classmethod
    def of_nothing(cls, x: Array, price: Array) -> "Certificate":
        unknown = jnp.asarray(jnp.inf, x.dtype)
        return cls(price, unknown, unknown, jnp.zeros_like(x))


class _Slopes(NamedTuple):
    """Each slope one probe below x, just below it, just above it and one probe above."""

    left: Array
    below: Array
    above: Array
    right: Array


@jax.jit  # one trace then serves the schedules of all platforms
def certify(flat: FlatProblem, x: Array, tol: Any, first_scale: Array) -> Certificate:
    """The best price for x, the violation of optimality at that price, and a bound on f - f*.

    x is optimal if it meets the total and some λ has g_i = c_i λ for every block, except that
    g_i may be higher at a lower limit and lower at an upper one. No float meets that at a kink or
    on a steep slope, so x may move a little first: residual ≤ tol means that each block could
    move by tol of its scale and then be at a limit, or have a gradient within tol of c_i λ.

    1. Gradients are monotone, so the gradients at the two ends of that move, the probes, bound
       all that a block can reach. Each block thus allows a range of prices, and the price is
       taken from their intersection, or from the middle of the clash if they do not meet.
    2. With the probe's length p·s, a block that misses c_i λ by v, and whose gradient changes by
       r over the probe, needs the tolerance t at which v = t |c_i λ| + (t / p) r. The residual
       is the largest t, or the relative error in the total.
    3. For any feasible y, convexity gives
       f(x) - f(y) ≤ Σ ⟨g_i - c_i λ, x_i - y_i⟩ - σ_i/2 ‖y_i - x_i‖² + |λ · excess|.
       Each term is largest when the block moves by v / σ_i, or by all the room that it has.
       Their sum is the gap.

    `scales_at` says what a block's scale is, and what `first_scale` is for. At a kink of a penalty,
    g_i is whichever slope between those of its two sides fits best.
    """
    count, x, flat = len(x), and_its_slack(flat, x), with_slack(flat)
    constraint, scales = flat.constraint, scales_at(flat, x, tol, first_scale)
    slopes = slopes_around(flat, x, scales.gradient, scales.shift)
    price = _fitting_price(flat, slopes, *flat.limits.reached(x, scales.shift))
    target, excess = constraint.slopes_at(price), jnp.abs(constraint.excess(x))
    residual, gap = judge_entries(
        flat, x, slopes, target, jnp.abs(target), scales.scale, scales.probe
    )
    residual = jnp.maximum(residual, ratio(excess, scales.total).max())
    residual = jnp.where(jnp.isnan(price).any(), jnp.nan, residual)
    return Certificate(price, residual, gap + (jnp.abs(price) * excess).sum(), scales.shift[:count])


def judge_entries(
    flat: FlatProblem,
    x: Array,
    slopes: _Slopes,
    target: Array,
    size: Array,
    scale: Array,
    probe: Any,
) -> tuple[Array, Array]:
    """Steps 2 and 3 of `certify`, for slopes that should be within tol · `size` of `target`."""
    lower, upper = flat.limits.box
    here = slopes.above if flat.kinks is None else jnp.clip(target, slopes.below, slopes.above)
    wants_more, violation = here < target, jnp.abs(here - target)
    remaining = jnp.where(wants_more, target - slopes.right, slopes.left - target)
    relief = jnp.where(wants_more, slopes.right - here, here - slopes.left)
    room = jnp.where(wants_more, upper - x, x - lower)
    needed = ratio(violation, size + jnp.maximum(relief, 0) / probe)
    # At a steep slope `needed` has lost the digits that decide, so `remaining` has the last word.
    met = (remaining <= probe * size) | (violation == 0)
    needed = jnp.where(met, jnp.fmin(needed, probe), jnp.maximum(needed, 2 * probe))
    needed = jnp.where(room == 0, 0, jnp.minimum(needed, room / scale))

    if flat.separable:  # an entry whose probe has passed the price gains nothing beyond the probe
        room = jnp.where(remaining <= 0, jnp.minimum(room, probe * scale), room)
    convexity = 0 if flat.convexity is None else per_block(flat.convexity, x)
    move = jnp.minimum(room, ratio(violation, convexity))
    gain = jnp.where(jnp.isinf(move), jnp.inf, move * (violation - convexity / 2 * move))
    return needed.max(), gain.sum()


def _fitting_price(flat: FlatProblem, slopes: _Slopes, at_lower: Array, at_upper: Array) -> Array:
    """Of the prices that the probes allow, the nearest to the one that the gradients suggest."""

    def allowed(least: Array, most: Array) -> tuple[Array, Array]:
        least, most = jnp.where(at_lower, -jnp.inf, least), jnp.where(at_upper, jnp.inf, most)
        return flat.constraint.prices_between(least, most)

    low, high = allowed(slopes.left, slopes.right)
    central = _middle(*allowed(slopes.below, slopes.above))
    return jnp.where(low <= high, jnp.clip(central, low, high), _middle(low, high))


def slopes_around(flat: FlatProblem, x: Array, gradient: Array, shift: Array) -> _Slopes:
    left, gradient, right = _gradients_around(flat, x, gradient, shift)
    left = flat.slopes_beside(flat.limits.clip(x - shift), left)[0]
    right = flat.slopes_beside(flat.limits.clip(x + shift), right)[1]
    return _Slopes(left, *flat.slopes_beside(x, gradient), right)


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
