"""Binding a method to a problem: the one place that picks a method's loop."""

import jax.numpy as jnp
from jax import Array

from jaxcd._execution.method import Method
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.block import BlockStepper
from jaxcd._execution.steppers.matching import MatchingStepper, takes_whole_matchings
from jaxcd._execution.steppers.plain import PlainStepper
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.table import BlockTable
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.ticks import WithTicks


def bind(problem: Problem, method: Method, schedule: Schedule) -> tuple[Stepper, Array]:
    """Return the stepper, and whether the problem's numbers are valid for the method."""
    flat = flat_of(problem)
    if (steps := method._block_steps(flat)) is None:
        return PlainStepper(method, problem, schedule), jnp.asarray(True)
    distribution, rule = steps
    valid = jnp.asarray(distribution.is_valid())
    if flat.lipschitz is not None and not flat.limits and flat.kinks is None:
        valid &= (flat.lipschitz > 0).all()
    kind = MatchingStepper if takes_whole_matchings(flat, distribution, rule) else BlockStepper
    draws = distribution.draws(problem)
    if rule.asks_for:
        draws = WithTicks(draws, rule.asks_for)
    return kind(rule, BlockTable.of(flat), draws, schedule), valid
