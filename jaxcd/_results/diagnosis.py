"""From what was seen to a status. `solve` and the studies both judge here."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import COST_ROUNDING
from jaxcd._results.work import StepCost
from jaxcd._status import Status, StatusWarning
from jaxcd._trees import is_traced

_BLOWN_UP = 1e6  # times the size of the costs at the start: far beyond any overshoot
_WALK = 2  # A step's error has a standard deviation below 0.4 roundings, so this is five of those.


class Symptoms(NamedTuple):
    """What was seen of some runs, in fields that broadcast to them.

    What a driver does not look for is left out.
    """

    given: Any  # the status of the input
    reported: Any = int(Status.SUCCESS)  # by the method or its loop, where that matters
    not_convex: Any = False
    rose: Any = False
    non_finite: Any = False
    infeasible: Any = False
    diverged: Any = False


def judge(symptoms: Symptoms) -> Any:
    """A cause comes before its effects: an f that rises often goes on to overflow, and so on."""
    given = symptoms.given
    reported = symptoms.reported
    return first_of(
        (given != int(Status.SUCCESS), given),
        (reported == int(Status.INVALID_INPUT), reported),
        (symptoms.not_convex, Status.NOT_CONVEX),
        (symptoms.rose, Status.OBJECTIVE_ROSE),
        (symptoms.diverged, Status.DIVERGED),
        (reported == int(Status.UNBOUNDED), reported),
        (symptoms.non_finite, Status.NON_FINITE),
        (symptoms.infeasible, Status.LOST_FEASIBILITY),
        (True, reported),
    )


def first_of(*cases: tuple[Any, Any]) -> Any:
    """Return the code of the first case that holds, or SUCCESS."""
    xp: Any = jnp if is_traced(cases) else np
    status = xp.asarray(int(Status.SUCCESS), np.int32)
    for condition, code in reversed(cases):
        status = xp.where(condition, xp.asarray(code, np.int32), status)
    return status


def is_only_drift(roundings: Any, steps: Any, cost: StepCost) -> Any:
    """Return whether rounding in so many steps can miss the constraints by so many roundings.

    Errors in a few entries at a time add up as a random walk. A step on all of x may repeat the
    same error, as when it subtracts the mean of the gradient.
    """
    is_local = not cost.assumed and cost.gradients <= max(2, (cost.blocks or 0) // 2)
    return roundings <= _WALK * ((steps * (cost.gradients / 2)) ** 0.5 if is_local else steps)


def has_risen(before: Array, after: Array, noise: ArrayLike) -> Any:
    """Return whether f rose by more than its rounding error, of which `noise` is one part."""
    with np.errstate(invalid="ignore", over="ignore"):
        return after - before > noise + COST_ROUNDING * jnp.finfo(before.dtype).eps * abs(before)


def has_blown_up(first: Array, last: Array, noise: Any) -> Any:
    """Return whether a method whose f may rise has diverged.

    `noise` bounds the rounding error of f at the start.
    """
    size = noise / (COST_ROUNDING * jnp.finfo(first.dtype).eps)
    with np.errstate(invalid="ignore", over="ignore"):
        return last - first > _BLOWN_UP * (size + (size == 0))


def warn_about(status: ArrayLike, detail: str = "", units: str = "runs", message: str = "") -> None:
    """Warn the driver's caller, once for each kind of trouble. `message` replaces the status's."""
    status = np.asarray(status)
    for code in np.unique(status[status != Status.SUCCESS]):
        share = f" in {(status == code).sum()} of {status.size} {units}" if status.ndim else ""
        text = f"{Status(code).name}{share}: {message or Status(code).message}{detail}"
        warnings.warn(text, StatusWarning, stacklevel=4)
