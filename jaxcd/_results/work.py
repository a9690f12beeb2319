"""How much work a result took."""

from typing import Any

from jaxcd._methods.traits import StepCost


class Counted:
    _step_cost: StepCost

    @property
    def evaluations_assumed(self) -> bool:
        """Whether `evaluations` only assumes N a step, for want of `gradients_per_step`."""
        return self._step_cost.assumed


def cost_fields(cost: StepCost) -> dict[str, Any]:
    return {"gradients_per_step": cost.gradients, "evaluations_assumed": cost.assumed}


def cost_from(fields: dict[str, Any]) -> StepCost:
    return StepCost(fields["gradients_per_step"], fields.get("evaluations_assumed", False))
