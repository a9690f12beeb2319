"""How a run or a solve ended, and what to do about it."""

import enum

from jax.typing import DTypeLike


class StatusWarning(RuntimeWarning):
    """A plain call ended in trouble. Under `jit` or `vmap` only the `status` field tells."""


class Status(enum.IntEnum):
    """How a run or a solve ended. Results hold the codes as integer arrays.

    Examples:
        >>> from jaxcd import Status
        >>> Status(0).name
        'SUCCESS'
    """

    SUCCESS = 0
    INVALID_INPUT = 1
    INFEASIBLE = 2
    NON_FINITE = 3
    OBJECTIVE_ROSE = 4
    UNBOUNDED = 5
    NOT_CONVEX = 6
    MAX_STEPS = 7
    STALLED = 8
    LOST_FEASIBILITY = 9
    DIVERGED = 10

    @property
    def message(self) -> str:
        """What happened, and what to do."""
        return _MESSAGES[self]


class Imprecision(enum.IntEnum):
    """Why the precision cannot place x, if that is the reason for STALLED."""

    UNCHECKED = -1  # Only a search returns this, and `solve` then checks.
    NONE = 0
    UNDERFLOW = 1
    FORMULA = 2
    PRICES = 3

    @property
    def message(self) -> str:
        return f"The precision cannot place x, because {_CAUSES[self]}"


_CAUSES = {
    Imprecision.UNDERFLOW: (
        "the slopes of some costs underflow. Choose units in which x and the costs are nearer to "
        "1, or lower a total that is beyond the point where the costs saturate."
    ),
    Imprecision.FORMULA: (
        "the slopes of some costs are lost in the rounding of their formulas, which saturate or "
        "cancel there. Write them without a difference of nearly equal numbers."
    ),
    Imprecision.PRICES: (
        "the rounding of large prices hides the differences between small slopes. Lower any "
        "prohibitive cost, such as that of shedding load."
    ),
}


def advice_on_precision(dtype: DTypeLike) -> str:
    """Return advice for trouble that rounding may have caused.

    It is empty if the precision is the best.
    """
    if dtype == "float64":
        return ""
    return (
        f"The problem may need more digits than {dtype} has: turn jax_enable_x64 on, and give the "
        "data in float64."
    )


ROUNDING_STATUSES = (Status.STALLED, Status.MAX_STEPS, Status.LOST_FEASIBILITY)

_MESSAGES = {
    Status.SUCCESS: "Finished with no trouble.",
    Status.INVALID_INPUT: (
        "An input is invalid: a NaN, a Lipschitz constant that is not positive, lower > upper, "
        "a penalty that is not convex, "
        "an infeasible x0, the optimum of another problem, a negative sampling weight, or a "
        "sampler's draw that is not two different blocks. Make the same call outside jit and vmap "
        "for an error that names it, or list the draws with sample_pairs."
    ),
    Status.INFEASIBLE: (
        "The limits do not let the blocks meet the total and the other constraints. Widen the "
        "limits, or change the total or a bound."
    ),
    Status.NON_FINITE: (
        "A cost or its gradient became NaN or infinite. Give lower and upper limits that keep "
        "each cost in its domain, and check that lipschitz is not too small."
    ),
    Status.OBJECTIVE_ROSE: (
        "The objective rose, so a Lipschitz constant is too small. Raise lipschitz, or omit it "
        "and the method will find the curvature itself."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: the cost keeps falling as blocks move to infinity, so there "
        "is no minimizer. Add lower or upper limits."
    ),
    Status.NOT_CONVEX: (
        "A cost is not convex, so this point need not be the minimum. jaxcd minimizes: to "
        "maximize a concave utility, negate it. Otherwise limit each block to where its cost "
        "is convex."
    ),
    Status.MAX_STEPS: (
        "Out of steps before the residual met the tolerance. Raise max_steps or tol, or "
        "continue with x0=solution.x."
    ),
    Status.STALLED: (
        "The method stopped moving before the residual met the tolerance. If rounding is the "
        "cause, raise tol."
    ),
    Status.LOST_FEASIBILITY: (
        "The last iterate misses the total or a limit, or another constraint. A method must keep "
        "them at every step."
    ),
    Status.DIVERGED: (
        "The objective grew to many times its size at the start, so the method is diverging. "
        "Shorten its step, or raise lipschitz."
    ),
}
