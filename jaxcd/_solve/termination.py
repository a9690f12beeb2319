"""Where a method starts in `solve`, how its points are certified, and when it has failed."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import default_tolerance, huge
from jaxcd._arrays.reductions import anywhere
from jaxcd._execution.inputs import input_status
from jaxcd._execution.method import Method, Traits
from jaxcd._model.flat import FlatProblem
from jaxcd._model.slack import and_its_slack, with_slack
from jaxcd._problem.problem import Problem
from jaxcd._results.diagnosis import first_of, has_blown_up
from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd._solve.optimality.certificate import Certificate, certify
from jaxcd._solve.optimality.rounding import Sizes
from jaxcd._solve.projection.feasible import project, rebalance, start_of
from jaxcd._solve.projection.within_rows import certify_within_rows
from jaxcd._status import Status
from jaxcd._trees import PyTree

_FAR_OUT = 1 / 64  # of the stand-in for infinity, which methods approach but do not reach
_PASSES_BETWEEN_CHECKS = 32  # gradients a block; a check costs about five
_FEWEST_GREEDY_STEPS = 8  # between two checks
_MAX_CHECKS = 10_000  # the default effort of `solve`, unless that is above this many gradients:
_MAX_GRADIENTS = 2 * 10**9  # about a minute on a CPU
_PATIENCE = 32  # checks without a move, in which a learned curvature may still be falling
_DRAWS_OF_RAREST = 16  # on average, so that the chance of none is 1e-7


class Checks(NamedTuple):
    """How often `solve` certifies a method's iterate, and when it gives up."""

    steps_between: int
    max_steps: int
    patience: int  # The method has stalled after at least this many checks without any move.
    advice: str = ""  # what to try after a stall


class Check(NamedTuple):
    """What `solve` knows of a method's point."""

    x: Array
    certificate: Certificate
    trouble: Array  # the `Status` that ends the search, or SUCCESS
    without_move: Array  # the checks in a row at which x was the same


# A checker takes the last check, the method's iterate and its state, and returns the next check.
Checker = Callable[[Check, Array, PyTree], Check]


@dataclasses.dataclass(frozen=True)
class Termination(abc.ABC):
    """A method's part in `solve`. The loop in `loop.py` names no method."""

    checks: Checks
    schedule: ClassVar[str] = "auto"  # of the whole search

    def aim(self, x: Array) -> float:
        """Return the residual at which to stop at once, if the user gives no tolerance."""
        return default_tolerance(x)

    @abc.abstractmethod
    def start(self, flat: FlatProblem, x0: Array | None) -> Array:
        """Return the first point, from a warm start or from None."""

    def handed_over(self, start: Array, warm: bool) -> Array | None:
        """Return the x0 for the method's `init`. `warm` says whether the user gave a start."""
        return start

    def input_status(self, flat: FlatProblem, valid: ArrayLike, start: Array) -> Array:
        return input_status(flat, valid)

    @abc.abstractmethod
    def checker(self, flat: FlatProblem, start: Array, tol: Array) -> Checker: ...

    def last_certificate(self, flat: FlatProblem, last: Check, tol: Array) -> Certificate:
        return last.certificate

    def faults(
        self, flat: FlatProblem, start: Array, iterate: Array, value: Array
    ) -> tuple[ArrayLike, ArrayLike]:
        """After a failure, return whether it diverged, and its `roundings_lost` in the rows."""
        return False, 0


@dataclasses.dataclass(frozen=True)
class CertifiedSteps(Termination):
    """For any method that keeps x feasible: its iterate is certified every so many steps."""

    method: Method
    traits: Traits

    def start(self, flat: FlatProblem, x0: Array | None) -> Array:
        return start_of(flat) if x0 is None else project(flat, x0)

    def input_status(self, flat: FlatProblem, valid: ArrayLike, start: Array) -> Array:
        return input_status(flat, valid, start)

    def checker(self, flat: FlatProblem, start: Array, tol: Array) -> Checker:
        certified = certifier(flat, start, tol)
        patience = jnp.maximum(self.checks.patience, self._checks_to_try_all_pairs(flat))

        def check(before: Check, iterate: Array, state: PyTree) -> Check:
            x = rebalance(flat, iterate)
            certificate = certified(x)
            without_move = jnp.where(anywhere(x != before.x), 0, before.without_move + 1)
            trouble = first_of(
                (is_far_out(x), Status.UNBOUNDED),
                (jnp.isnan(certificate.residual), Status.NON_FINITE),
                (without_move >= patience, Status.STALLED),
            )
            return Check(x, certificate, trouble, without_move)

        return check

    def _checks_to_try_all_pairs(self, flat: FlatProblem) -> ArrayLike:
        """Where limits hold the others, the rarest pair may be the only one that can trade."""
        if not self.traits.is_local or self.traits.is_greedy:
            return 0
        distribution = self.method._distribution(flat)
        known = distribution if isinstance(distribution, ByBlocks | ByEdges) else ByBlocks(None)
        rarest = known.rarest(flat.num_blocks)
        return _DRAWS_OF_RAREST / (rarest * self.checks.steps_between)

    def faults(
        self, flat: FlatProblem, start: Array, iterate: Array, value: Array
    ) -> tuple[ArrayLike, ArrayLike]:
        diverged = not self.method.monotone and has_blown_up(
            flat.value(start), value, flat.rounding_of_value(start)
        )
        # Rebalancing hides a lost total in x, so this looks at the method's own iterate.
        if self.traits.keeps_feasible:
            return diverged, 0
        return diverged, flat.roundings_lost(iterate, flat.scale_of_start(start))


class Solver(Method):
    """A method that finds its own start and judges its own points."""

    @abc.abstractmethod
    def _termination(self, problem: Problem) -> Termination: ...


def termination_of(method: Method, problem: Problem) -> Termination:
    if isinstance(method, Solver):
        return method._termination(problem)
    traits = method._traits(problem)
    blocks = problem.num_blocks
    per_step = method.gradients_per_step(problem)
    every = min(max(_PASSES_BETWEEN_CHECKS * blocks // per_step, 1), 2**30)
    max_steps = min(_MAX_CHECKS * every, _MAX_GRADIENTS // per_step)
    if traits.is_greedy:  # Greedy pairs need few steps, and each costs more.
        every = max(blocks // 2, _FEWEST_GREEDY_STEPS)
    checks = Checks(every, max_steps, _PATIENCE, traits.advice)
    return CertifiedSteps(checks, method, traits)


def certifier(flat: FlatProblem, start: Array, tol: Array) -> Callable[[Array], Certificate]:
    """Return what certifies a point that comes with no prices. The start sets the least scales."""
    if flat.has_rows:
        sizes = Sizes.usable_at(flat.rows, start, flat.gradient(start))
        return lambda x: certify_within_rows(flat, x, sizes)
    scale = with_slack(flat).scale(and_its_slack(flat, start))
    return lambda x: certify(flat, x, tol, scale)


def is_far_out(x: Array) -> Array:
    return jnp.abs(x).max() >= _FAR_OUT * huge(x)
