"""The safeguard that lets the polish start far from the optimum, where all costs are curved.

At prices y, each entry responds with the x_i(y) within its limits that minimizes its quadratic
model less (Aᵀ y)_i x_i. The dual function D(y) is concave, and its gradient is each row's bound
less A x(y). Its Hessian is -A H⁻¹ Aᵀ over the entries that are off their limits, which is the
matrix that the polish factors. So a polishing step is a Newton step on D.

Such steps may cycle among active sets, unless each raises D. So the prices are taken back along the
step until D has risen, and a price that would change its sign stays at 0. This is
Bertsekas's projected Newton method (1982). The responses then are the next guess.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance
from jaxcd._arrays.reductions import anywhere
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.active_set import Guess
from jaxcd._solve.interior_point.barriers import Barriers
from jaxcd._solve.interior_point.iterate import Expansion
from jaxcd._solve.kkt.system import Vector, join, split


def has_few_prices(flat: FlatProblem) -> bool:
    """Return whether the safeguard is worth compiling. It needs goods that do not interact."""
    return flat.separable and len(flat.rows.lower) <= tuning.FEW_ROWS


def is_curved(flat: FlatProblem, costs: Expansion) -> Array:
    """Return whether every entry that can move has one response to a price."""
    lower, upper = flat.limits.box
    return ~anywhere(~(costs.hessian > 0) & (lower < upper))


class _Trial(NamedTuple):
    length: Array  # of the next one
    price: Array
    x: Array
    rose: Array
    going: Array


def ascended(
    flat: FlatProblem, barriers: Barriers, costs: Expansion, guess: Guess, dy: Array
) -> tuple[Guess, Array]:
    """Return the guess at new prices along dy, and whether D rose by more than the tolerance."""
    rows = flat.rows
    (v, y), held, rising = guess
    x, s = split(rows, v)
    binding = split(rows, held)[1]
    gradient = split(rows, costs.gradient)[0]
    (_, end, above), (begin, _, below) = (
        [split(rows, part)[0] for part in barriers.piece(v, side)] for side in (True, False)
    )
    curvature = jnp.where(costs.hessian > 0, costs.hessian, 1)
    least = jnp.where(binding & (s == rows.upper), -jnp.inf, 0)
    most = jnp.where(binding & (s == rows.lower), jnp.inf, 0)
    y = jnp.clip(y, least, most)
    unmet = s - rows.of(x)

    def responses(price: Array) -> tuple[Array, Array]:
        """Return x(y), and D(y) less the costs at x."""
        pull = rows.slopes_at(price) - gradient
        pull -= jnp.where(pull > above, above, jnp.where(pull < below, below, pull))
        moved = jnp.clip(x + pull / curvature, begin, end)
        gains = (moved - x) * (pull - curvature / 2 * (moved - x))
        return moved, (price * unmet).sum() - gains.sum()

    before = responses(y)[1]
    negligible = default_tolerance(x) * jnp.sum(
        jnp.abs(x) * (jnp.abs(gradient) + curvature * jnp.abs(x))
    )

    def tried(old: _Trial) -> _Trial:
        price = jnp.clip(y + old.length * dy, least, most)
        moved, dual = responses(price)
        rose = dual - before > negligible
        going = ~rose & (jnp.abs((price - y) * unmet).sum() > negligible)
        return _Trial(old.length / tuning.BACKTRACKING, price, moved, rose, going)

    first = _Trial(jnp.ones_like(before), y, x, jnp.asarray(False), is_curved(flat, costs))
    _, price, x, rose, _ = control.while_loop(lambda trial: trial.going, tried, first)

    s = jnp.where(price != 0, s, rows.levels(x))
    held = join((x == begin) | (x == end), (s == rows.lower) | (s == rows.upper))
    # An entry that stays on a knot is at neither end of the two pieces beside it.
    held |= join((x == split(rows, v)[0]) & (below < above), jnp.zeros_like(binding))
    return Guess(Vector(join(x, s), price), held, rising), rose
