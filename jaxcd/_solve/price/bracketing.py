"""The price search for entries that do not interact: a safeguarded Newton method on the dual.

At a price λ, block i responds with the y_i(λ) within its limits that minimizes f_i(y) - c_i λ y.
The optimum is the λ at which the excess E(λ) = Σ c_i y_i(λ) - total is zero. By convexity each
c_i y_i(λ) rises with λ, and so does E. One step:

1. Find the responses at the trial price (`response.py`).
2. If E < 0 the optimal price is higher, and so is every c_i x_i*; if E > 0 both are lower. That
   narrows a bracket on the price, and one on each block.
3. Minimize the quadratic model at the responses, within the blocks' brackets and subject to the
   total. Its minimizer is the new x, which is feasible, and its price is Newton's proposal.
4. Try the proposal next if it lies inside the bracket and |E| has halved. Otherwise bisect, or
   stride outwards while one end of the bracket is still infinite.

The brackets make it converge for any convex cost. Step 3 also settles what the price alone
cannot: blocks with linear costs that are tied at the optimal price share what is left.
Goods that do not interact are searched side by side, each with its own price and brackets.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, huge
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem
from jaxcd._model.limits import Limits
from jaxcd._solve.price.response import OPEN_ENDED_TRIES, TRUST, Region, Response, bisect, respond
from jaxcd._solve.projection.knapsack import Model, minimize_model
from jaxcd._status import Status
from jaxcd._trees import u32

# Strides and the trust radius double with each step, up to this many times: bisection by floats
# takes over before more would help.
_MAX_DOUBLINGS = 16
_TOTAL_ROUNDING = 8  # in units of ε times the scale: a larger miss is not rounding


class Search(NamedTuple):
    x: Array  # feasible
    price: Array  # the one to try next
    low: Array  # the optimal price is in [low, high]
    high: Array
    region: Region
    last_excess: Array  # |E| at the last trial
    steps: Array
    repeats: Array
    status: Array


def begin(flat: FlatProblem, x: Array) -> Search:
    lower, upper = flat.limits.box
    infinity = jnp.full(x.shape[1:], jnp.inf, x.dtype)
    zero = jnp.asarray(0, u32)
    return Search(
        x=x,
        price=jnp.zeros_like(infinity),
        low=-infinity,
        high=infinity,
        region=Region(jnp.maximum(lower, -huge(x)), jnp.minimum(upper, huge(x)), x, infinity),
        last_excess=infinity,
        steps=zero,
        repeats=zero,
        status=jnp.asarray(Status.SUCCESS, jnp.int32),
    )


@jitted  # One trace then serves every program that solves a problem of this form.
def advance(flat: FlatProblem, search: Search) -> Search:
    """The first step only minimizes the model at x0, which solves linear and quadratic costs."""
    c = flat.total.coefficients
    price = search.price
    first = search.steps == 0
    response = respond(flat, price, search.x, search.region, stay=first)
    y = response.x
    gradient = response.gradient
    excess = jnp.where(first, jnp.nan, flat.total.excess(y))  # NaN moves no bracket's end
    low = jnp.where(excess <= 0, price, search.low)
    high = jnp.where(excess >= 0, price, search.high)
    side = c * jnp.sign(excess)
    typical = jnp.where(
        first & jnp.isfinite(gradient), jnp.abs(flat.slopes_beside(y, gradient)[1]), 0
    ).mean(0)
    typical = jnp.where(first, typical, search.region.typical_gradient)
    region = search.region._replace(
        least=jnp.where(side <= 0, y, search.region.least),
        most=jnp.where(side >= 0, y, search.region.most),
        typical_gradient=typical,
    )

    growth = 2 ** jnp.minimum(search.steps, _MAX_DOUBLINGS).astype(y.dtype)
    x, proposal = _model_step(flat, response, region, TRUST * growth)
    open_ended = (jnp.isinf(low) | jnp.isinf(high)) & (search.steps < OPEN_ENDED_TRIES)
    progress = open_ended | (jnp.abs(excess) <= search.last_excess / 2)
    ends = jnp.maximum(low, -(huge(y) ** 2)), jnp.minimum(high, huge(y) ** 2)
    stride = jnp.sign(excess) * (jnp.abs(price) + typical) * growth
    strides = open_ended & (jnp.abs(stride) > 0)
    fallback = jnp.where(strides, price - stride, bisect(*ends, typical, search.steps))
    price = jnp.where((low < proposal) & (proposal < high) & progress, proposal, fallback)

    # One block that wants all it can get and another that wants to give without end.
    infinite = jnp.abs(y) >= huge(y) / 2
    taking, giving = ((infinite & (side * c * y >= 0)).astype(y.dtype).sum(0) for side in (1, -1))
    unbounded = anywhere(taking * giving > 0)
    status = jnp.where(anywhere((low < price) & (price < high)), Status.SUCCESS, Status.STALLED)
    return Search(
        x=x,
        price=price,
        low=low,
        high=high,
        region=region,
        last_excess=jnp.abs(excess),
        steps=search.steps + 1,
        repeats=search.repeats + response.tries - 1,
        status=jnp.where(unbounded, Status.UNBOUNDED, status).astype(jnp.int32),
    )


def _model_step(
    flat: FlatProblem, response: Response, region: Region, trust: Array
) -> tuple[Array, Array]:
    """Return the minimizer and price of the quadratic model.

    Blocks that have no model hold still.
    """
    x = response.x
    least, most, anchor, _ = region
    constraint = flat.total
    held = response.kinked | ~jnp.isfinite(response.gradient) | ~jnp.isfinite(response.curvature)
    gradient = jnp.where(held, 0, response.gradient)
    curvature = jnp.where(held, 0, jnp.maximum(response.curvature, 0))
    base = jnp.where(held | (curvature > 0), x, jnp.clip(anchor, least, most))
    # Where there is no limit, a model that is flat here says nothing about the far distance.
    radius = trust * (jnp.abs(base) + region.typical_x) + jnp.abs(anchor).sum(0)
    lower = jnp.where(least > -huge(x), least, jnp.maximum(least, base - radius))
    upper = jnp.where(most < huge(x), most, jnp.minimum(most, base + radius))
    limits = Limits.between(jnp.where(held, x, lower), jnp.where(held, x, upper))
    y, price = minimize_model(Model(base, gradient, curvature), constraint, limits, flat.kinks)
    # The blocks that may move can be too few to meet the total. Then all of them share the rest.
    short = jnp.abs(constraint.excess(y)) > _TOTAL_ROUNDING * epsilon(y) * constraint.scale(y)

    def filled(constraint: Any, y: Array, least: Array, most: Array) -> Array:
        return jnp.where(short, constraint.fill(y, least, most), y)

    return control.cond(short.any(), filled, lambda _, y, *__: y, constraint, y, least, most), price
