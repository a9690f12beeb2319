"""The exact minimizer of a quadratic model on the drawn blocks, for each kind of constraint.

An inequality has a slack, which takes part in every step. So a run keeps the `levels` of such
rows, which are their values at x, and a step may change them within their bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import clip, huge, quotient, tiny
from jaxcd._arrays.reductions import per_block
from jaxcd._execution.block_rule import DrawnBlocks
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block
from jaxcd._trees import static, struct

Parts = tuple[Array, ...]  # one array for each drawn block, or stack of blocks
# Of x, gradient and curvature. It keeps the sum of the drawn blocks.
Trade = Callable[[DrawnBlocks, Parts, Parts, Parts], Parts]


class Move(NamedTuple):
    x: Parts
    levels: Array | None
    # With several constraints: the slopes at the model's prices, and those times the move.
    slopes: Parts | None = None
    paid: Any = 0


@struct
class WithinTotal:
    trade: Trade = static()

    def __call__(
        self, blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts, levels: Any
    ) -> Move:
        return Move(self.trade(blocks, x, gradient, curvature), None)


@struct
class WithinRange:
    """If the blocks' own minimizers would take the sum out of its range, that bound binds.

    So go towards them as far as the range allows, and then trade.
    """

    trade: Trade = static()
    bounds: tuple[Array, Array]

    def __call__(
        self, blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts, levels: Any
    ) -> Move:
        y, levels = use_slack(blocks, x, gradient, curvature, levels, self.bounds)
        each = zip(x, y, gradient, curvature, strict=True)
        there = tuple(g + per_block(h, g) * (end - start) for start, end, g, h in each)
        return Move(self.trade(blocks, y, there, curvature), levels)


def within_sum(flat: FlatProblem, trade: Trade) -> WithinTotal | WithinRange:
    return (
        WithinTotal(trade)
        if flat.constraint.is_fixed_total
        else WithinRange(trade, flat.constraint.bounds)
    )


def use_slack(
    blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts, level: Array, bounds: Any
) -> tuple[Parts, Array]:
    """The blocks on the way to their own minimizers, and the sum there."""
    alone = tuple(map(_own_minimizer, blocks, x, gradient, curvature))
    changes = (
        per_block(b.coefficient, y) * (y - at) for b, at, y in zip(blocks, x, alone, strict=True)
    )
    wanted = over_blocks(blocks, changes)
    allowed = clip(wanted, bounds[0] - level, bounds[1] - level)
    whole = allowed == wanted
    share = quotient(allowed, jnp.where(whole, 1, wanted))
    y = tuple(
        jnp.where(whole, end, block.limits.clip(start + share * (end - start)))
        for block, start, end in zip(blocks, x, alone, strict=True)
    )
    return y, clip(level + allowed, *bounds)


def over_blocks(blocks: DrawnBlocks, parts: Any) -> Any:
    """The sum over the drawn blocks, for each good."""
    return sum(p.sum(0) if b.index.ndim else p for b, p in zip(blocks, parts, strict=True))


def _own_minimizer(block: Block, x: Array, gradient: Array, curvature: Array) -> Array:
    stiffness = per_block(curvature, x) + tiny(x)

    def root_at(slope: Any) -> Array:
        return x - jnp.clip(quotient(gradient + slope, stiffness), -huge(x), huge(x))

    return block.limits.clip(root_at(0) if block.kinks is None else block.kinks.minimizer(root_at))
