"""One step of Mehrotra's predictor-corrector method, within several constraints.

Give each row a variable s = A x, whose limits are the row's bounds, and let v = (x, s). An
equality is a row whose s cannot move. With the forces and stiffnesses Σ of the limits and kinks
(`barriers.py`), a Newton step on the optimality conditions is

    (H + Σ + ρ) dx - Aᵀ dy = Aᵀ y - g - force,
        (Σ + ρ) ds +    dy =    - y - force,
          A dx - ds + δ dy = s - A x.

Eliminating ds leaves the system of `system.py`. The small ρ and δ make it solvable where costs are
flat and rows redundant. They are proximal terms around the present point, so they slow the steps
a little and leave the optimum where it is. x stays inside its limits, and the rows are met only
at the end.

1. The predictor aims at s z = 0. The share of Σ s z that it would leave, cubed, sets the target.
2. The corrector aims at that target, less the predictor's second-order term.
3. x goes most of the way to the nearest limit at most, and then half as far until the quadratic
   model of f has held along the step.

An *elastic* step ignores the costs, and minimizes ½ ‖A x - s‖² / δ for a δ that is not small. That
always has a minimizer, and its y is 0 or else proves that the rows clash.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import control, epsilon, long_sum, ratio, tiny, u32
from jaxcd._model.flat import FlatProblem
from jaxcd._model.linear.rows import LinearRows
from jaxcd._solve.interior_point.barriers import (
    AllPairs,
    Barriers,
    complementarity,
    longest_steps,
    moved,
)
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.kkt.blocks import diagonal_of, times_blocks
from jaxcd._solve.kkt.system import eliminates_prices, row_solver
from jaxcd._solve.row_certificate import Sizes

# ρ and δ are ε to these powers in the units of the problem: above rounding, and small enough that
# a few steps undo them. A system that divides by δ needs the larger one.
_RHO_EXPONENT, _DELTA_EXPONENT, _DIVISOR_EXPONENT = 0.65, 0.75, 0.5
_CURVATURE_SHARE = 0.01  # of an entry's own curvature, that the others' costs may add to its ρ
_ROUNDING = 8  # in units of ε: the error allowed for in a cost, and in a Hessian's row
# A step leaves at most this share of the nearest slack, and less as the barrier falls.
_MOST_LEFT_OVER = 0.005
_SHORT_PREDICTOR = 0.1  # below this length its second-order term is scaled down to match
_ARMIJO = 0.1  # the share of the predicted fall that a step must achieve
MAX_HALVINGS = 60  # a step is then below the rounding of x in either precision
# x and the prices go different lengths only if f gives less than this share of the step's
# curvature. Otherwise that would spoil the balance between gradient and prices.
_NEARLY_LINEAR = 0.1
_PUSHED = 1000  # a slope this many times the prices' is held by a limit, and is not typical


class Iterate(NamedTuple):
    point: Array  # v
    price: Array
    pairs: AllPairs


class Step(NamedTuple):
    reached: Iterate
    direction: Iterate
    farthest: Array  # x, had the step not been shortened
    sizes: Sizes
    decrement: Array  # Newton's, squared
    length: Array  # the shorter of the two
    halvings: Array
    error: Array  # that rounding left in the rows' equations, relative to their right-hand side


class Caution(NamedTuple):
    """Two factors that grow when the linear algebra has trouble."""

    care: Array  # as for `row_solver`
    damping: Array  # on ρ


def apart(flat: FlatProblem, v: Array) -> tuple[Array, Array]:
    """x and s."""
    entries = flat.constraint.matrix.shape[1]
    return v[:entries].reshape(flat.shape), v[entries:]


def dampings(
    rows: LinearRows,
    x: Array,
    slope: Array,
    hessian: Array,
    sizes: Sizes,
    elastic: Array | bool = False,
) -> tuple[Array, Array]:
    """ρ for each entry of x, and δ for each row, in their own units."""
    eps = epsilon(x)
    scale = jnp.abs(x) + sizes.x * rows.units
    curvature = jnp.abs(diagonal_of(hessian))
    shared = eps**_RHO_EXPONENT * sizes.work / scale**2
    damping = jnp.where(curvature > 0, jnp.minimum(shared, _CURVATURE_SHARE * curvature), shared)
    damping += eps**_RHO_EXPONENT * slope / scale + tiny(x) ** 0.5
    if hessian.ndim == 3:
        damping += _ROUNDING * eps * x.shape[1] * curvature
    unit = rows.squares * sizes.x * (sizes.x / sizes.work)
    exponent = _DIVISOR_EXPONENT if eliminates_prices(rows, hessian) else _DELTA_EXPONENT
    return damping, jnp.where(elastic, unit, eps**exponent * unit)


def newton_step(
    flat: FlatProblem,
    now: Iterate,
    found: FoundKinks | None,
    first: Sizes,
    caution: Caution,
    elastic: Array,
) -> Step:
    """`first` are the sizes at the start."""
    rows, barriers, (point, price, pairs) = flat.constraint, Barriers.of(flat, found, ~elastic), now
    (x, s), free, eps = apart(flat, point), barriers.lower < barriers.upper, epsilon(point)
    (free_x, free_s), slopes = apart(flat, free), rows.slopes_at(price)
    gradient, hessian = (
        (flat.gradient(x), flat.curvature(x)) if found is None else found.slopes(flat, x)
    )
    gradient = jnp.where(free_x & ~elastic, gradient, 0)
    hessian = jnp.where((free_x if hessian.ndim < 3 else True) & ~elastic, hessian, 0)
    pull = jnp.concatenate([(slopes - gradient).ravel(), -price])

    products, count, paid = complementarity(pairs), barriers.num_pairs, jnp.abs(slopes)
    slope = jnp.minimum(jnp.abs(flat.slope_nearest(x, gradient, slopes)), _PUSHED * paid) + paid
    # Neither size may vanish where the optimum is x = 0, or has no slopes.
    size = jnp.maximum(long_sum(jnp.abs(x) / rows.units) / x.size, eps**0.5 * first.x)
    work = long_sum(jnp.where(free_x, slope * jnp.abs(x), 0)) / x.size + products / count
    sizes = Sizes(size, jnp.where(elastic, first.work, jnp.maximum(work, eps**0.5 * first.work)))
    damping, delta = dampings(rows, x, slope, hessian, sizes, elastic)
    damping *= caution.damping
    shortfall = s - rows.of(x) - jnp.where(elastic, delta * price, 0)
    stiff_x, stiff_s = apart(flat, barriers.stiffness(pairs))
    give = jnp.where(free_s, 1 / (stiff_s + eps**2 / delta), 0)
    solve = row_solver(rows, hessian, stiff_x + damping, free_x, give + delta, caution.care)

    def toward(targets: list[Array], passes: int) -> Iterate:
        r_x, r_s = apart(flat, jnp.where(free, pull - barriers.force(pairs, targets), 0))
        dx, dy = solve(r_x.ravel(), shortfall + give * r_s, passes)
        ds = give * (r_s - dy)
        if rows.has_slack:  # where a row is slack its price is tiny, and dx tells ds better
            ds = jnp.where(give * eps**0.5 > delta, rows.of(dx) + delta * dy - shortfall, ds)
        move = jnp.concatenate([dx, ds])
        return Iterate(move, dy, barriers.change(pairs, targets, move))

    predictor = toward([jnp.zeros((), x.dtype)] * len(pairs), 1).pairs
    reach = longest_steps(pairs, predictor, 1)
    fall = ratio(complementarity(moved(pairs, predictor, *reach)), products) ** 3
    # The floor is for degenerate entries, whose slack falls only as the barrier's square root.
    target = jnp.maximum(jnp.clip(fall, eps**0.5, 1) * products / count, eps**2.5 * sizes.work)
    trust = jnp.where(jnp.minimum(*reach) < _SHORT_PREDICTOR, reach[0] * reach[1], 1)
    step = toward([target - trust * change.products for change in predictor], 2)

    share = 1 - jnp.clip(products / count / sizes.work, eps**0.5, _MOST_LEFT_OVER)
    length, dual_length = longest_steps(pairs, step.pairs, share)
    dx, ds = apart(flat, step.point)
    bending = long_sum(dx * times_blocks(hessian, dx))
    decrement = bending + long_sum((stiff_x + damping) * dx**2) + (stiff_s * ds**2).sum()
    farthest = flat.limits.clip(x + length * dx)

    def costs(x: Array) -> Array:
        x = flat.limits.clip(x)
        return flat.costs(x) if found is None else found.costs(flat, x)

    length, halvings = _shortened(costs, x, dx, gradient, decrement, length, ~elastic)
    together = (halvings > 0) | (bending > _NEARLY_LINEAR * decrement)
    shorter = jnp.minimum(length, dual_length)
    length = jnp.where(together | elastic, shorter, length)
    dual_length = jnp.where(together | elastic, shorter, dual_length)
    reached = Iterate(
        jnp.clip(point + length * step.point, barriers.lower, barriers.upper),
        price + dual_length * step.price,
        moved(pairs, step.pairs, length, dual_length),
    )
    missed = jnp.abs(rows.of(dx) - ds + delta * step.price - shortfall) / rows.lengths
    error = missed.max() / ((jnp.abs(shortfall) / rows.lengths).max() + _ROUNDING**2 * eps * size)
    return Step(reached, step, farthest, sizes, decrement, shorter, halvings, error)


def _shortened(
    costs_at: Callable[[Array], Array],
    x: Array,
    dx: Array,
    gradient: Array,
    decrement: Array,
    length: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Armijo's rule on the Lagrangian, whose slope along the step is minus the decrement."""
    costs, slope = costs_at(x), long_sum(gradient * dx)
    size = jnp.abs(costs).sum() + long_sum(jnp.abs(gradient) * (jnp.abs(x) + jnp.abs(dx)))

    def too_long(search: tuple[Array, Array]) -> Array:
        length, halvings = search
        rise = long_sum(costs_at(x + length * dx) - costs) - length * slope
        allowed = _ROUNDING * epsilon(x) * size + (1 - _ARMIJO) * length * decrement
        return wanted & ~(rise <= allowed) & (halvings < MAX_HALVINGS)

    first = length, jnp.asarray(0, u32)
    return control.while_loop(too_long, lambda search: (search[0] / 2, search[1] + 1), first)
