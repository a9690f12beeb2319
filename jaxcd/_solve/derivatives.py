"""Derivatives of the optimum, from the optimality conditions instead of the search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import epsilon, ratio, usable_scale
from jaxcd._model.flat import FlatProblem
from jaxcd._model.margins import Margins, margins_at
from jaxcd._solve.kkt.blocks import DAMPING_EXPONENT, diagonal_of, newton_solver
from jaxcd._solve.scales import scales_at
from jaxcd._solve.slack import and_its_slack, with_slack

Point = tuple[Array, Array]  # x and the price
_REFINEMENTS = 3  # each gains a factor of about the damping, so three get to rounding
_KINK = 100  # a slope that jumps this many times more than its curvature explains has a kink


class Held(NamedTuple):
    """The entries that stay on a limit, or on a kink of their penalty, as the problem changes."""

    at_lower: Array
    at_upper: Array
    at_knot: Array
    x: Array

    @classmethod
    def at(cls, flat: FlatProblem, x: Array, price: Array, shift: Array) -> "Held":
        sides, at_knot = margins_at(flat, x, price, shift).sides, jnp.zeros(x.shape, bool)
        if flat.kinks is not None:
            at_knot = (jnp.abs(flat.kinks.nearest_bend(x) - x) <= shift) & (sides == 0)
        return cls(sides < 0, sides > 0, at_knot, x)

    @property
    def free(self) -> Array:
        return ~(self.at_lower | self.at_upper | self.at_knot)

    def places(self, flat: FlatProblem) -> Array:
        """x, with the derivatives of what holds each entry."""
        lower, upper = flat.limits.box
        knot = 0 if flat.kinks is None else flat.kinks.nearest_bend(self.x)
        ends = jnp.where(self.at_lower, lower, jnp.where(self.at_upper, upper, knot))
        ends = jnp.where(self.free, 0, ends)
        return self.x + (ends - lax.stop_gradient(ends))

    def slope(self, flat: FlatProblem, x: Array) -> Array:
        """That of cost and penalty at the free entries. The others' may be infinite, and are 0."""
        return jnp.where(self.free, flat.slopes_beside(self.x, flat.gradient(x))[1], 0)


def differentiable(
    flat: FlatProblem, x: Array, price: Array, tol: Any
) -> tuple[Array, Array, Array, Margins]:
    """x, the price, f(x) and the margins, with the derivatives that they have at an optimum."""
    count, x, flat = len(x), and_its_slack(flat, x), with_slack(flat)
    still, x, price = lax.stop_gradient((flat, x, price))
    shift, unit = scales_at(still, x, tol).shift, usable_scale(still.scale(x))
    held = Held.at(still, x, price, shift)
    free, kinked = held.free, held.free & is_at_a_kink_of_its_cost(still, x, shift)

    def conditions(point: Point) -> Point:
        x, price = point
        stationary = held.slope(flat, x) - flat.constraint.slopes_at(price)
        if _may_hold_kinks(flat, x):
            # A kink is where the costs of its two sides meet, and it moves with the params.
            stationary = jnp.where(kinked, rise_across(flat, x, shift), stationary)
        return jnp.where(free, stationary, x - held.places(flat)), flat.constraint.excess(x)

    def solve_linearized(apply: Callable[[Point], Point], right: Point) -> Point:
        hessian = _block_diagonal(
            lambda dx: apply((dx, jnp.zeros_like(price)))[0], x, flat.separable
        )
        diagonal, slopes = diagonal_of(hessian), flat.constraint.slopes_at(price)
        smooth = free & ~kinked
        # Linear costs make the system singular block by block: damp it, then refine.
        stiffness = jnp.abs(slopes) / unit + jnp.where(smooth, jnp.abs(diagonal), 0)
        damping = epsilon(x) ** DAMPING_EXPONENT * jnp.where(
            stiffness > 0, stiffness, stiffness.mean() + 1
        )
        solve = newton_solver(hessian, lax.stop_gradient(damping), smooth, flat.constraint)
        pivot = jnp.where(smooth, 1, diagonal)
        answer = (jnp.where(smooth, 0, right[0] / pivot), jnp.zeros_like(price))
        for _ in range(_REFINEMENTS):
            r, s = jax.tree.map(jnp.subtract, right, apply(answer))
            answer = jax.tree.map(jnp.add, answer, solve(jnp.where(smooth, r, 0), s))
        return answer

    x, price = lax.custom_root(conditions, (x, price), lambda _, found: found, solve_linearized)
    # The Lagrangian's term is zero, but keeps d value / d total = price when no block is free.
    excess = flat.constraint.excess(x)
    margins = margins_at(flat, x, price, shift)
    value = margins.costs.sum() - (price * (excess - lax.stop_gradient(excess))).sum()
    return x[:count], price, value, jax.tree.map(lambda rows: rows[:count], margins)


def _may_hold_kinks(flat: FlatProblem, x: Array) -> bool:
    """Where goods interact, no solve converges at a kink in a cost."""
    return flat.separable and (x.ndim == 1 or any(family.rough for family in flat.families))


def is_at_a_kink_of_its_cost(flat: FlatProblem, x: Array, shift: Array) -> Array:
    if not _may_hold_kinks(flat, x):
        return jnp.zeros(x.shape, bool)
    left, right = (flat.gradient(flat.limits.clip(x + side * shift)) for side in (-1, 1))
    jumps = right - left > _KINK * flat.gradient_change(x, shift)[1]
    return jumps & (ratio(right - left, jnp.abs(left) + jnp.abs(right)) > epsilon(x) ** 0.5)


def rise_across(flat: FlatProblem, x: Array, shift: Array) -> Array:
    """For each entry, the change in its block's cost from x - shift to x + shift."""

    def rise(shift: Array) -> Array:
        return flat.costs(flat.limits.clip(x + shift)) - flat.costs(flat.limits.clip(x - shift))

    if x.ndim == 1:
        return rise(shift)
    return lax.map(lambda good: rise(good * shift), jnp.eye(x.shape[1], dtype=x.dtype)).T


def _block_diagonal(apply: Callable[[Array], Array], x: Array, separable: bool) -> Array:
    if separable:
        return apply(jnp.ones_like(x))
    goods = jnp.eye(x.shape[1], dtype=x.dtype)
    return jax.vmap(lambda good: apply(jnp.broadcast_to(good, x.shape)), out_axes=-1)(goods)
