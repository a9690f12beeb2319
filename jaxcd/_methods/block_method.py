"""Methods whose step touches a few drawn blocks."""

import abc
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.loops import bounded_while
from jaxcd._arrays.row_updates import Rows
from jaxcd._compat import control
from jaxcd._compat.settings import conventional
from jaxcd._execution.block_rule import BlockRule
from jaxcd._execution.method import Method, first_iterate, overrides
from jaxcd._methods.greedy import GreedyState
from jaxcd._methods.traits import Traits
from jaxcd._model.constraints.columns import rank_of
from jaxcd._model.constraints.matrix import Sparse
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._problem.blocks import families_of
from jaxcd._problem.problem import Problem, flat_of, layout_of, sum_bounds
from jaxcd._problem.reading.constraints import mixes_goods
from jaxcd._sampling.draws import Draws, Stream
from jaxcd._sampling.laws import ByViolation, Law
from jaxcd._trees import PyTree, is_traced, struct, u32


class BlockMethod(Method):
    """A method given as a law for drawing blocks and a rule for updating them.

    The drivers build their fast loops from those two. `init` and `step` take the same steps, for
    users' own loops.
    """

    @abc.abstractmethod
    def _scheme(self, flat: FlatProblem) -> tuple[Law, BlockRule]: ...

    def _is_greedy(self) -> bool:
        """Whether x decides the blocks, so that they cannot be drawn ahead."""
        return False

    def _traits(self, problem: Problem) -> Traits:
        traits = super()._traits(problem)
        # With linear costs one pair in N² may be the only one left that can trade.
        patience = max(traits.patience, problem.num_blocks // 2)
        return replace(traits, draws_blocks=True, random=True, patience=patience)

    def gradients_per_step(self, problem: Problem) -> int:
        return 2

    def check(self, problem: Problem) -> None:
        if problem.num_blocks < 2:
            raise ValueError(
                f"{type(self).__name__} needs at least 2 blocks to trade between, but the problem "
                "has 1. Did you forget params? For one block use solve(problem)."
            )

    @conventional
    def init(self, problem: Problem, key: Array, x0: PyTree = None) -> Any:
        self.check(problem)
        flat, x = first_iterate(problem, x0)
        (law, rule), zero = self._scheme(flat), jnp.asarray(0, u32)
        if isinstance(law, ByViolation):
            return GreedyState.at(rule, flat, x)
        draws, (rows, shared) = law.draws(problem), rule.begin(flat, x)
        stream = draws.stream(key)
        rows = Rows.of(rows, draws.draw(stream, zero))
        return BlockState(rule, BlockTable.of(flat), draws, stream, rows, shared, zero)

    @conventional
    def step(self, problem: Problem, state: Any) -> Any:
        if isinstance(state, GreedyState):
            return state.stepped()
        stream = state.draws.skip(state.stream, u32(1))
        drawn = state.draws.draw(stream, jnp.asarray(0, u32))
        blocks = tuple(Block(state.table, index, branch=True) for index in drawn)
        rows, shared = state.rows.updated(
            drawn, lambda rows: state.rule.update(blocks, rows, state.shared)
        )
        state = replace(state, stream=stream, rows=rows, shared=shared, phase=state.phase + 1)
        period = state.rule.period(state.table.flat)
        if period is None:
            return state
        return bounded_while(lambda state: state.phase == period, BlockState.refreshed, state, 1)


@struct
class BlockState:
    rule: BlockRule
    table: BlockTable
    draws: Draws
    stream: Stream
    rows: Rows
    shared: PyTree
    phase: Array  # steps since the last refresh

    def refreshed(self) -> "BlockState":
        arrays, shared = self.rule.refresh(self.table.flat, self.rows.arrays, self.shared)
        rows = Rows.of(arrays, self.rows.places)
        return replace(self, rows=rows, shared=shared, phase=jnp.zeros_like(self.phase))

    @property
    @conventional
    def x(self) -> PyTree:
        return self.table.flat.layout.split(self.rule.iterate(self.rows.arrays, self.shared))

    @property
    def repeats(self) -> Array | None:
        return self.rule.repeats(self.shared)


def scheme_of(method: Any, flat: FlatProblem) -> tuple[Law, BlockRule]:
    """The law and the rule of a method that `steps_on_blocks`."""
    return method._scheme(flat)


def steps_on_blocks(method: Method) -> bool:
    return isinstance(method, BlockMethod)


def blocks_of_steps(method: Any, problem: Problem, key: Array, x0: PyTree, steps: int) -> Array:
    """A row for each step of a method that `steps_on_blocks`."""
    law, _ = method._scheme(flat_of(problem))
    if isinstance(law, ByViolation):
        state = method.init(problem, key, x0)
        drawn = control.scan(lambda now, _: (now.stepped(), now.pair), state, length=steps)[1]
    else:
        draws = law.draws(problem)
        drawn = draws.as_given(draws.stream(key), jnp.arange(1, steps + 1, dtype=u32))
    return jnp.column_stack(drawn).astype(jnp.int32)


def follows_its_scheme(method: Method) -> bool:
    """Whether the law and the rule say all that the method does, so that a fast loop can run it."""
    return (
        isinstance(method, BlockMethod)
        and not method._is_greedy()
        and not overrides(method, BlockMethod, "init", "step", "position", "state_status")
    )


def refuse_own_update(method: Method) -> None:
    """For the methods whose step is more than an `update`, so that one is not silently ignored."""
    if hasattr(method, "update") and follows_its_scheme(method):
        raise TypeError(
            f"{type(method).__name__} defines update, which its base class would never call. "
            "Subclass PairMethod or Pairwise instead."
        )


def blocks_needed(problem: Problem, enough: int = 2) -> int:
    """Return a τ with which steps on τ blocks can always reach the optimum within the constraints.

    A feasible direction that lowers f is a sum of circuits that respect the same limits, one of
    which lowers f too. A circuit is a direction of least support among those that keep the rows,
    and so moves at most rank + 1 entries. For groups within a plain total it moves two. The rank is
    worked out only if the number of rows alone asks for more than `enough`.
    """
    layout, goods = layout_of(problem), math.prod(layout_of(problem).shape)
    leaves = [
        (leaf, count or 1)
        for given in problem.constraints.values()
        for leaf, count in zip(
            layout.structure.flatten_up_to(given.matrix), layout.counts, strict=True
        )
        if leaf is not None
    ]
    weighted = sum_bounds(problem) and any(
        f.weight is not None for _, f in families_of(problem.blocks)
    )
    grouped = all(isinstance(leaf, Sparse) and leaf.partitions for leaf, _ in leaves)
    if len(problem.constraints) <= 1 and grouped and not weighted:
        return 2
    copies = 1 if any(mixes_goods(*each, layout.shape) for each in leaves) else goods
    rank = jax.eval_shape(flat_of, problem).rows.matrix.shape[0]
    if rank // copies >= enough and not is_traced(problem):
        with jax.ensure_compile_time_eval():
            rank = rank_of(flat_of(problem).rows)
    return max(2, min(rank // copies + 1, problem.num_blocks))
