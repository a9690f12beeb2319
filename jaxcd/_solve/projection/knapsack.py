"""The continuous quadratic knapsack: the exact minimizer of a separable quadratic model.

Projection, the step on many blocks and the Newton step on the price are all this problem:

    minimize Σ g_i (y_i - x_i) + h_i/2 (y_i - x_i)²   subject to Σ c_i y_i = total and limits.

At a price λ block i takes y_i(λ) = clip(x_i + (c_i λ - g_i) / h_i). The supply Σ c_i y_i(λ) rises
with λ and is linear between breakpoints, at which a block leaves or reaches a limit; where h_i = 0
it jumps. The search follows the current piece to its root. If the root lies off the piece, the
piece's end narrows a bracket on λ, and the next trial is that root or the bracket's middle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, float_midpoint, huge, ratio, tiny
from jaxcd._compat import control
from jaxcd._compat.settings import with_standard_settings
from jaxcd._model.constraints.sums import Total, fill
from jaxcd._model.kinks import Kinks, within_piece
from jaxcd._model.limits import Limits

_NEWTON_TRIALS = 8  # usually enough; after them every other trial bisects, which bounds the count
_MAX_TRIALS = 200  # reached only with NaN: 64 bisections close any bracket of floats


class Model(NamedTuple):
    """A separable quadratic around x. All three have the shape of x."""

    x: Array
    gradient: Array
    curvature: Array  # may be 0 where there are limits

    @classmethod
    def distance_to(cls, x: Array) -> "Model":
        return cls(x, jnp.zeros_like(x), jnp.ones_like(x))


def minimize_model(
    model: Model, constraint: Total, limits: Limits, kinks: Kinks | None = None
) -> tuple[Array, Array]:
    """Return the minimizer y and its price, with any penalty added.

    Each good is solved by itself.
    """
    c = constraint.coefficients
    total = constraint.total
    if kinks is not None:
        return _piece_by_piece(model, constraint, limits, kinks)
    if not limits:
        x, gradient, curvature = model
        rate = c / curvature
        price = ratio((rate * gradient).sum(0) - constraint.excess(x), (rate * c).sum(0))
        return x + (c * price - gradient) / curvature, price
    within = _within_limits if model.x.ndim == 1 else jax.vmap(_within_limits, -1, -1)
    return within(model, c, limits.box, total)


def _piece_by_piece(
    model: Model, constraint: Total, limits: Limits, kinks: Kinks
) -> tuple[Array, Array]:
    """Each linear piece of a penalty becomes a block: the move that is made within that piece.

    The pieces' slopes rise, so at any price they fill in their order.
    """
    x, gradient, curvature = model
    inside = limits.clip(model.x)
    begin, end = (limits.clip(jnp.moveaxis(ends, -1, 0)) for ends in kinks.pieces)
    base = within_piece(x, begin, end)
    slope = gradient + jnp.moveaxis(kinks.slopes, -1, 0) + curvature * (base - x)

    def stacked(array: Array) -> Array:
        return jnp.broadcast_to(array, base.shape).reshape(-1, *x.shape[1:])

    weight = None if constraint.weight is None else jnp.tile(constraint.weight, len(base))
    moves, price = minimize_model(
        Model(stacked(jnp.zeros_like(x)), stacked(slope), stacked(curvature)),
        Total(-constraint.excess(inside), weight, len(base) * len(x)),
        Limits.between(stacked(begin - base), stacked(end - base)),
    )
    moves = moves.reshape(base.shape)
    full = moves >= end - base
    empty = moves <= begin - base
    # The sum of the moves would miss a knot by its rounding.
    knot = limits.clip(jnp.where(full & ~empty, end, -jnp.inf).max(0))
    return jnp.where((full | empty).all(0), knot, limits.clip(inside + moves.sum(0))), price


class _Search(NamedTuple):
    low: Array  # the price is in [low, high]
    high: Array
    trial: Array
    price: Array  # the best so far
    refining: Array  # the trial is itself a root, which is being checked
    done: Array
    trials: Array


@jax.custom_jvp
def _within_limits(
    model: Model, c: Array, box: tuple[Array, Array], total: Array
) -> tuple[Array, Array]:
    x, g, h = model
    lower = jnp.maximum(box[0], -huge(x))
    upper = jnp.minimum(box[1], huge(x))
    coupled = c != 0
    alone = jnp.clip(x - ratio(g, h), lower, upper)
    lower = jnp.where(coupled, lower, alone)
    upper = jnp.where(coupled, upper, alone)
    divisor = jnp.where(coupled, c, 1)
    # As the price rises, a block leaves `first` at `entry`, and gets to `last` at `saturation`.
    first = jnp.where(c > 0, lower, upper)
    last = jnp.where(c > 0, upper, lower)
    entry, saturation = ((g + h * (end - x)) / divisor for end in (first, last))
    marginal = g / divisor
    rate = jnp.where(h > 0, c / h, 0)

    def supply(price: Array) -> Array:
        between = jnp.clip(x + (price - marginal) * rate, lower, upper)
        return jnp.where(price >= saturation, last, jnp.where(price <= entry, first, between))

    def narrow(search: _Search) -> _Search:
        trial = search.trial
        shortfall = total - (c * supply(trial)).sum()
        slope = jnp.where((entry <= trial) & (trial < saturation), c * rate, 0).sum()
        root = trial + ratio(shortfall, slope)
        # The piece ends at the nearest breakpoint in the direction of the root.
        rising = shortfall > 0
        above = jnp.where(entry > trial, entry, jnp.where(saturation > trial, saturation, jnp.inf))
        below = jnp.where(
            saturation <= trial, saturation, jnp.where(entry <= trial, entry, -jnp.inf)
        )
        edge = jnp.where(rising, -above, below).max() * jnp.where(rising, -1, 1)
        found = jnp.where(rising, root < edge, root >= edge) & jnp.isfinite(root)
        low = jnp.where(rising & ~found, edge, search.low)
        high = jnp.where(rising | found, search.high, edge)
        closed = ~(low < high)
        # A root much smaller than its trial has lost digits, so look once more from there.
        exact = found & (search.refining | (jnp.abs(root - trial) <= jnp.abs(root)))
        newton = jnp.isfinite(root) & (low <= root) & (root < high)
        newton &= (search.trials < _NEWTON_TRIALS) | (search.trials % 2 == 0)
        return _Search(
            low,
            high,
            trial=jnp.where(found | newton, root, float_midpoint(jnp.maximum(low, -top), high)),
            price=jnp.where(found, root, jnp.where(jnp.isfinite(edge), edge, trial)),
            refining=found,
            done=exact | closed | (search.trials >= _MAX_TRIALS),
            trials=search.trials + 1,
        )

    top = jnp.finfo(x.dtype).max
    guess = (total - (c * x).sum() + (rate * g).sum()) / (c * rate).sum()
    guess = jnp.where(jnp.isfinite(guess), guess, marginal.mean())
    infinity = jnp.asarray(jnp.inf, x.dtype)
    no = jnp.asarray(False)
    start = _Search(-infinity, infinity, guess, guess, no, no, jnp.int32(0))
    price = control.while_loop(lambda search: ~search.done, narrow, start).price

    # Blocks that are indifferent at this price, up to its rounding, share what is left.
    rounding = 4 * epsilon(x) * jnp.abs(price) + tiny(x)
    below_price = supply(price - rounding)
    above_price = supply(price + rounding)
    least = jnp.minimum(below_price, above_price)
    most = jnp.maximum(below_price, above_price)
    tied = saturation - entry <= 2 * rounding
    start_of_fill = jnp.where(tied, jnp.clip(x, least, most), supply(price))
    return fill(start_of_fill, c, least, most, total), price


@_within_limits.defjvp
@with_standard_settings
def _with_the_active_limits_held(primals: Any, tangents: Any) -> Any:
    """The derivative is that of the closed form on the face of the box where y lies."""
    y, price = _within_limits(*primals)
    at_lower = y <= primals[2][0]
    at_upper = y >= primals[2][1]
    free = ~(at_lower | at_upper)

    def on_face(model: Model, c: Array, box: Any, total: Array) -> tuple[Array, Array]:
        x, g, h = model
        curved = free & (h > 0)
        linear = free & (h == 0)
        held = jnp.where(at_lower, box[0], jnp.where(at_upper, box[1], x))
        inverse_curvature = curved / jnp.where(curved, h, 1)

        def over(top: Array, bottom: Array) -> Array:
            return top / jnp.where(bottom > 0, bottom, 1)

        # A free block with no curvature sets the price, and takes up what the others leave.
        absorbing = (linear * c * c).sum()
        balanced = over(
            total - (c * (held - inverse_curvature * g)).sum(), (inverse_curvature * c * c).sum()
        )
        price = jnp.where(absorbing > 0, over((linear * c * g).sum(), absorbing), balanced)
        y = held + inverse_curvature * (c * price - g)
        return y + linear * c * over(total - (c * y).sum(), absorbing), price

    return (y, price), control.varying(jax.jvp(on_face, primals, tangents)[1])
