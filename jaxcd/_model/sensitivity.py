"""Derivatives of the optimum, from the optimality conditions instead of the search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import epsilon, ratio, usable_scale
from jaxcd._model.flat import FlatProblem
from jaxcd._model.margins import Margins, margins_at
from jaxcd._model.newton import DAMPING_EXPONENT, diagonal_of, newton_solver
from jaxcd._model.scales import scales_at

Point = tuple[Array, Array]  # x and the price
_REFINEMENTS = 3  # each gains a factor of about the damping, so three get to rounding
_KINK = 100  # a slope that jumps this many times more than its curvature explains has a kink


def differentiable(
    flat: FlatProblem, x: Array, price: Array, tol: Any
) -> tuple[Array, Array, Array, Margins]:
    """x, the price, f(x) and the margins, with the derivatives that they have at an optimum."""
    x, price = lax.stop_gradient((x, price))
    scales = scales_at(lax.stop_gradient(flat), x, tol)
    scale, shift = lax.stop_gradient(flat.scale(x)), scales.shift
    at_lower, at_upper, kinked = _active_set(flat, x, price, shift)
    free = ~(at_lower | at_upper)
    unit = usable_scale(scale)

    def conditions(point: Point) -> Point:
        x, price = point
        lower, upper = flat.limits.box
        stationary = flat.gradient(x) - flat.constraint.slopes_at(price)
        if x.ndim == 1:
            # A kink is where the costs of its two sides meet, and it moves with the params.
            left, right = (flat.values(flat.limits.clip(x + side * shift)) for side in (-1, 1))
            stationary = jnp.where(kinked, right - left, stationary)
        held = x - jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))
        return jnp.where(free, stationary, held), flat.constraint.excess(x)

    def solve_linearized(apply: Callable[[Point], Point], right: Point) -> Point:
        hessian = _block_diagonal(lambda dx: apply((dx, jnp.zeros_like(price)))[0], x)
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
    return (
        x,
        price,
        margins.costs.sum() - (price * (excess - lax.stop_gradient(excess))).sum(),
        margins,
    )


def _active_set(flat: FlatProblem, x: Array, price: Array, shift: Array) -> tuple[Array, ...]:
    sides, (_, smooth_change) = (
        margins_at(flat, x, price, shift).sides,
        flat.gradient_change(x, shift),
    )
    at_lower, at_upper = sides < 0, sides > 0
    if x.ndim > 1:
        return at_lower, at_upper, jnp.zeros(x.shape, bool)
    left, right = (flat.gradient(flat.limits.clip(x + side * shift)) for side in (-1, 1))
    size = jnp.abs(left) + jnp.abs(right)
    jumps = right - left > _KINK * smooth_change
    jumps &= ratio(right - left, size) > epsilon(x) ** 0.5
    return at_lower, at_upper, jumps & (sides == 0)


def _block_diagonal(apply: Callable[[Array], Array], x: Array) -> Array:
    if x.ndim == 1:
        return apply(jnp.ones_like(x))
    goods = jnp.eye(x.shape[1], dtype=x.dtype)
    return jax.vmap(lambda good: apply(jnp.broadcast_to(good, x.shape)), out_axes=-1)(goods)
