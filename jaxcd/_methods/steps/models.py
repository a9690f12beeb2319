"""The quadratic models that a descent step minimizes, and the move that it returns."""

from typing import Any, NamedTuple

from jax import Array

from jaxcd._arrays.reductions import per_block
from jaxcd._execution.block_rule import DrawnBlocks
from jaxcd._model.table import Block, gradients

Parts = tuple[Array, ...]  # There is one array for each drawn block, or stack of blocks.


class QuadraticModel:
    """A drawn block whose cost is replaced by a parabola through its slope at x.

    An update cannot tell it from the block itself. So the update that is written for given
    constants L_i also serves curvatures that are learned, and gradients that are known already.
    """

    def __init__(self, block: Block, x: Array, slope: Array, curvature: Array) -> None:
        self._block = block
        self.x = x
        self.slope = slope
        self.lipschitz = curvature

    def __getattr__(self, name: str) -> Any:
        return getattr(self._block, name)

    def gradient(self, y: Array) -> Array:
        if y is self.x:
            return self.slope
        return self.slope + per_block(self.lipschitz, y) * (y - self.x)


Models = tuple[QuadraticModel, ...]


def given_models(blocks: DrawnBlocks, x: Parts) -> Models:
    """Return the upper models with the curvatures L_i."""
    constants = (block.lipschitz for block in blocks)
    return tuple(map(QuadraticModel, blocks, x, gradients(blocks, x), constants))


class Move(NamedTuple):
    """The minimizer of the models within the constraints."""

    x: Parts
    levels: Array | None  # the values of the constraints, if any is an inequality
    # Only with several constraints: Aᵀ y at the models' prices y, and yᵀ A times the move.
    slopes: Parts | None = None
    priced_change: Any = 0
