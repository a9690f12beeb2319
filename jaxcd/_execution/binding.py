"""Binding a method to a problem: the one place that picks its loop, and how runs are grouped."""

import jax.numpy as jnp
from jax import Array

from jaxcd._compat.caches import by_shapes
from jaxcd._compat.programs import shapes_of, traced
from jaxcd._execution.block_loop import BlockLoop
from jaxcd._execution.block_rule import BlockRule, at_edge
from jaxcd._execution.method import Method
from jaxcd._execution.method_loop import MethodLoop
from jaxcd._execution.stepper import Stepper
from jaxcd._kernel.program import arithmetic_in
from jaxcd._kernel.runs import Batching
from jaxcd._model.family import FEW_FAMILIES
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.ticks import any_tick
from jaxcd._trees import PyTree, row_of, u32

_FEW_GOODS = 3  # More fill a short vector by themselves.
# Lanes read and write their rows one by one, as a lone run does. So they gain only on a step with
# more than this many instructions of arithmetic, of which a quadratic's has about 20.
_CHEAP_STEP = 30
_CACHED_BLOCKS = 2**14  # Beyond this, a vector's worth of runs no longer fits in a core's cache.
_SWEPT_BLOCKS = 2**20  # Beyond this, a vector's worth of runs would take too much memory.


def bind(problem: Problem, method: Method) -> tuple[Stepper, Array]:
    """Return the stepper, and whether the problem's numbers are valid for the method."""
    flat = flat_of(problem)
    if (steps := method._block_steps(problem, flat)) is None:
        return MethodLoop(method, problem, Batching(flat.dtype)), jnp.asarray(True)
    valid = jnp.asarray(steps.distribution.is_valid())
    if flat.lipschitz is not None and not flat.limits and flat.kinks is None:
        valid &= (flat.lipschitz > 0).all()
    return BlockLoop.of(problem, flat, steps), valid


@by_shapes
def shapes_of_memory(problem: Problem, method: Method) -> PyTree:
    """Return those of a pair method's `Memory`, or None if it has none."""

    def first_memory(problem: Problem, method: Method) -> PyTree:
        stepper, _ = bind(problem, method)
        return stepper.first_memory(
            stepper.prepare(jnp.zeros(stepper.flat.shape, stepper.flat.dtype))
        )

    return shapes_of(first_memory, problem, method)


@by_shapes
def batching_for(problem: Problem, method: Method) -> Batching:
    """Runs share a vector only where a step is too narrow to fill one: a pair of small blocks."""

    def choose(problem: Problem, method: Method) -> Batching:
        flat = flat_of(problem)
        steps = method._block_steps(problem, flat)
        if (
            steps is None
            or not steps.rule.is_local
            or getattr(steps.distribution, "size", None)
            or max(flat.layout.shape, default=1) > _FEW_GOODS
            or len(flat.families) > FEW_FAMILIES
        ):
            return Batching(flat.dtype)
        lanes = flat.num_blocks <= _CACHED_BLOCKS and _arithmetic(flat, steps.rule) > _CHEAP_STEP
        return Batching(flat.dtype, lanes=lanes, sweeps=flat.num_blocks <= _SWEPT_BLOCKS)

    return shapes_of(choose, problem, method)


def _arithmetic(flat: FlatProblem, rule: BlockRule) -> int:
    table = BlockTable.of(flat)
    rows, shared = shapes_of(rule.begin, flat, jnp.zeros(flat.shape, flat.dtype))

    def update(pair: tuple[Array, ...], rows: tuple[Array, ...], shared: Array) -> object:
        blocks = tuple(Block(table, index, branch=False) for index in pair)
        return rule.at(any_tick(rule.asks_for)).update(blocks, rows, at_edge(shared, pair[0]))

    return arithmetic_in(traced(update, (u32(0), u32(1)), (row_of(rows),) * 2, shared)[0].jaxpr)
