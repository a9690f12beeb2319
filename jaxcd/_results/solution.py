"""The result of a solve."""

import numpy as np
from jax import Array

from jaxcd._arrays import PyTree, static, struct
from jaxcd._results.batch import Batched, describe_statuses
from jaxcd._status import Status


@struct
class Solution(Batched):
    """The result of `solve`. Check `converged` before you use the rest.

    Attributes:
        x: The point found.
        value: f(x).
        price: λ = d value / d total, with the shape of `total`.
        gap: A proven bound on f(x) - f*, or infinity.
        residual: The violation of the optimality conditions, free of units.
        steps: The steps taken.
        evaluations: The block gradients that the method evaluated.
        status: A `Status` code.
        method: The method's name.
    """

    x: PyTree
    value: Array
    price: Array
    gap: Array
    residual: Array
    steps: Array
    evaluations: Array
    status: Array
    method: str = static()

    @property
    def converged(self) -> Array:
        """Whether x is optimal to the tolerance."""
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        """What the status means, and what to do. For a batch, a line for each status in it."""
        return "\n".join(Status(code).message for code in np.unique(np.asarray(self.status)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def _describe(self) -> str:
        price = np.array2string(np.asarray(self.price), precision=7, threshold=6)
        return (
            f"Solution({describe_statuses(self.status)}, value {self.value:.10g}, price {price}, "
            f"gap {self.gap:.1e}, residual {self.residual:.1e}, "
            f"{self.steps} steps of {self.method})"
        )
