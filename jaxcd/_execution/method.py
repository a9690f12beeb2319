"""The interface between methods and drivers."""

import abc
from typing import Any, ClassVar

from jax import Array

from jaxcd._methods.traits import Traits
from jaxcd._model.family import may_have_kinks
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import cost_of, families_of
from jaxcd._problem.problem import Problem, conform, flat_of, penalized_family
from jaxcd._results.work import StepCost
from jaxcd._solve.projection.feasible import start_of
from jaxcd._status import Status
from jaxcd._trees import AttributeTree, PyTree

_PASSES_BETWEEN_CHECKS = 32  # gradients a block; a check costs about five
_MAX_CHECKS = 10_000  # the default effort of `solve`, unless that is above this many gradients:
_MAX_GRADIENTS = 2 * 10**9  # about a minute on a CPU
_IDLE_CHECKS = 32


class Method(AttributeTree):
    """Subclass this, with `init` and `step`, for a method that works in every driver.

    A subclass becomes a pytree: attributes that hold arrays are traced, and the others must be
    hashable. A frozen dataclass is the easy way to write one. Its state is any pytree with the
    iterate as `state.x`, or override `position`.

    Attributes:
        monotone: Whether f never rises. If so, a run in which it does gets a status.
    """

    monotone: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array, x0: PyTree = None) -> Any:
        """The state at step 0. Drivers pass a feasible x0, and `solve` passes None for no key."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """The state one step later."""

    def position(self, problem: Problem, state: Any) -> PyTree:
        """The iterate, with the tree structure of the problem's blocks."""
        return state.x

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the method is not sound for the problem, whose numbers may be traced."""

    def gradients_per_step(self, problem: Problem) -> int:
        """Block gradients that an ordinary step evaluates.

        The default, N, is only assumed, and results say so. A state can count further work, in
        multiples of this, in a uint32 field `repeats`.
        """
        return problem.num_blocks

    def state_status(self, state: Any) -> Any:
        """A `Status` code: `SUCCESS` while all is well, or why the method cannot go on.

        `solve` stops at any other code, and reports it unless the point is optimal. A study
        reports the code of each run's last state, except for `STALLED` and `MAX_STEPS`.
        """
        return int(Status.SUCCESS)

    def _traits(self, problem: Problem) -> Traits:
        per_step = self.gradients_per_step(problem)
        every = min(max(_PASSES_BETWEEN_CHECKS * problem.num_blocks // per_step, 1), 2**30)
        return Traits(every, min(_MAX_CHECKS * every, _MAX_GRADIENTS // per_step), _IDLE_CHECKS)


def traits_of(method: Method, problem: Problem) -> Traits:
    return method._traits(problem)


def cost_of_step(method: Method, problem: Problem) -> StepCost:
    stated = overrides(method, Method, "gradients_per_step")
    return StepCost(method.gradients_per_step(problem), assumed=not stated)


def repeats_of(state: Any) -> Array | None:
    """The count of further work that any method's state may keep; see `gradients_per_step`."""
    return getattr(state, "repeats", None)


def overrides(method: Method, base: type, *names: str) -> bool:
    return any(getattr(type(method), name) is not getattr(base, name) for name in names)


def first_iterate(problem: Problem, x0: PyTree) -> tuple[FlatProblem, Array]:
    """The flat problem and the starting point, for an `init`."""
    flat = flat_of(problem)
    return flat, start_of(flat, None if x0 is None else conform(problem, x0, "x0"))


def advice_on_kinks(problem: Problem) -> str:
    """For a method that needs smooth costs, and has not converged."""
    for where, family in families_of(problem.blocks):
        if may_have_kinks(cost_of(family)):
            return (
                f"The cost of {where} may have a kink, from abs, maximum or where, and this method "
                "needs costs that are twice differentiable. Take the kink out of the cost, and "
                "give it as penalty=jaxcd.penalties.l1(...) or piecewise_linear(...)."
            )
    return ""


def refuse_penalty(method: Method, problem: Problem, cure: str) -> None:
    if (where := penalized_family(problem)) is not None:
        raise ValueError(
            f"{type(method).__name__} would ignore the penalty of {where}, and miss the optimum. "
            + cure
        )
