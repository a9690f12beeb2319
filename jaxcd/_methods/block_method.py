"""Methods whose step touches a few drawn blocks."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.loops import bounded_while
from jaxcd._compat import control
from jaxcd._compat.programs import shapes_of
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.block_loop import BlockLoop, Run
from jaxcd._execution.block_rule import BlockRule, BlockSteps
from jaxcd._execution.method import Descent, Method, Momentum, Traits, UserCode, has_own_steps
from jaxcd._methods.greedy import Greedily
from jaxcd._model.constraints.columns import rank_of
from jaxcd._model.constraints.matrix import Sparse
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import families_of
from jaxcd._problem.problem import Problem, first_iterate, flat_of, layout_of, sum_bounds
from jaxcd._problem.reading.constraints import mixes_goods
from jaxcd._sampling.distributions import ByViolation, Distribution
from jaxcd._sampling.draws import Drawn
from jaxcd._trees import PyTree, is_traced, struct, u32


class BlockMethod(Method):
    """A method given as a distribution for drawing blocks and a rule for updating them.

    `BlockLoop` takes the steps from those two, for the drivers and for `init` and `step` alike.
    """

    @abc.abstractmethod
    def _distribution(self, flat: FlatProblem) -> Distribution: ...

    @abc.abstractmethod
    def _rule(self, problem: Problem, flat: FlatProblem) -> BlockRule: ...

    def _theorems(self) -> Descent | Momentum | None:
        """Return the kind of step that its scheme takes."""
        return None

    def _is_greedy(self) -> bool:
        """Return whether x decides the blocks, so that they cannot be drawn ahead."""
        return False

    def _follows_its_scheme(self) -> bool:
        """Return whether no subclass has changed the steps."""
        return not has_own_steps(self, BlockMethod)

    def _steps_of_scheme(self, problem: Problem, flat: FlatProblem) -> BlockSteps:
        rule = self._rule(problem, flat)
        return BlockSteps(self._distribution(flat), Greedily(rule) if self._is_greedy() else rule)

    def _user_code(self) -> UserCode | None:
        return super()._user_code() if has_own_steps(self, BlockMethod) else None

    def _block_steps(self, problem: Problem, flat: FlatProblem) -> BlockSteps | None:
        return self._steps_of_scheme(problem, flat) if self._follows_its_scheme() else None

    def _traits(self, problem: Problem) -> Traits:
        theorems = (
            self._theorems() if self._follows_its_scheme() and not self._is_greedy() else None
        )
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
        method, problem = self._aligned_with(problem)
        flat, x = first_iterate(problem, x0)
        loop = BlockLoop.of(problem, flat, method._steps_of_scheme(problem, flat))
        return BlockState(loop, loop.start(loop.prepare(x), loop.seed(key)), jnp.asarray(0, u32))

    @with_standard_settings
    def step(self, problem: Problem, state: Any) -> Any:
        return state.stepped()


@struct
class BlockState:
    """One run of a block method between two calls of `step`."""

    loop: BlockLoop
    run: Run
    phase: Array  # the steps since the last refresh

    @property
    def next_blocks(self) -> Drawn:
        drawn = self.loop.draw(self.run, jnp.asarray(1, u32)).blocks
        return self.loop.rule.choose(self.loop.flat, self.run.shared, drawn)

    def stepped(self) -> "BlockState":
        loop = self.loop
        run = loop.skip(loop.step(self.run, loop.draw(self.run, jnp.asarray(1, u32))), u32(1))
        if loop.period is None:
            return BlockState(loop, run, self.phase)

        def refreshed(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            return loop.refreshed(carry[0]), jnp.zeros_like(carry[1])

        # XLA compiles the user's loop, and would copy all rows for a `cond` at each step.
        due = bounded_while(lambda c: c[1] == loop.period, refreshed, (run, self.phase + 1), 1)
        return BlockState(loop, *due)

    @property
    @with_standard_settings
    def x(self) -> PyTree:
        return self.loop.flat.layout.split(self.loop.position(self.run))

    @property
    def memory(self) -> PyTree:
        return self.loop.memory(self.run)

    @property
    def repeats(self) -> Array | None:
        return self.loop.repeats(self.run)


def blocks_of_steps(method: Any, problem: Problem, key: Array, x0: PyTree, steps: int) -> Array:
    """Return the blocks that a `BlockMethod` chooses, with a row for each step."""
    distribution = method._distribution(flat_of(problem))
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
    layout = layout_of(problem)
    goods = math.prod(layout_of(problem).shape)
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
