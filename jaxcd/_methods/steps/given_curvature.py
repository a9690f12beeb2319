"""The rule that minimizes a quadratic model on the drawn blocks, with the constants L_i."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._execution.block_rule import BlockRule, DrawnBlocks, Updated
from jaxcd._methods.steps.models import Move, given_models
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.projection.feasible import rebalance
from jaxcd._trees import PyTree, static, struct

# In float32 the total is restored after this many updates a block, which hides the O(N) cost.
_UPDATES_PER_REBALANCE = 32
_FEWEST_UPDATES, _FEWEST_STEPS = 8192, 32  # in small problems a rebalancing has a fixed cost


class Shared(NamedTuple):
    levels: Array | None
    retries: Array | None = None


@struct
class GivenCurvature(BlockRule):
    minimize: Callable[..., Move]
    size: int = static()
    has_slack: bool = static()

    def begin(self, flat: FlatProblem, x: Array) -> tuple[PyTree, PyTree]:
        return x, Shared(flat.constraint.levels(x) if self.has_slack else None)

    def levels(self, shared: Shared) -> Array | None:
        return shared.levels

    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: Shared) -> Updated:
        move = self.minimize(given_models(blocks, rows), shared.levels)
        return move.x, Shared(move.levels)

    def period(self, flat: FlatProblem) -> int | None:
        if flat.dtype != jnp.float32:
            return None  # in float64 the total drifts too little to matter
        updates = max(_UPDATES_PER_REBALANCE * flat.num_blocks, _FEWEST_UPDATES)
        return max(updates // self.size, _FEWEST_STEPS)

    def refresh(self, flat: FlatProblem, rows: PyTree, shared: Shared) -> tuple[PyTree, PyTree]:
        return rebalance(flat, rows, shared.levels), shared
