"""How much work a result took: gradients evaluated, and wall time."""

from typing import Any, NamedTuple, Self

import numpy as np


class StepCost(NamedTuple):
    gradients: int
    assumed: bool  # True if the method did not say.
    blocks: int | None  # N, which a saved study may lack.


class Counted:
    _step_cost: StepCost

    @property
    def evaluations_assumed(self) -> bool:
        """Whether `evaluations` only assumes N a step, for want of `gradients_per_step`."""
        return self._step_cost.assumed


def cost_fields(cost: StepCost) -> dict[str, Any]:
    return {
        "gradients_per_step": cost.gradients,
        "evaluations_assumed": cost.assumed,
        "num_blocks": cost.blocks,
    }


def cost_from(fields: dict[str, Any]) -> StepCost:
    assumed = fields.get("evaluations_assumed", False)
    blocks = fields.get("num_blocks")
    return StepCost(fields["gradients_per_step"], assumed, blocks)


def in_passes(steps: np.ndarray, cost: StepCost) -> np.ndarray:
    """Return steps in units of N."""
    if cost.blocks is None:
        raise ValueError("This study was saved without its number of blocks. Use by='steps'.")
    return steps / cost.blocks


class Timed:
    """A result with a wall time. That is no leaf, so that equal results compare as equal."""

    @property
    def seconds(self) -> float | None:
        """Wall time without compilation; None for a result that went through `jit` or `vmap`."""
        return vars(self).get("_seconds")

    def _timed(self, seconds: float | None) -> Self:
        vars(self)["_seconds"] = seconds
        return self

    def _timed_as_both(self, first: "Timed", second: "Timed") -> Self:
        if first.seconds is None or second.seconds is None:
            return self
        return self._timed(first.seconds + second.seconds)
