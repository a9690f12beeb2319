"""Binding a method to a problem: the one place that picks its loop, and how its runs are grouped."""

import os

import jax.numpy as jnp
from jax import Array

from jaxcd._compat.caches import by_shapes
from jaxcd._compat.inspection.operations import operation_names
from jaxcd._compat.programs import shapes_of, traced
from jaxcd._execution.block_loop import BlockLoop
from jaxcd._execution.method import Method
from jaxcd._execution.method_loop import MethodLoop
from jaxcd._execution.stepper import Stepper
from jaxcd._kernel.runs import Batching
from jaxcd._model.family import FEW_FAMILIES
from jaxcd._problem.problem import Problem, flat_of, one_block

_CACHED_BLOCKS = 2**14  # Beyond this, a vector's worth of runs no longer fits in a core's cache.
_FEW_GOODS = 4  # More fill a vector by themselves.
_SLOW_AS_SCALARS = frozenset("cos erf exp exp2 expm1 log log1p logistic pow sin tanh".split())


def bind(problem: Problem, method: Method) -> tuple[Stepper, Array]:
    """Return the stepper, and whether the problem's numbers are valid for the method."""
    flat = flat_of(problem)
    if (steps := method._block_steps(flat)) is None:
        return MethodLoop(method, problem, Batching(flat.dtype)), jnp.asarray(True)
    valid = jnp.asarray(steps.distribution.is_valid())
    if flat.lipschitz is not None and not flat.limits and flat.kinks is None:
        valid &= (flat.lipschitz > 0).all()
    return BlockLoop.of(problem, flat, steps), valid


@by_shapes
def batching_for(problem: Problem, method: Method) -> Batching:
    found = []

    def look(problem: Problem, method: Method) -> None:
        flat = flat_of(problem)
        steps = method._block_steps(flat)
        narrow = (
            steps is not None
            and steps.rule.is_local
            and method.gradients_per_step(problem) == 2
            and one_block(problem).size <= _FEW_GOODS
            and len(flat.families) <= FEW_FAMILIES
        )
        used = set(
            operation_names(traced(flat.gradient, jnp.zeros(flat.shape, flat.dtype))[0].jaxpr)
        )
        lanes = (
            narrow
            and problem.num_blocks <= _CACHED_BLOCKS
            and bool(used & _SLOW_AS_SCALARS or "key" in steps.rule.asks_for)
        )
        if "LANES" in os.environ:
            lanes = os.environ["LANES"] == "1"
        found.append(
            Batching(flat.dtype, lanes=lanes, sweeps=narrow and problem.num_blocks <= 2**20)
        )

    shapes_of(look, problem, method)
    return found[0]
