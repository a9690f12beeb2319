"""An upper bound on R² for scalar blocks that are not strongly convex."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem
from jaxcd._model.gap import GapReference

_GRID_RATIO = 2**0.125
_GRID_POINTS = 320
_MULTIPLIERS = 20


@jitted
def radius_bound(flat: FlatProblem, reference: GapReference, gap: Array) -> Array:
    """Bound the largest Σ L_i t_i² subject to Σ D_i(t_i) ≤ Δ₀, where D_i is block i's own gap.

    For any ν ≥ 0 it is at most ν Δ₀ + Σ_i max (L_i t² - ν D_i(t)), over the t with D_i(t) ≤ Δ₀.
    D_i grows with |t|, so on each cell of a grid the outer t and the inner D_i bound that term.
    """
    assert flat.lipschitz is not None
    lipschitz = flat.lipschitz
    blocks = flat.num_blocks
    nearest = jnp.sqrt(2 * gap / (lipschitz * blocks)) / 4
    multipliers = 3.0 ** jnp.arange(_MULTIPLIERS, dtype=gap.dtype)[:, None]

    def one_side(side: int, best: Array) -> tuple[Array, Array]:
        def next_cell(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            cell, outer, inner_gap, best = carry
            term = lipschitz * outer**2 - multipliers * inner_gap
            best = jnp.where(inner_gap <= gap, jnp.maximum(best, term), best)
            x = reference.x + side * outer
            outer_gap = jnp.fmax(reference.terms(flat, x, flat.values(x)), inner_gap)
            return cell + 1, outer * _GRID_RATIO, outer_gap, best

        def inside(carry: tuple[Array, ...]) -> Array:
            return (carry[0] < _GRID_POINTS) & (carry[2] <= gap).any()

        start: tuple[Array, ...] = (jnp.asarray(0), nearest, 0 * nearest, best)
        *_, last_gap, best = lax.while_loop(inside, next_cell, start)
        return best, (last_gap > gap).all()

    best, closed_above = one_side(1, jnp.zeros((_MULTIPLIERS, blocks), gap.dtype))
    best, closed_below = one_side(-1, best)
    bound = (multipliers[:, 0] * gap + best.sum(1)).min()
    return jnp.where(closed_above & closed_below, bound, jnp.inf)
