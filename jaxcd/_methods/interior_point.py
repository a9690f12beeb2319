"""The price search for blocks in R^n: a primal-dual interior-point method.

Give each finite limit a slack s > 0, which is x - lower or upper - x, and a multiplier z > 0. For
a barrier parameter β > 0 the central point solves

    g_i - c_i λ - z_lower + z_upper = 0,    Σ c_i x_i = total,    s z = β,

and tends to the optimum as β falls to 0. Linearizing s z = β gives dz = β/s - z - (z/s) ds.
Eliminating dz leaves one small system a block, tied together only by the price (`newton.py`):

    (H_i + Σ z/s) dx_i - c_i dλ = c_i λ - g_i + β/s_lower - β/s_upper.

A step solves it, goes most of the way to the nearest limit at most, and halves its length until
the barrier function f - λ · Σ c x - β Σ log s has fallen enough (Armijo's rule). Then β is lowered.
Without limits this is Newton's method with a line search.

Arrays of slacks and multipliers have a leading axis of 2, for the lower and the upper limit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import block_sum, control, epsilon, huge, ratio, select, tiny, u32, usable_scale
from jaxcd._model.flat import FlatProblem
from jaxcd._model.limits import Limits
from jaxcd._solve.interior_point.gradient_steps import approach
from jaxcd._solve.kkt.blocks import DAMPING_EXPONENT, diagonal_of, newton_solver
from jaxcd._solve.knapsack import Model, minimize_model
from jaxcd._status import Status

# The start keeps this far inside each limit: a share of the box, or of the block's scale if less.
_BOX_MARGIN, _SCALE_MARGIN = 0.25, 0.1
_FIRST_BARRIER = 0.1  # of what a block could gain by moving its own scale
_TO_BOUNDARY = 0.995  # the usual share of the way to the nearest limit
_ARMIJO = 0.1  # the share of the predicted fall that a step must achieve
_MAX_HALVINGS = 60  # a step is then below the rounding of x in either precision
_ROUNDING = 8  # in units of ε: the error allowed for in a cost, and in a Hessian's row
# The barrier falls by (1 - length)², as in Mehrotra's rule, but within this range,
_BARRIER_FALL = (0.02, 0.8)
_BARRIER_LEAD = 100  # and never this many times below the fall that is still to come in f.
# A lone limit's barrier alone would push a flat cost away without end. A linear term balances it
# at this many times the starting scale.
_BALANCE_DISTANCE = 10
# A slack below ε to this power, relative to the scale, counts as 0. That is within the default
# tolerance ε^(2/3), so putting the entry on its limit cannot spoil the total.
_ACTIVE_EXPONENT = 0.7
# Only the damping stops a step along a flat direction, at about ε^-0.6 scales. A step beyond ε to
# minus this power is taken for one of those: it is far short of that, and far above any real step.
_RAY_EXPONENT = 0.35
_FLAT_RAY = 100  # a step is along a ray if its curvature explains less than 1/this of its fall


class Interior(NamedTuple):
    x: Array  # `point`, with entries that have reached a limit put exactly on it
    point: Array
    price: Array
    slack: Array  # stored apart from `point`, whose rounding error it soon falls below
    multiplier: Array
    barrier: Array
    free: Array  # the entries that the limits and the total leave any room to move
    first_scale: Array
    repeats: Array
    status: Array


class _LineSearch(NamedTuple):
    length: Array
    halvings: Array


def begin(flat: FlatProblem, x: Array) -> Interior:
    """Move x strictly inside its limits, as far as the total allows."""
    constraint, (lower, upper) = flat.constraint, flat.limits.box
    c, scale = constraint.coefficients, usable_scale(flat.scale(x))
    least, most, rounding = constraint.reach(flat.limits)
    spare = jnp.minimum(constraint.total - least, most - constraint.total)
    free = (lower < upper) & ((spare > rounding) | (c == 0))
    margin = jnp.where(free, jnp.minimum(_BOX_MARGIN * (upper - lower), _SCALE_MARGIN * scale), 0)
    # Together the margins use at most half of the room that the total leaves.
    margin *= jnp.where(c == 0, 1, jnp.clip(ratio(spare, 2 * (jnp.abs(c) * margin).sum(0)), 0, 1))
    inner = Limits.between(jnp.where(free, lower + margin, x), jnp.where(free, upper - margin, x))
    point, work = approach(flat, x)
    if flat.limits:
        point, _ = minimize_model(Model(x, jnp.zeros_like(x), 1 / scale), constraint, inner)

    gradient = jnp.where(free, flat.gradient(point), 0)
    price = constraint.best_price(gradient, among=free)
    gain = jnp.where(free, jnp.abs(gradient - constraint.slopes_at(price)) * scale, 0).mean()
    barrier = _FIRST_BARRIER * gain
    barrier += epsilon(x) * (jnp.abs(gradient) * scale).mean() + tiny(x) ** 0.5  # never 0
    limited = _limited(flat, free)
    slack = jnp.where(limited, jnp.maximum(jnp.stack([point - lower, upper - point]), margin), 1)
    multiplier = jnp.where(limited, barrier / slack, 0)
    fine = jnp.asarray(Status.SUCCESS, jnp.int32)
    return Interior(x, point, price, slack, multiplier, barrier, free, scale, work, fine)


@jax.jit  # one trace then serves the schedules of all platforms
def advance(flat: FlatProblem, state: Interior) -> Interior:
    x, slack, multiplier, barrier = state.point, state.slack, state.multiplier, state.barrier
    constraint, limited, eps = flat.constraint, _limited(flat, state.free), epsilon(x)
    sides = jnp.array([1, -1], x.dtype)[:, None, None]  # ds / dx
    scale = jnp.maximum(flat.scale(x), eps * state.first_scale)
    gradient, hessian = jnp.where(state.free, flat.gradient(x), 0), flat.hessian(x)
    central = jnp.where(limited, barrier / slack, 0)  # the multipliers that would have s z = β
    balance = jnp.where(limited, sides, 0).sum(0) * barrier
    balance /= _BALANCE_DISTANCE * state.first_scale
    target = constraint.slopes_at(state.price)
    residual = jnp.where(state.free, target + (sides * central).sum(0) - balance - gradient, 0)

    # Where the cost is flat the damping turns an infinite step into one that is merely long.
    slope = jnp.abs(gradient) + jnp.abs(target) + eps * jnp.abs(gradient).max()
    diagonal = eps**DAMPING_EXPONENT * slope / scale
    diagonal += _ROUNDING * eps * x.shape[1] * jnp.abs(diagonal_of(hessian))
    diagonal += (multiplier / slack).sum(0) + tiny(x) ** 0.5
    solve = newton_solver(hessian, diagonal, state.free, constraint)
    move, price_move = solve(residual, -constraint.excess(x))
    price = state.price + price_move
    slack_move = jnp.where(limited, sides * move, 0)
    multiplier_move = central - multiplier - multiplier / slack * slack_move

    values = flat.values(x)
    decrement = ((residual + constraint.slopes_at(price_move)) * move).sum()  # Newton's, squared
    noise = _ROUNDING * eps * (jnp.abs(values) + block_sum(slope * scale)).sum()

    def too_long(search: _LineSearch) -> Array:
        length = search.length
        change = flat.values(flat.limits.clip(x + length * move)) - values
        change -= block_sum(length * (constraint.slopes_at(price) - balance) * move)
        change = change.sum() - barrier * jnp.log1p(length * slack_move / slack).sum()
        return ~(change <= noise - _ARMIJO * length * decrement) & (search.halvings < _MAX_HALVINGS)

    length, halvings = control.while_loop(
        too_long,
        lambda search: _LineSearch(search.length / 2, search.halvings + 1),
        _LineSearch(_longest_step(slack, slack_move), jnp.asarray(0, u32)),
    )
    dual_length = _longest_step(multiplier, multiplier_move)
    point, slack = flat.limits.clip(x + length * move), slack + length * slack_move
    multiplier += dual_length * multiplier_move

    count = jnp.maximum(limited.sum(), 1).astype(x.dtype)
    fall = jnp.clip((1 - jnp.minimum(length, dual_length)) ** 2, *_BARRIER_FALL)
    wanted = jnp.maximum(fall * (slack * multiplier).sum(), (decrement - noise) / _BARRIER_LEAD)
    lower, upper = flat.limits.box
    active = limited & (slack / scale <= jnp.minimum(eps**_ACTIVE_EXPONENT, multiplier / slope))
    on_limits = jnp.where(active[0], lower, jnp.where(active[1], upper, point))
    moved = state._replace(
        x=jnp.where(jnp.isfinite(flat.values(on_limits))[:, None], on_limits, point),
        point=point,
        price=price,
        slack=slack,
        multiplier=multiplier,
        barrier=jnp.maximum(jnp.minimum(barrier, wanted / count), eps**2 * noise / count),
        repeats=state.repeats + u32(x.shape[1]) + halvings,
    )
    failed = ~jnp.isfinite(move).all() | (halvings >= _MAX_HALVINGS)
    status = jnp.where(failed, Status.STALLED, Status.SUCCESS)
    unbounded = _is_along_a_ray(state, point, hessian, limited, decrement)
    status = jnp.where(~failed & unbounded, Status.UNBOUNDED, status)
    return select(failed, state, moved)._replace(status=status.astype(jnp.int32))


def _is_along_a_ray(
    state: Interior, point: Array, hessian: Array, limited: Array, decrement: Array
) -> Array:
    """Whether the step shows a direction of recession, along which f falls without end.

    It must be very long, meet no limit and have almost no curvature. It must also end so far out
    that the gradient's rounding hides any rise, for otherwise the next step can tell.
    """
    move, eps = point - state.point, epsilon(point)
    far = jnp.abs(move) >= state.first_scale / eps**_RAY_EXPONENT
    curvature = (move[:, :, None] * hessian * move[:, None, :]).sum()
    rounding = eps**0.5 * (jnp.abs(point[:, :, None] * hessian * move[:, None, :])).sum()
    blocked = (far & jnp.where(move < 0, limited[0], limited[1])).any()
    beyond = (rounding >= decrement) | (jnp.abs(move) >= state.first_scale / eps).any()
    receding = far.any() & ~blocked & (curvature <= decrement / _FLAT_RAY) & beyond
    return receding | (jnp.abs(point).max() >= huge(point))


def _limited(flat: FlatProblem, free: Array) -> Array:
    return jnp.isfinite(jnp.stack(flat.limits.box)) & free


def _longest_step(positive: Array, move: Array) -> Array:
    return jnp.minimum(1, _TO_BOUNDARY * jnp.where(move < 0, -positive / move, jnp.inf).min())
