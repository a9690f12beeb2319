"""One step of Mehrotra's predictor-corrector method.

With the barrier's gradient b and Hessian Σ (`barriers.py`), and v = (x, s) and B = [A, -I] as in
`kkt/system.py`, a Newton step on the optimality conditions is

    (H + Σ + ρ) dv - Bᵀ dy = Bᵀ y - g - b,        B dv + δ dy = -B v.

ρ and δ are proximal terms, centred at the present point, so they leave the optimum where it is.
x stays strictly inside its limits, where the costs are defined, and meets the rows only at the end.

An *elastic* step ignores the costs, and minimizes ½ ‖B v‖². That always has a minimizer, and its y
is 0 or else proves that no x is feasible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, ratio
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.barriers import Barriers, complementarity, longest_steps, moved
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import (
    Expansion,
    Iterate,
    scale_of,
    sizes_at,
    slope_terms,
)
from jaxcd._solve.kkt.system import Regularization, Vector, factor, join, residual, split
from jaxcd._solve.optimality.noise import cost_noise
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes, row_rounding
from jaxcd._trees import select, u32

MAX_HALVINGS = 60  # a step is then below the rounding of x in either precision


class Step(NamedTuple):
    reached: Iterate
    direction: Vector
    farthest: Array  # x, had the line search not shortened the step
    sizes: Sizes
    objective_scale: Array  # Σ |g x|, the scale of f
    infeasibility: Array  # the rows' largest residual before the step
    decrement: Array  # Newton's, squared
    length: Array  # the shorter of the two
    halvings: Array
    error: Array  # that the solve left in the rows, relative to their residual


def newton_step(
    flat: FlatProblem,
    found: FoundKinks | None,
    now: Iterate,
    first: Sizes,
    regularization: Regularization,
    elastic: Array,
    damping: Array,
) -> Step:
    """Take one predictor-corrector step. `first` are the sizes at the start."""
    rows = flat.rows
    barriers = Barriers.of(flat, found, ~elastic)
    point, pairs, barrier = now
    free = barriers.lower < barriers.upper
    count = barriers.num_pairs
    eps = epsilon(barrier)
    costs = Expansion.at(flat, found, point.v, ~elastic)
    slopes = costs.gradient + barriers.piece(point.v, True).slope
    sizes = sizes_at(rows, point.v, slopes, first)

    # Factor. The second part of ρ keeps rounding in a slope from moving a flat entry far.
    scale = scale_of(rows, point.v, sizes, first)
    noise = ROUNDING * eps * slope_terms(rows, slopes, point.y)
    diagonal = barriers.hessian(pairs) + regularization.primal / scale**2 + noise / scale
    diagonal += join(jnp.where(elastic, 0, damping), jnp.zeros_like(point.y))
    elasticity = jnp.where(elastic, rows.row_units**2 * first.x / first.slope, 0)
    solve, delta = factor(
        rows,
        costs.hessian,
        jnp.where(free, diagonal, jnp.inf),
        regularization.dual,
        sizes,
        elasticity,
    )
    unmet = residual(rows, costs.gradient, point)
    # Rows that leave no room may cross by their rounding, and no finite prices would close that.
    rounding = row_rounding(rows, *split(rows, point.v), sizes)
    unmet = Vector(unmet.v, jnp.where(jnp.abs(unmet.y) > tuning.ROW_NOISE * rounding, unmet.y, 0))

    def right_side(targets: list[Array]) -> Vector:
        return Vector(unmet.v - barriers.gradient(pairs, targets), unmet.y - elasticity * point.y)

    def curvature_along(step: Vector) -> Array:
        return jnp.sum(step.v * costs.change(rows, step.v))

    # The predictor aims at s z = 0. The share of Σ s z that it would leave, cubed, sets the target.
    targets = [jnp.zeros_like(barrier)] * len(pairs)
    affine = solve(right_side(targets))
    predicted = barriers.change(pairs, targets, affine.v)
    reach = longest_steps(pairs, predicted, 1)
    left = ratio(complementarity(moved(pairs, predicted, *reach)), complementarity(pairs))
    fall = jnp.clip(left**3, eps**0.5, 1)
    # On a curved cost the barrier must not fall faster than Newton's method closes in.
    to_come = jnp.where(count > 0, tuning.CURVED_SHARE * curvature_along(affine) / count, 0)
    target = jnp.maximum(fall * barrier, jnp.minimum(barrier / 2, to_come))

    # The corrector aims at that target, less the predictor's second-order term.
    trust = jnp.where(jnp.minimum(*reach) < tuning.SHORT_PREDICTOR, reach[0] * reach[1], 1)
    targets = [target - trust * change.products for change in predicted]
    wanted = right_side(targets)
    infeasibility = jnp.max(jnp.abs(wanted.y) / rows.row_units) + eps**tuning.UNSEEN * sizes.x

    def missed_by(step: Vector) -> Vector:
        more = residual(rows, costs.change(rows, step.v) + diagonal * step.v, step)
        return Vector(wanted.v + more.v, wanted.y + more.y - elasticity * step.y)

    def error_of(missed: Vector) -> Array:
        return (
            jnp.max(jnp.maximum(jnp.abs(missed.y) - rounding, 0) / rows.row_units) / infeasibility
        )

    # While δ is too small to matter, its centre is y = 0. That keeps the prices of redundant rows
    # from drifting together, which would cost them digits.
    pull = jnp.where((delta * point.y**2).sum() <= barrier, delta * point.y, 0)
    step, error = _refined(solve, Vector(wanted.v, wanted.y - pull), missed_by, error_of)

    # Go most of the way to the nearest limit at most, and only as far as the model of f holds.
    changes = barriers.change(pairs, targets, step.v)
    length, dual_length = longest_steps(pairs, changes, 1 - jnp.clip(fall, *tuning.LEFT_OVER))
    curvature = curvature_along(step)
    decrement = curvature + jnp.sum(diagonal * step.v**2)
    x, dx, gradient = (split(rows, v)[0] for v in (point.v, step.v, costs.gradient))
    farthest = flat.limits.clip(x + length * dx)

    def costs_at(x: Array) -> Array:
        x = flat.limits.clip(x)
        return flat.costs(x) if found is None else found.costs(flat, x)

    noise = jnp.sum(cost_noise(flat, flat.limits.clip(x)))
    length, halvings = shortened(costs_at, noise, x, dx, gradient, decrement, length, ~elastic)
    together = (halvings > 0) | (curvature > tuning.NEARLY_LINEAR * decrement) | elastic
    shorter = jnp.minimum(length, dual_length)
    length, dual_length = (jnp.where(together, shorter, own) for own in (length, dual_length))
    pairs = moved(pairs, changes, length, dual_length)
    v = jnp.clip(point.v + length * step.v, barriers.lower, barriers.upper)
    # Without any pairs the barrier still falls, because ρ follows it.
    barrier = jnp.where(
        count > 0, barriers.mean_product(pairs), barrier + shorter * (target - barrier)
    )
    reached = Iterate(Vector(v, point.y + dual_length * step.y), pairs, barrier)
    objective_scale = jnp.sum(jnp.abs(slopes * point.v))
    return Step(
        reached,
        step,
        farthest,
        sizes,
        objective_scale,
        infeasibility,
        decrement,
        shorter,
        halvings,
        error,
    )


class _Refinement(NamedTuple):
    step: Vector
    missed: Vector
    error: Array
    solves: Array
    going: Array


def _refined(
    solve: Callable[[Vector], Vector],
    right_side: Vector,
    missed_by: Callable[[Vector], Vector],
    error_of: Callable[[Vector], Array],
) -> tuple[Vector, Array]:
    """Refine iteratively, which undoes δ and the factor's rounding for as long as that works.

    An interior step needs only three digits, so Krylov's method would save no steps.
    """

    def refine(old: _Refinement) -> _Refinement:
        step = old.step.plus(solve(old.missed))
        error = error_of(missed := missed_by(step))
        going = (
            (error > tuning.ACCURATE_STEP)
            & (error < old.error / 2)
            & (old.solves + 1 < tuning.STEP_SOLVES)
        )
        step, error = select(error > old.error, (old.step, old.error), (step, error))
        return _Refinement(step, missed, error, old.solves + 1, going)

    zero = Vector(*map(jnp.zeros_like, right_side))
    unknown = jnp.asarray(jnp.inf, right_side.y.dtype)
    first = _Refinement(zero, right_side, unknown, jnp.asarray(0, u32), jnp.asarray(True))
    last = control.while_loop(lambda now: now.going, refine, first)
    return last.step, last.error


def shortened(
    costs_at: Callable[[Array], Array],
    noise: Array,
    x: Array,
    dx: Array,
    gradient: Array,
    decrement: Array,
    length: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Backtrack by Armijo's rule on the Lagrangian, whose slope is minus the decrement.

    `noise` is that of the sum of the costs at x.
    """
    costs = costs_at(x)
    terms = jnp.sum(jnp.abs(costs)) + jnp.sum(jnp.abs(gradient) * (jnp.abs(x) + jnp.abs(dx)))
    slope = jnp.sum(gradient * dx)
    noise = 2 * (noise + ROUNDING * epsilon(x) * terms)

    def too_long(search: tuple[Array, Array]) -> Array:
        length, halvings = search
        rise = jnp.sum(costs_at(x + length * dx) - costs) - length * slope
        allowed = noise + (1 - tuning.ARMIJO) * length * decrement
        return wanted & ~(rise <= allowed) & (halvings < MAX_HALVINGS)

    first = length, jnp.asarray(0, u32)
    return control.while_loop(too_long, lambda search: (search[0] / 2, search[1] + 1), first)
