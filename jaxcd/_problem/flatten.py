"""Turning the user's tree of families and constraints into arrays with a row a block."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcd._model.constraints.sums import Sum, SumRange, Total
from jaxcd._model.flat import FlatProblem
from jaxcd._model.kinks import Kinks
from jaxcd._model.layout import Layout
from jaxcd._model.limits import Limits
from jaxcd._problem.blocks import Blocks, families_of
from jaxcd._problem.constraint import Constraint
from jaxcd._problem.grouping import families_from
from jaxcd._problem.penalty import Penalty
from jaxcd._problem.stacking import stacked_rows
from jaxcd._trees import PyTree


def flatten(
    blocks: PyTree, layout: Layout, sum_bounds: tuple[Array, ...], named: dict[str, Constraint]
) -> FlatProblem:
    """Return the problem as arrays. `sum_bounds` is the total, the ends of a range, or nothing."""
    given: list[Blocks] = [family for _, family in families_of(blocks)]

    def column(name: str, default: float, shape: tuple[int, ...] = ()) -> Array:
        values = [getattr(family, name) for family in given]
        return jnp.concatenate(
            [
                jnp.broadcast_to(
                    jnp.asarray(default if value is None else value, layout.dtype),
                    (family.count, *shape),
                )
                for family, value in zip(given, values, strict=True)
            ]
        )

    def has(name: str) -> list[bool]:
        return [getattr(family, name) is not None for family in given]

    count = sum(family.count for family in given)
    limits = Limits.none((count, *layout.shape), layout.dtype)
    if any(has("lower") + has("upper")):
        limits = Limits.between(
            column("lower", -jnp.inf, layout.shape), column("upper", jnp.inf, layout.shape)
        )
    weight = column("weight", 1) if any(has("weight")) else None
    total: Sum | None = None
    if len(sum_bounds) == 1:
        total = Total(sum_bounds[0], weight, count)
    elif sum_bounds:
        total = SumRange(sum_bounds[0], sum_bounds[1], weight, count)
    penalties = [(family.penalty, (family.count, *layout.shape)) for family in given]
    return FlatProblem(
        families=families_from(given, jax.ShapeDtypeStruct(layout.shape, layout.dtype)),
        constraint=stacked_rows(total, named, layout) if named or total is None else total,
        limits=limits,
        kinks=_joined_kinks(penalties, layout.dtype) if any(has("penalty")) else None,
        lipschitz=column("lipschitz", 0) if all(has("lipschitz")) else None,
        convexity=column("convexity", 0) if any(has("convexity")) else None,
        layout=layout,
    )


def _joined_kinks(parts: list[tuple[Penalty | None, tuple[int, ...]]], dtype: DTypeLike) -> Kinks:
    """Join the penalties of families with these shapes of x. Spare knots repeat the last one."""
    most = max(penalty.knots.shape[-1] for penalty, _ in parts if penalty is not None)

    def padded(array: Array, shape: tuple[int, ...], size: int) -> Array:
        last = np.minimum(np.arange(size), array.shape[-1] - 1)
        array = array if array.shape[-1] == size else array[..., last]
        return jnp.broadcast_to(array, (*shape, size))

    none = Penalty(np.zeros(1, dtype), np.zeros(1, dtype), by_block=True)
    given = [(penalty or none, shape) for penalty, shape in parts]
    return Kinks(
        jnp.concatenate([padded(penalty.knots, shape, most) for penalty, shape in given]),
        jnp.concatenate([padded(penalty.slopes, shape, most + 1) for penalty, shape in given]),
    )
