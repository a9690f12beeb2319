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
from jaxcd._compat.programs import shapes_of
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.block_rule import BlockRule, BlockSteps, DrawnBlocks
from jaxcd._execution.method import Descent, Method, Momentum, Traits, UserCode, has_own_steps
from jaxcd._methods.greedy import Greedily
from jaxcd._model.constraints.columns import rank_of
from jaxcd._model.constraints.matrix import Sparse
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._problem.blocks import families_of
from jaxcd._problem.problem import Problem, first_iterate, flat_of, layout_of, sum_bounds
from jaxcd._problem.reading.constraints import mixes_goods
from jaxcd._sampling.distributions import ByViolation, Distribution
from jaxcd._sampling.draws import Drawn, Draws, Stream
from jaxcd._sampling.ticks import skip_ticks, start_ticks, tick_ahead
from jaxcd._trees import PyTree, is_traced, struct, u32


class BlockMethod(Method):
    """A method given as a distribution for drawing blocks and a rule for updating them.

    The drivers build their fast loops from those two. `init` and `step` take the same steps, for
    users' own loops.
    """

    @abc.abstractmethod
    def _scheme(self, flat: FlatProblem) -> tuple[Distribution, BlockRule]: ...

    def _theorems(self) -> Descent | Momentum | None:
        """Return the kind of step that its scheme takes."""
        return None

    def _is_greedy(self) -> bool:
        """Return whether x decides the blocks, so that they cannot be drawn ahead."""
        return False

    def _follows_its_scheme(self) -> bool:
        """Return whether the blocks can be drawn ahead, and no subclass has changed the steps."""
        return not self._is_greedy() and not has_own_steps(self, BlockMethod)

    def _user_code(self) -> UserCode | None:
        return super()._user_code() if has_own_steps(self, BlockMethod) else None

    def _block_steps(self, flat: FlatProblem) -> BlockSteps | None:
        if not self._follows_its_scheme():
            return None
        distribution, rule = self._scheme(flat)
        assert not isinstance(distribution, ByViolation)
        return BlockSteps(distribution, rule)

    def _traits(self, problem: Problem) -> Traits:
        theorems = self._theorems() if self._follows_its_scheme() else None
        return Traits(is_local=True, is_greedy=self._is_greedy(), theorems=theorems)

    def gradients_per_step(self, problem: Problem) -> int:
        return 2

    def check(self, problem: Problem) -> None:
        if problem.num_blocks < 2:
            raise ValueError(
                f"{type(self).__name__} needs at least 2 blocks to trade between, but the problem "
                "has 1. Did you forget params? For one block use solve(problem)."
            )

    @with_standard_settings
    def init(self, problem: Problem, key: Array, x0: PyTree = None) -> Any:
        self.check(problem)
        flat, x = first_iterate(problem, x0)
        distribution, rule = self._aligned_with(problem)._scheme(flat)
        chooser: _Drawing | Greedily
        if isinstance(distribution, ByViolation):
            chooser = Greedily.at(flat, x)
        else:
            draws = distribution.draws(problem)
            chooser = _Drawing(draws, draws.stream(key))
        rows, shared = rule.begin(flat, x)
        rows = Rows.of(rows, chooser.choose(flat, rule.levels(shared)))
        ticks = start_ticks(key, rule.asks_for) if rule.asks_for else None
        table, phase = BlockTable.of(flat), jnp.asarray(0, u32)
        return BlockState(rule, table, chooser, ticks, rows, shared, phase)

    @with_standard_settings
    def step(self, problem: Problem, state: Any) -> Any:
        return state.stepped()


@struct
class _Drawing:
    """Blocks that come from a stream of draws. `Greedily` has the same four methods."""

    draws: Draws
    stream: Stream

    def choose(self, flat: FlatProblem, levels: Array | None) -> Drawn:
        return self.draws.draw(self.stream, jnp.asarray(1, u32))

    def after_step(self, blocks: DrawnBlocks, x: tuple[Array, ...]) -> "_Drawing":
        return replace(self, stream=self.draws.skip(self.stream, u32(1)))

    def after_refresh(self, flat: FlatProblem, x: Array) -> "_Drawing":
        return self

    def with_own_work(self, repeats: Array | None) -> Array | None:
        return repeats


@struct
class BlockState:
    """One run of a block method between two calls of `step`."""

    rule: BlockRule
    table: BlockTable
    chooser: _Drawing | Greedily
    ticks: Stream | None
    rows: Rows
    shared: PyTree
    phase: Array  # the steps since the last refresh

    @property
    def next_blocks(self) -> Drawn:
        return self.chooser.choose(self.table.flat, self.rule.levels(self.shared))

    def stepped(self) -> "BlockState":
        rule, drawn, ticks = self.rule, self.next_blocks, self.ticks
        if ticks is not None:
            rule = rule.at(tick_ahead(ticks, jnp.asarray(1, u32), rule.asks_for))
            ticks = skip_ticks(ticks, u32(1))
        blocks = tuple(Block(self.table, index, branch=True) for index in drawn)
        rows, shared = self.rows.updated(drawn, lambda rows: rule.update(blocks, rows, self.shared))
        x = tuple(rule.iterate(row, shared) for row in rows.pending)
        chooser = self.chooser.after_step(blocks, x)
        state = BlockState(self.rule, self.table, chooser, ticks, rows, shared, self.phase + 1)
        if (period := rule.period(self.table.flat)) is None:
            return state
        return bounded_while(lambda state: state.phase == period, BlockState._refreshed, state, 1)

    def _refreshed(self) -> "BlockState":
        flat = self.table.flat
        arrays, shared = self.rule.refresh(flat, self.rows.arrays, self.shared)
        chooser = self.chooser.after_refresh(flat, self.rule.iterate(arrays, shared))
        rows, phase = Rows.of(arrays, self.rows.places), jnp.zeros_like(self.phase)
        return replace(self, chooser=chooser, rows=rows, shared=shared, phase=phase)

    @property
    @with_standard_settings
    def x(self) -> PyTree:
        return self.table.flat.layout.split(self.rule.iterate(self.rows.arrays, self.shared))

    @property
    def repeats(self) -> Array | None:
        return self.chooser.with_own_work(self.rule.repeats(self.shared))


def distribution_of_method(method: Method, flat: FlatProblem) -> Distribution | None:
    """Return how a method chooses its blocks, or None if it steps on all of them."""
    return method._scheme(flat)[0] if isinstance(method, BlockMethod) else None


def blocks_of_steps(method: Any, problem: Problem, key: Array, x0: PyTree, steps: int) -> Array:
    """Return the blocks that a `BlockMethod` chooses, with a row for each step."""
    distribution, _ = method._scheme(flat_of(problem))
    if isinstance(distribution, ByViolation):
        state = method.init(problem, key, x0)
        _, drawn = control.scan(lambda s, _: (s.stepped(), s.next_blocks), state, length=steps)
    else:
        draws = distribution.draws(problem)
        drawn = draws.as_given(draws.stream(key), jnp.arange(1, steps + 1, dtype=u32))
    return jnp.column_stack(drawn).astype(jnp.int32)


def refuse_own_update(method: BlockMethod) -> None:
    """Raise if a subclass defines an `update` that its base class would silently ignore."""
    if hasattr(method, "update") and method._follows_its_scheme():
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
    rank = shapes_of(flat_of, problem).rows.matrix.shape[0]
    if rank // copies >= enough and not is_traced(problem):
        with jax.ensure_compile_time_eval():
            rank = rank_of(flat_of(problem).rows)
    return max(2, min(rank // copies + 1, problem.num_blocks))
