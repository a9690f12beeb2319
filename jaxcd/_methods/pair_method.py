"""Pair methods with an update of the user's own."""

import abc
import dataclasses
import inspect
import zlib
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.indexing import take_tree
from jaxcd._compat.derivatives import warn_if_differentiated
from jaxcd._compat.inspection.arguments import named_by
from jaxcd._execution.block_rule import BlockRule, at_edge
from jaxcd._execution.method import Traits, UserCode, advice_on_kinks, overrides, refuse_penalty
from jaxcd._methods.block_method import BlockMethod, blocks_needed
from jaxcd._methods.memory import Memory
from jaxcd._methods.steps.own_update import OwnUpdate
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._problem.blocks import families_of, has_limits
from jaxcd._problem.problem import (
    Problem,
    flat_of,
    labels_of,
    layout_of,
    one_block,
    with_names_from,
)
from jaxcd._problem.reading.labels import Axes
from jaxcd._sampling.distributions import (
    Distribution,
    check_fit,
    distribution_of,
    has_own_draw,
    in_order_of_blocks,
    is_built_in,
    one_draw,
)
from jaxcd._sampling.graph import Graph
from jaxcd._sampling.sampler import Cyclic, Greedy, Shuffled, Weighted
from jaxcd._sampling.ticks import any_tick
from jaxcd._trees import is_traced, u32, with_attributes

_DRAWS_ARE_HELD = (
    "The derivative of a study in its sampling weights is 0, because the draws are held fixed. For "
    "the derivative of the mean, use jaxcd.theory.exact_expectation."
)


class WithSampling(BlockMethod):
    """A method whose pairs are chosen by its field `sampling`, if it has one."""

    def _sampling(self) -> Any:
        # A default on this class would become the default of every subclass's dataclass field.
        sampling = getattr(self, "sampling", None)
        return "lipschitz" if sampling is None else sampling

    def _distribution(self, flat: FlatProblem) -> Distribution:
        return distribution_of(self._sampling(), flat)

    def _aligned_with(self, problem: Problem) -> tuple[Self, Problem]:
        if getattr(self._sampling(), "_labels", None) is None:
            return self, problem
        axes = Axes(labels_of(problem), layout_of(problem))
        sampling = in_order_of_blocks(self._sampling(), axes)
        return with_attributes(self, sampling=sampling), with_names_from(axes, problem)

    def _before_differentiating(self, inputs: Any) -> Any:
        if isinstance(sampling := self._sampling(), Graph | Weighted) and is_traced(sampling):
            warn_if_differentiated(jax.tree.leaves(sampling), _DRAWS_ARE_HELD)
        return inputs


class PairMethod(WithSampling):
    """Subclass this, with `update`, for a pair method that runs as fast as `Pairwise`.

    Give it a field `sampling` to choose its pairs, with any value that `Pairwise` takes. Without
    one, pairs are drawn as `Pairwise()` draws them.

    Examples:
        >>> import jax, jaxcd
        >>> class HalfStep(jaxcd.PairMethod):
        ...     sampling = "uniform"
        ...     def update(self, blocks, x):
        ...         (i, j), (x_i, x_j) = blocks, x
        ...         d = 0.5 * (i.gradient(x_i) - j.gradient(x_j)) / (i.lipschitz + j.lipschitz)
        ...         return x_i - d, x_j + d
        >>> trace = jaxcd.run(jaxcd.datasets.ieee300(), jax.random.key(0), 500, method=HalfStep())
        >>> bool(trace.values[-1] < trace.values[0])
        True
    """

    # Set it in a subclass whose `update` takes account of the blocks' `kinks`.
    handles_penalties: ClassVar[bool] = False

    @abc.abstractmethod
    def update(self, blocks: tuple[Block, Block], x: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the new values of two blocks, which must keep the total and the limits.

        A block has `value(x)`, `gradient(x)`, `index`, `lipschitz`, `weight`, `lower`,
        `upper` and `kinks`, the penalty with its `knots` and `slopes`. The last five are None
        where the problem does not give them. A problem with a penalty is refused unless the class
        sets `handles_penalties`. With a range on the sum, the two blocks first take a gradient
        step each, as far as the range allows.

        It may also name the arguments `key` and `step`, with no default or with None. `key` is a
        JAX key of this step's own, which is independent of the pair. `step` is the number of steps
        already taken, as a uint32.

        A method with `init_memory` names `memory` too. It gets the part of the `Memory` that this
        step touches, and returns the new values of the blocks and then that part, as a pair.
        """

    def init_memory(self, problem: Problem, x0: Array) -> Memory:
        """Override this to give the method a `Memory`, which it returns as it is at the start.

        `x0` is one array with a row for each block, in the order of `block.index`.
        """
        return Memory()

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self._check_memory()
        name = type(self).__name__
        if problem.constraints:
            needed = blocks_needed(problem)
            raise ValueError(
                f"{name} trades between two blocks and keeps only their sum, so it cannot reach "
                f"the optimum within {list(problem.constraints)}. Use MultiBlock({needed}), that "
                f"is tau={needed}, or solve(problem)."
            )
        if not self.handles_penalties:
            refuse_penalty(self, problem, "Use Pairwise, or set handles_penalties if update does.")
        unknown = any(family.lipschitz is None for _, family in families_of(problem.blocks))
        if problem.total is None and unknown and self._has_own_update():
            raise ValueError(
                f"{name} needs lipschitz to move the sum in its range. Give it, or use Pairwise."
            )
        check_fit(self._sampling(), problem)

    def _has_own_update(self) -> bool:
        return True

    def _is_greedy(self) -> bool:
        return is_built_in(self._sampling(), Greedy)

    def _traits(self, problem: Problem) -> Traits:
        in_matchings = is_built_in(self._sampling(), Cyclic, Shuffled)
        per_draw = max(problem.num_blocks // 2, 1) if in_matchings else 1
        traits = super()._traits(problem)
        return traits._replace(
            steps_per_draw=per_draw,
            has_own_draws=not self._follows_its_scheme() or bool(named_by(self.update, ["key"], 2)),
            advice=self._advice_after_stall(problem),
        )

    def _advice_after_stall(self, problem: Problem) -> str:
        limited = any(has_limits(family) for _, family in families_of(problem.blocks))
        if isinstance(self._sampling(), Graph) and limited:
            return "On a graph, a block at its limit may be cutting the others apart: add edges."
        if advice_on_kinks(problem):
            return (
                "A pair method can stop at a kink in a cost: give the kink as a penalty, or use "
                "solve(problem) with no method."
            )
        return ""

    def _user_code(self) -> UserCode | None:
        is_own = self._has_own_update() or has_own_draw(self._sampling())
        return super()._user_code() or (PairMethod._own_draw_and_update if is_own else None)

    def _own_draw_and_update(self, problem: Problem) -> Any:
        flat = flat_of(problem)
        sampling = self._sampling()
        x = one_block(problem)
        traced: list[Any] = []
        if "sampling" not in vars(self):  # The class gives it, so the pytree leaves it out.
            traced += [
                zlib.crc32(type(sampling).__name__.encode()) >> 1,
                distribution_of(sampling, flat),
            ]
        if has_own_draw(sampling):
            traced.append(one_draw(sampling, problem))
        if self._has_own_update():
            rule = dataclasses.replace(self._own_rule(problem, None), is_for_stamp=True)
            rows, shared = rule.begin(flat, jnp.zeros(flat.shape, flat.dtype))
            first = take_tree(rows, 0)._replace(x=x)
            pair = first, first._replace(x=x + 1)
            stepped = rule.at(any_tick(rule.asks_for)).update(
                (_StandIn(flat),) * 2, pair, at_edge(shared, u32(0))
            )
            traced += [stepped, rule.memory(rows, shared)]
        return traced

    def _rule(self, problem: Problem, flat: FlatProblem) -> BlockRule:
        bounds = None if flat.constraint.is_fixed_total else flat.constraint.bounds
        return self._own_rule(problem, bounds)

    def _pair_rule(self, problem: Problem) -> BlockRule | None:
        return self._own_rule(problem, None) if self._follows_its_scheme() else None

    def _own_rule(self, problem: Problem, bounds: tuple[Array, Array] | None) -> OwnUpdate:
        return OwnUpdate(self, bounds, problem if self._has_memory() else None)

    def _has_memory(self) -> bool:
        return overrides(self, PairMethod, "init_memory")

    def _check_memory(self) -> None:
        name = type(self).__name__
        asked = inspect.signature(self.update).parameters.get("memory")
        if self._has_memory() and asked is None:
            raise TypeError(f"{name} has init_memory, so its update must name the argument memory.")
        if not self._has_memory() and asked is not None and asked.default is asked.empty:
            raise TypeError(f"{name}.update names memory, so the class needs an init_memory.")


class _StandIn(Block):
    """A block without its cost, which is quick to trace. A problem tells its own costs apart."""

    def __init__(self, flat: FlatProblem) -> None:
        super().__init__(BlockTable.unpacked(flat), jnp.asarray(0, u32), branch=False)

    def value(self, x: Array) -> Array:
        return jnp.cos(x).sum()

    def gradient(self, x: Array) -> Array:
        return jnp.sin(x)
