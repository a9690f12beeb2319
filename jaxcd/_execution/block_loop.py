"""One run of a block method: draw some blocks, read their rows, update them and write them back.

With the draws and the rule of `Pairwise`, this is Algorithm 1 of Fang, Xu and Ying. `step` is its
body, and `_steps` its loop. It is plain JAX for one run: `vmap` makes a study of it, and the kernel
makes that fast.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.indexing import put_rows, take_rows, take_tree
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._execution.block_rule import BlockRule, BlockSteps, at_edge, has_edges, with_edge
from jaxcd._execution.stepper import Stepper
from jaxcd._kernel.prefetch import prefetching
from jaxcd._kernel.runs import Batching
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._problem.problem import Problem
from jaxcd._sampling.draws import Drawn, Draws, EdgeDraws, Stream
from jaxcd._sampling.ticks import Tick, skip_ticks, start_ticks, tick_ahead
from jaxcd._status import Status
from jaxcd._trees import PyTree, select, static, struct, u32

# Steps that are drawn at once: at most so many, with at most so many blocks in all.
_CHUNK = 64
_CHUNK_BLOCKS = 1024
# Draws beyond a stop are wasted, and stops may be a third of a pass apart. So small problems take
# chunks of about that length, in whole vectors.
_VECTOR = 16
_STOPS_PER_PASS = 3
_UNCACHED_BLOCKS = 2**16  # Beyond this, a run's rows no longer fit in a core's cache.


class Sources(NamedTuple):
    """Where a run is in its draws of blocks, and in the keys and numbers of its steps."""

    blocks: Stream
    ticks: Stream | None


class Run(NamedTuple):
    rows: PyTree
    shared: PyTree
    sources: Sources
    misdrawn: Array | None  # whether a user's sampler has given something that is not a pair


class Draw(NamedTuple):
    """All that is random in a step."""

    blocks: Drawn
    edge: Array | None  # its number, on a graph
    tick: Tick | None


@struct
class BlockLoop(Stepper):
    rule: BlockRule
    table: BlockTable
    draws: Draws
    batching: Batching = static()

    @classmethod
    def of(cls, problem: Problem, flat: FlatProblem, steps: BlockSteps) -> "BlockLoop":
        draws = steps.distribution.draws(problem)
        return cls(steps.rule, BlockTable.of(flat), draws, Batching(flat.dtype))

    def step(self, run: Run, draw: Draw, wanted: ArrayLike = True, branch: bool = True) -> Run:
        """Take one step. With `branch` it jumps to a block's cost, and else evaluates them all."""
        drawn = self.rule.choose(self.flat, run.shared, draw.blocks)
        blocks = tuple(Block(self.table, index, branch) for index in drawn)
        rows = take_rows(run.rows, drawn)
        shared = at_edge(run.shared, draw.edge)
        updated = self.rule.at(draw.tick).update(blocks, rows, shared)
        rows, shared = select(wanted, updated, (rows, shared))
        shared = with_edge(run.shared, draw.edge, shared)
        misdrawn = run.misdrawn
        if misdrawn is not None:
            misdrawn |= wanted & (drawn[0] == drawn[1])
        return Run(put_rows(run.rows, drawn, rows), shared, run.sources, misdrawn)

    def advance(self, run: Run, phase: Array, count: Array) -> Run:
        if (period := self.period) is None:
            return self._steps(run, count)

        def until_refresh(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
            run, phase, left = carry
            now = jnp.minimum(left, u32(period) - phase)
            run = self._refreshed_at(phase + now, self._steps(run, now))
            return run, jnp.zeros_like(phase), left - now

        return control.while_loop(lambda carry: carry[2] > 0, until_refresh, (run, phase, count))[0]

    def _steps(self, run: Run, count: Array) -> Run:
        """Draws are made a chunk ahead, so that they fill vectors and the steps need not wait."""
        blocks = self.flat.num_blocks
        third = _VECTOR * math.ceil(blocks / (_STOPS_PER_PASS * _VECTOR))
        chunk = max(1, min(_CHUNK, _CHUNK_BLOCKS // self.draws.words_per_step, third))

        def one_chunk(number: Array, run: Run) -> Run:
            draws = self.draw(run, jnp.arange(1, chunk + 1, dtype=u32))
            if blocks > _UNCACHED_BLOCKS:
                arrays = jax.tree.leaves((run.rows, self.table.packed))
                draws = draws._replace(blocks=tuple(prefetching(arrays, i) for i in draws.blocks))

            def one_step(k: Array, run: Run) -> Run:
                return self.step(run, take_tree(draws, k), branch=not self.batching.lanes)

            now = jnp.minimum(count - number * u32(chunk), u32(chunk))
            return self.skip(count_up(0, now, one_step, run), now)

        return count_up(0, (count + u32(chunk - 1)) // u32(chunk), one_chunk, run)

    def advance_reversibly(self, run: Run, phase: Array, count: Array, length: int) -> Run:
        def one_step(run: Run, now: tuple[Draw, Array]) -> tuple[Run, None]:
            return self.step(run, *now, branch=False), None

        ahead = jnp.arange(1, length + 1, dtype=u32)
        run, _ = control.scan(one_step, run, (self.draw(run, ahead), ahead <= count))
        run = self.skip(run, count)
        return run if self.period is None else self._refreshed_at(phase + count, run)

    def draw(self, run: Run, ahead: Array) -> Draw:
        """Return the draws of the steps that lie `ahead` of the run; 1 is the next."""
        blocks, ticks = run.sources
        tick = None if ticks is None else tick_ahead(ticks, ahead, self.rule.asks_for)
        if isinstance(self.draws, EdgeDraws):
            edge = self.draws.edge(blocks, ahead)
            drawn = self.draws.ends(edge)
        else:
            edge = None
            drawn = self.draws.draw(blocks, ahead)
        # They are in range already. Saying so here, for a whole chunk, spares each step its checks.
        last = u32(self.flat.num_blocks - 1)
        drawn = tuple(jnp.minimum(i, last) for i in drawn)
        return Draw(drawn, edge if has_edges(run.shared) else None, tick)

    def skip(self, run: Run, count: ArrayLike) -> Run:
        """Return the run with its sources moved past so many draws."""
        blocks, ticks = run.sources
        ticks = None if ticks is None else skip_ticks(ticks, count)
        return run._replace(sources=Sources(self.draws.skip(blocks, count), ticks))

    def refreshed(self, run: Run) -> Run:
        rows, shared = self.rule.refresh(self.flat, run.rows, run.shared)
        return run._replace(rows=rows, shared=shared)

    def _refreshed_at(self, phase: Array, run: Run) -> Run:
        return control.cond(phase == self.period, self.refreshed, lambda run: run, run)

    @property
    def flat(self) -> FlatProblem:
        return self.table.flat

    @property
    def period(self) -> int | None:
        return self.rule.period(self.flat)

    @property
    def steps_are_local(self) -> bool:
        return self.rule.is_local

    def seed(self, key: Array | None) -> Sources:
        names = self.rule.asks_for
        return Sources(self.draws.stream(key), start_ticks(key, names) if names else None)

    def prepare(self, x0: Array) -> tuple[PyTree, PyTree]:
        return self.rule.begin(self.flat, x0)

    def start(self, prepared: tuple[PyTree, PyTree], seed: Sources) -> Run:
        return Run(*prepared, seed, jnp.asarray(False) if self.draws.may_fail else None)

    def position(self, run: Run) -> Array:
        return self.rule.iterate(run.rows, run.shared)

    def is_random(self, x0: Array) -> bool:
        return "key" in self.rule.asks_for or self.draws.is_random

    def memory(self, run: Run) -> PyTree:
        return self.rule.memory(run.rows, run.shared)

    def first_memory(self, prepared: tuple[PyTree, PyTree]) -> PyTree:
        return self.rule.memory(*prepared)

    def repeats(self, run: Run) -> Array | None:
        return self.rule.repeats(run.shared)

    def status(self, run: Run) -> Array:
        misdrawn = False if run.misdrawn is None else run.misdrawn
        return jnp.where(misdrawn, jnp.int32(Status.INVALID_INPUT), jnp.int32(Status.SUCCESS))

    def inherit(self, own: Run, parent: Run) -> Run:
        return parent._replace(sources=own.sources)

    def can_fork(self, run: Run) -> bool:
        return True

    def lyapunov_term(self, run: Run, optimum: Array) -> ArrayLike:
        return self.rule.lyapunov_term(self.flat, run.rows, run.shared, optimum)
