"""Derivatives of the optimum, by the implicit function theorem.

The active set is held: the entries on limits and kinks stay on them, and the rows that bind stay on
their bounds. The optimality conditions are then equations in the free entries and the prices, and
their Jacobian is the KKT matrix. The value needs no solve, by the envelope theorem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.floats import default_tolerance, epsilon, ratio
from jaxcd._compat import control
from jaxcd._compat.derivatives import with_partial_derivative
from jaxcd._model.family import may_have_kinks
from jaxcd._model.flat import FlatProblem
from jaxcd._model.margins import Margins, margins_at
from jaxcd._solve.derivatives.system import solve_active_set
from jaxcd._solve.derivatives.zero_priors import has_priors, moves_and_costs
from jaxcd._solve.kkt.blocks import diagonal_of
from jaxcd._solve.kkt.system import Vector
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes

_KINK = 100  # a slope that jumps this many times more than its curvature explains has a kink


class Optimum(NamedTuple):
    x: Array
    price: Array
    value: Array
    margins: Margins


class _ActiveSet(NamedTuple):
    """The entries and rows that are held, which have no derivatives themselves."""

    x: Array
    at_lower: Array
    at_upper: Array
    at_knot: Array  # of a penalty
    jump: Array  # of the slope, where an entry is at a kink in its cost, and else 0
    shift: Array  # how far away that kink may be
    row_sides: Array  # the sign of each row's price
    binding: Array
    asked: Array  # the slope that the prices ask of each cost, without its penalty's

    @classmethod
    def at(cls, flat: FlatProblem, x: Array, price: Array, shift: Array) -> "_ActiveSet":
        margins = margins_at(flat, x, price, shift)
        lower, upper = flat.limits.box
        # A tiny entry is near its limit too, but held only if Newton's step would take it there.
        curvature = diagonal_of(flat.curvature(x))
        room = flat.limits.room(x)
        pressed = ~(room * curvature > jnp.abs(margins.marginal_costs - margins.slopes))
        sides = jnp.where(pressed | (room <= flat.resolution) | (lower == upper), margins.sides, 0)
        at_knot = jnp.zeros(x.shape, bool)
        if flat.kinks is not None:
            at_knot = (jnp.abs(flat.kinks.nearest_kink(x) - x) <= shift) & (sides == 0)
        jump = jnp.where((sides == 0) & ~at_knot, _jump_of_slope(flat, x, shift), 0)
        binding = (price != 0) | (flat.rows.lower == flat.rows.upper)
        asked = margins.slopes - flat.slopes_beside(x, jnp.zeros_like(x))[1]
        return cls(x, sides < 0, sides > 0, at_knot, jump, shift, jnp.sign(price), binding, asked)

    @property
    def free(self) -> Array:
        return ~(self.at_lower | self.at_upper | self.at_knot | (self.jump > 0))

    def placed(self, flat: FlatProblem, x: Array) -> Array:
        """Return x for the free entries. The others have the derivatives of what holds them."""
        lower, upper = flat.limits.box
        ends = jnp.where(self.at_lower, lower, jnp.where(self.at_upper, upper, 0))
        if flat.kinks is not None:
            ends = jnp.where(self.at_knot, flat.kinks.nearest_kink(self.x), ends)
        if _may_have_kinks(flat):
            # As a kink moves, the cost's rise across it changes by the jump times that move.
            kinked = self.jump > 0
            rise = _rise_across(flat, self.x, jnp.where(kinked, self.shift, 0))
            ends = jnp.where(kinked, -rise / jnp.where(kinked, self.jump, 1), ends)
        if has_priors(flat):
            ends += moves_and_costs(flat, self.asked)[0]
        return jnp.where(self.free, x, self.x + (ends - lax.stop_gradient(ends)))

    def excess(self, flat: FlatProblem, x: Array) -> Array:
        """Of two equal bounds, the one that the price belongs to has the derivative."""
        rows = flat.rows
        bound = jnp.where(self.row_sides > 0, rows.lower, rows.upper)
        return jnp.where(self.binding, rows.of(x) - jnp.where(self.binding, bound, 0), 0)


def differentiable(
    flat: FlatProblem, x: Array, price: Array, shift: Array | None = None
) -> Optimum:
    """Return an optimum, with the derivatives that it has in the problem's numbers.

    `shift` is how far each entry may be from where it should be; by default, its tolerance.
    """
    # Inside `shard_map`, the rules for implicit derivatives need all that they read to vary alike.
    flat, x, price, shift = control.varying((flat.in_rows(), x, price, shift))
    shape = price.shape
    still, x, price = lax.stop_gradient((flat, x, price.ravel()))
    rows = still.rows
    if shift is None:
        shift = default_tolerance(x) * jnp.abs(x) + ROUNDING * epsilon(x) * rows.typical(x)
    active = _ActiveSet.at(still, x, price, shift)
    free = active.free
    binding = active.binding

    # One vector, because JAX cannot transpose a solve if a part of its right-hand side is constant.
    def unpacked(z: Array) -> Vector:
        return Vector(z[: x.size].reshape(x.shape), z[x.size :])

    def point_of(z: Array) -> Vector:
        x, price = unpacked(z)
        return Vector(active.placed(flat, x), jnp.where(binding, price, 0))

    def conditions(z: Array) -> Array:
        """Return the optimality conditions, written so that their Jacobian is symmetric."""
        x, price = point_of(z)
        slopes = flat.slopes_beside(active.x, flat.gradient(still.inside(x)))[1]
        stationary = slopes - flat.rows.slopes_at(price)
        return jnp.where(unknown, jnp.append(stationary, -active.excess(flat, x)), z)

    def solve(_: Callable[[Array], Array], right: Array) -> Array:
        gradient = still.gradient(still.inside(x))
        hessian = still.curvature(still.inside(x))
        both_free = free if hessian.ndim < 3 else free[:, :, None] & free[:, None, :]
        sizes = Sizes.usable_at(rows, x, jnp.where(free, gradient, 0))
        r, b = unpacked(jnp.where(unknown, right, 0))
        answer = solve_active_set(
            rows, jnp.where(both_free, hessian, 0), free, binding, sizes, Vector(r, -b)
        )
        return jnp.where(unknown, jnp.append(*answer), right)

    def solve_linearized(jacobian: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(jacobian, right, solve, symmetric=True)

    unknown = jnp.append(free, binding)
    found = jnp.append(jnp.where(free, x, 0), price)
    point = point_of(lax.custom_root(conditions, found, lambda _, found: found, solve_linearized))
    value = with_partial_derivative(_lagrangian)(flat, point, active)
    return Optimum(point.v, point.y.reshape(shape), value, margins_at(flat, *point, shift))


def _lagrangian(flat: FlatProblem, point: Vector, active: _ActiveSet) -> Array:
    """Return f(x), with the derivative that the optimal value has in the problem's numbers."""
    x = active.placed(flat, point.v)
    excess = active.excess(flat, x)
    unseen = moves_and_costs(flat, active.asked)[1].sum() if has_priors(flat) else 0
    return flat.value(x) + unseen - (point.y * (excess - lax.stop_gradient(excess))).sum()


def _may_have_kinks(flat: FlatProblem) -> bool:
    """Where goods interact, no solve converges at a kink in a cost."""
    return flat.separable and any(may_have_kinks(family.function) for family in flat.families)


def _jump_of_slope(flat: FlatProblem, x: Array, shift: Array) -> Array:
    if not _may_have_kinks(flat):
        return jnp.zeros_like(x)
    left, right = (flat.gradient(flat.limits.clip(x + side * shift)) for side in (-1, 1))
    sudden = (right - left > _KINK * flat.gradient_change(x, shift)[1]) & (
        flat.limits.room(x) > shift
    )
    visible = ratio(right - left, jnp.abs(left) + jnp.abs(right)) > epsilon(x) ** 0.5
    return jnp.where(sudden & visible, right - left, 0)


def _rise_across(flat: FlatProblem, x: Array, shift: Array) -> Array:
    """Return, for each entry, the change in its block's cost from x - shift to x + shift."""

    def rise(shift: Array) -> Array:
        return flat.costs(x + shift) - flat.costs(x - shift)

    if x.ndim == 1:
        return rise(shift)
    return lax.map(lambda good: rise(good * shift), jnp.eye(x.shape[1], dtype=x.dtype)).T
