"""The interface between a method and the code that runs it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._compat.inspection.stamps import stamp
from jaxcd._execution.block_rule import BlockRule, BlockSteps
from jaxcd._model.family import may_have_kinks
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import cost_of, families_of
from jaxcd._problem.problem import Problem, layout_of, penalized_family
from jaxcd._results.work import StepCost
from jaxcd._sampling.distributions import Distribution
from jaxcd._status import Status
from jaxcd._trees import AttributeTree, PyTree, with_attributes

T = TypeVar("T")
UserCode = Callable[[Any, Problem], Any]  # a function of the method and the problem


class Descent(NamedTuple):
    """Each step minimizes the model with the constants L_i on the drawn blocks."""


class Momentum(NamedTuple):
    """Each step is Nesterov's acceleration of such a step."""

    restarts: bool


class Traits(NamedTuple):
    """What a built-in method knows of its own steps. The defaults assume nothing."""

    is_local: bool = False  # whether a step touches only a few blocks
    is_greedy: bool = False  # whether x decides those blocks
    theorems: Descent | Momentum | None = None  # the kind of step that the proofs know it as
    steps_per_draw: int = 1  # the steps in a row that share one random draw
    has_own_draws: bool = True  # whether a step may be random beyond its choice of blocks
    advice: str = ""  # what to try after a stall, beyond the status's own message

    @property
    def keeps_feasible(self) -> bool:
        """Whether the steps provably keep the constraints, so that no one need check."""
        return self.theorems is not None


class Method(AttributeTree):
    """Subclass this, with `init` and `step`, for a method that works in every driver.

    A subclass becomes a pytree: attributes that hold arrays are traced, and the others must be
    hashable. A frozen dataclass is the easy way to write one. Its state is any pytree with the
    iterate as `state.x`, or override `position`.

    Attributes:
        monotone: Whether f never rises. If so, a run in which it does gets a status.

    Examples:
        >>> import jax, jaxcd
        >>> class GradientDescent(jaxcd.Method):
        ...     def init(self, problem, key, x0=None):
        ...         return x0
        ...     def step(self, problem, x):
        ...         gradient = jax.grad(problem.value)(x)
        ...         return x - (gradient - gradient.mean()) / 2
        ...     def position(self, problem, x):
        ...         return x
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 3.0]), total=4)
        >>> jaxcd.run(problem, jax.random.key(0), 9, method=GradientDescent()).x.tolist()
        [3.0, 1.0]
    """

    monotone: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array, x0: PyTree = None) -> Any:
        """Return the state at step 0.

        Drivers pass a feasible x0, and `solve` passes None for no key.
        """

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """Return the state one step later."""

    def position(self, problem: Problem, state: Any) -> PyTree:
        """Return the iterate, with the tree structure of the problem's blocks."""
        return state.x

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the method is not sound for the problem, whose numbers may be traced."""

    def gradients_per_step(self, problem: Problem) -> int:
        """Return the number of block gradients that an ordinary step evaluates.

        The default, N, is only assumed, and results say so. A state can count further work, in
        multiples of this, in a uint32 field `repeats`.
        """
        return problem.num_blocks

    def state_status(self, state: Any) -> Any:
        """Return a `Status` code: `SUCCESS` while all is well, or why the method cannot go on.

        `solve` stops at any other code, and reports it unless the point is optimal. A study
        reports the code of each run's last state, except for `STALLED` and `MAX_STEPS`.
        """
        return int(Status.SUCCESS)

    # The rest is private: what the built-in methods know about themselves.

    def _distribution(self, flat: FlatProblem) -> Distribution | None:
        """Return how the method chooses its blocks, or None if it steps on all of them."""
        return None

    def _block_steps(self, problem: Problem, flat: FlatProblem) -> BlockSteps | None:
        """Return how the method draws its blocks and updates them, if that is all that it does."""
        return None

    def _pair_rule(self, problem: Problem) -> BlockRule | None:
        """Return the rule that calls a pair method's `update`, if that is all that it does."""
        return None

    def _user_code(self) -> UserCode | None:
        """Return a function that calls all of the user's code in the method, if there is any.

        Every call traces it, so it should call little else.
        """
        return _first_step

    def _aligned_with(self, problem: Problem) -> tuple[Self, Problem]:
        """Return the method with anything that it holds by label in the order of the blocks.

        Blocks without labels take on the method's, so the problem is returned too.
        """
        return self, problem

    def _before_a_call(self, problem: Problem) -> None:  # noqa: B027
        """Do any long work on the host, once the arguments have been checked."""

    def _traits(self, problem: Problem) -> Traits:
        return Traits()

    def _before_differentiating(self, inputs: T) -> T:
        """Return the inputs of a traced study, or inputs that refuse derivatives."""
        return inputs


def cost_of_step(method: Method, problem: Problem) -> StepCost:
    stated = overrides(method, Method, "gradients_per_step")
    return StepCost(method.gradients_per_step(problem), not stated, problem.num_blocks)


def repeats_of(state: Any) -> Array | None:
    """Return the count of further work that a state may keep; see `gradients_per_step`."""
    return getattr(state, "repeats", None)


def overrides(method: Method, base: type, *names: str) -> bool:
    return any(getattr(type(method), name) is not getattr(base, name) for name in names)


def advice_on_kinks(problem: Problem) -> str:
    """Return advice for a method that needs smooth costs and has not converged, or nothing."""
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


def has_own_steps(method: Method, base: type) -> bool:
    """Return whether a subclass has changed any of the functions that the drivers trace."""
    return overrides(method, base, "init", "step", "position", "state_status")


def stamped(method: Method, problem: Problem) -> Method:
    """Return the method, marked with what any code of the user's in it does now."""
    if (code := method._user_code()) is None:
        return method

    def with_promises(method: Method, problem: Problem) -> Any:
        # These may come from the class, which the pytree of an instance leaves out.
        return code(method, problem), method.monotone, method.gradients_per_step(problem)

    return with_attributes(method, _stamp=stamp(with_promises, method, problem))


def _first_step(method: Method, problem: Problem) -> Any:
    x0 = jax.tree.map(jnp.zeros_like, layout_of(problem).abstract())
    state = method.step(problem, method.init(problem, jax.random.key(0), x0))
    return state, method.position(problem, state), method.state_status(state)
