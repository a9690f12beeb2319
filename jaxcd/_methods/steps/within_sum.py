"""The exact minimizer of the drawn blocks' models, within a total or a range on the sum.

An inequality has a slack, which takes part in every step. So a run keeps the `levels` of such
rows, which are their values at x, and a step may change them within their bounds.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import clip, huge, quotient, tiny
from jaxcd._arrays.reductions import per_block
from jaxcd._methods.steps.models import Models, Move, Parts, QuadraticModel
from jaxcd._model.flat import FlatProblem
from jaxcd._trees import static, struct

# An update takes the models and a point, and returns their minimizer among points of that sum.
Update = Callable[[Any, Any], Parts]


@struct
class WithinTotal:
    update: Update = static()

    def __call__(self, models: Models, levels: Array | None) -> Move:
        return Move(self.update(models, tuple(model.x for model in models)), None)


@struct
class WithinRange:
    """If the blocks' own minimizers would take the sum out of its range, that bound binds.

    So the blocks go towards them as far as the range allows, and then trade.
    """

    update: Update = static()
    bounds: tuple[Array, Array]

    def __call__(self, models: Models, levels: Any) -> Move:
        y, levels = use_slack(models, levels, self.bounds)
        return Move(self.update(models, y), levels)


def within_sum(flat: FlatProblem, update: Update) -> WithinTotal | WithinRange:
    if flat.constraint.is_fixed_total:
        return WithinTotal(update)
    return WithinRange(update, flat.constraint.bounds)


def use_slack(models: Models, level: Array, bounds: tuple[Array, Array]) -> tuple[Parts, Array]:
    """Return the blocks on the way to their own minimizers, and the sum there."""
    alone = [(model, _own_minimizer(model)) for model in models]
    wanted = over_blocks(models, (per_block(m.coefficient, y) * (y - m.x) for m, y in alone))
    allowed = clip(wanted, bounds[0] - level, bounds[1] - level)
    whole = allowed == wanted
    share = quotient(allowed, jnp.where(whole, 1, wanted))
    moved = tuple(jnp.where(whole, y, m.limits.clip(m.x + share * (y - m.x))) for m, y in alone)
    return moved, clip(level + allowed, *bounds)


def over_blocks(blocks: tuple[Any, ...], parts: Any) -> Any:
    """Return the sum over the drawn blocks, for each good."""
    return sum(p.sum(0) if b.index.ndim else p for b, p in zip(blocks, parts, strict=True))


def _own_minimizer(model: QuadraticModel) -> Array:
    x = model.x
    kinks = model.kinks
    curvature = per_block(model.lipschitz, x) + tiny(x)

    def root_at(slope: ArrayLike) -> Array:
        return x - clip(quotient(model.slope + slope, curvature), -huge(x), huge(x))

    return model.limits.clip(root_at(0) if kinks is None else kinks.minimizer(root_at))
