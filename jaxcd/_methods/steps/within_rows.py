"""The step on τ blocks within several constraints.

In the variables u = √L d the model's minimizer is the projection of -g / √L on the polyhedron of
feasible moves, which holds 0. With equalities alone that is one least-squares problem (Necoara and
Takáč, arXiv 1808.02530). With limits and inequalities it is found by the primal active-set method:
project on the face of those that are held, hold the first that blocks the way, and at a face's
minimizer let go of the one whose multiplier has the wrong sign. Every trial is feasible, and no
higher than the one before.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.floats import epsilon, tiny, usable_scale
from jaxcd._arrays.indexing import take
from jaxcd._arrays.loops import bounded_while
from jaxcd._arrays.reductions import per_block
from jaxcd._compat.settings import with_highest_precision
from jaxcd._methods.steps.models import Models, Move
from jaxcd._model.constraints.columns import Columns
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import static, struct, u32

_ROUNDING = 16  # in units of ε: a smaller rate or multiplier, relative to the step, is 0
_TRIALS = 3  # for each limit and row: only a cycle among degenerate faces would need more
# A linear cost gets enough curvature that it would move ε to minus this power times the blocks'
# size. That is far enough to reach any near limit, and keeps the least squares well conditioned.
_REACH_EXPONENT = 0.3


class _Trial(NamedTuple):
    u: Array
    sides: Array  # of the entries, and then of the rows: -1 or 1 where that end is held, else 0
    prices: Array  # of the scaled rows, with their sign reversed
    going: Array
    number: Array


@struct
class WithinRows:
    columns: Columns
    bounds: tuple[Array, Array]
    searches: bool = static()

    @classmethod
    def of(cls, flat: FlatProblem) -> "WithinRows":
        rows = flat.rows
        return cls(Columns.of(rows), rows.bounds, rows.has_slack or bool(flat.limits))

    @with_highest_precision
    def __call__(self, models: Models, levels: Any) -> Move:
        (drawn,) = models
        start = drawn.x
        slope = drawn.slope.ravel()
        matrix, touched = self.columns.of_blocks(drawn.index)
        reach = usable_scale(jnp.abs(start).sum()) / epsilon(start) ** _REACH_EXPONENT
        curvature = (per_block(drawn.lipschitz, start) * jnp.ones_like(start)).ravel()
        least = lax.stop_gradient(jnp.abs(slope).max() / reach) + tiny(start) ** 0.5
        root = jnp.sqrt(jnp.where(curvature > 0, curvature, least))
        lengths = lax.stop_gradient(usable_scale(jnp.abs(matrix / root).sum(1)))
        scaled = matrix / root / lengths[:, None]
        here = None if levels is None else take(levels, touched)
        bounds = [take(bound, touched) for bound in self.bounds]
        ends = [
            jnp.concatenate(
                [
                    _times((limit - start).ravel(), root),
                    0 * lengths if here is None else (bound - here) / lengths,
                ]
            )
            for limit, bound in zip(drawn.limits.box, bounds, strict=True)
        ]
        found = _projected(-slope / root, scaled, ends[0], ends[1], self.searches)
        sides = found.sides[: start.size].reshape(start.shape)
        row_sides = found.sides[start.size :]
        y = drawn.limits.clip(start + (found.u / root).reshape(start.shape))
        if drawn.limits:
            y = jnp.where(sides < 0, drawn.lower, jnp.where(sides > 0, drawn.upper, y))
        slopes = (-root * (found.prices @ scaled)).reshape(start.shape)
        priced_change = jnp.zeros_like(reach)
        if here is not None:
            there = jnp.clip(here + lengths * (scaled @ found.u), *bounds)
            there = jnp.where(row_sides < 0, bounds[0], jnp.where(row_sides > 0, bounds[1], there))
            levels = levels.at[touched].set(there)
            priced_change = -(found.prices / lengths) @ (there - here)
        return Move((y,), levels, (slopes,), priced_change)


def _times(room: Array, factor: Array) -> Array:
    """An infinite room has no derivative with respect to the factor."""
    return jnp.where(jnp.isfinite(room), jnp.where(jnp.isfinite(room), room, 0) * factor, room)


def _projected(wanted: Array, rows: Array, low: Array, high: Array, searches: bool) -> _Trial:
    """Return the u nearest to `wanted` with low ≤ (u, rows @ u) ≤ high."""
    size = len(wanted)
    fixed = low == high
    noise = _ROUNDING * epsilon(wanted)

    def improve(trial: _Trial) -> _Trial:
        held = fixed | (trial.sides != 0)
        pull = wanted - trial.u
        face = rows * held[size:, None] * ~held[:size]
        inverse = jnp.linalg.pinv(face)
        free_pull = jnp.where(held[:size], 0, pull)
        prices = jnp.where(held[size:], free_pull @ inverse, 0)
        move = free_pull - prices @ face
        move -= inverse @ (face @ move)  # the first pass leaves an error of the size of the pull
        if not searches:
            return trial._replace(u=move, prices=prices)
        move = jnp.where(
            jnp.abs(move).max() > noise * epsilon(move) ** 0.25 * jnp.abs(pull).max(), move, 0
        )

        value, rate = (jnp.concatenate([v, rows @ v]) for v in (trial.u, move))
        end = jnp.where(rate > 0, high, low)
        nearing = ~held & (jnp.abs(rate) > noise * jnp.abs(move).max()) & jnp.isfinite(end)
        room = jnp.where(nearing, end - value, 0) / jnp.where(nearing, rate, 1)
        lengths = jnp.where(nearing, jnp.maximum(room, 0), jnp.inf)
        multiplier = trial.sides * jnp.concatenate([pull - prices @ rows, prices])
        blocked = lengths.min() < 1
        slack = multiplier.min() < -noise * jnp.abs(pull).max()
        place = jnp.where(blocked, lengths.argmin(), multiplier.argmin())
        side = jnp.where(blocked, jnp.sign(rate), 0)
        changed = (jnp.arange(len(low)) == place) & (blocked | slack)
        return _Trial(
            u=trial.u + jnp.minimum(lengths[lengths.argmin()], 1) * move,
            sides=jnp.where(changed, side, trial.sides),
            prices=prices,
            going=(blocked | slack) & (trial.number + 1 < most),
            number=trial.number + 1,
        )

    most = _TRIALS * len(low)
    zeros = jnp.zeros_like(low)
    first = _Trial(zeros[:size], zeros, zeros[size:], jnp.asarray(True), jnp.asarray(0, u32))
    return (
        bounded_while(lambda trial: trial.going, improve, first, most)
        if searches
        else improve(first)
    )
