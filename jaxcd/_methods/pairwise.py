"""Randomized pair coordinate descent: Algorithm 1 of Fang, Xu and Ying.

To minimize Σ f_i(x_i) while Σ x_i stays as it is, repeat:

1. Draw a pair {i, j} with probability p_ij ∝ 1/L_i + 1/L_j.
2. With d = (∇f_i(x_i) - ∇f_j(x_j)) / (L_i + L_j), set x_i ← x_i - d and x_j ← x_j + d.

The loop is in `_execution/block_loop.py`, the draw in `_sampling/draws.py`, and the update is here.
"""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxcd._arrays.floats import quotient
from jaxcd._execution.block_rule import BlockRule
from jaxcd._execution.method import Descent, overrides
from jaxcd._methods.pair_method import PairMethod
from jaxcd._methods.steps.learned_curvature import descent_rule
from jaxcd._methods.steps.pair import constrained_pair_step
from jaxcd._methods.steps.within_sum import within_sum
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block
from jaxcd._problem.problem import Problem
from jaxcd._sampling.distributions import Sampling, check_kind


@dataclasses.dataclass(frozen=True)
class Pairwise(PairMethod):
    """The method of Fang, Xu and Ying: draw a pair {i, j} and trade between the two.

    With d = (g_i - g_j) / (L_i + L_j), set x_i ← x_i - d and x_j ← x_j + d. Limits clip d.
    With a penalty, or a range on the sum, the step is the exact minimizer of the same model.
    If any block has no `lipschitz`, the method learns the curvatures and backtracks.

    A subclass may override `update`. It is then like any other `PairMethod`: it has no proven
    bounds, and is not taken to be `monotone` unless it says so.

    Args:
        sampling: `"lipschitz"` for p_ij ∝ 1/L_i + 1/L_j (uniform if some L_i is unknown or 0),
            `"uniform"`, a `Graph` or a `samplers.Sampler`.

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 3.0]), total=4)
        >>> method = jaxcd.Pairwise()
        >>> state = method.step(problem, method.init(problem, jax.random.key(0)))
        >>> state.x.tolist()
        [3.0, 1.0]
    """

    monotone: ClassVar[bool] = True
    handles_penalties: ClassVar[bool] = True
    sampling: Sampling = "lipschitz"

    def update(self, blocks: tuple[Block, Block], x: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the pair after the step with the constants L_i. A subclass may build on it."""
        i, j = blocks
        x_i, x_j = x
        if i.lipschitz is None:
            raise ValueError("Pairwise.update needs a lipschitz constant for every block.")
        if not i.is_plain:
            return constrained_pair_step(blocks, x)
        d = quotient(i.gradient(x_i) - j.gradient(x_j), i.lipschitz + j.lipschitz)
        return x_i - d, x_j + d

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for promise in ("monotone", "handles_penalties"):
            if "update" in vars(cls) and promise not in vars(cls):
                setattr(cls, promise, False)

    def __post_init__(self) -> None:
        check_kind(self.sampling)

    def _rule(self, problem: Problem, flat: FlatProblem) -> BlockRule:
        if self._has_own_update():
            return super()._rule(problem, flat)
        return descent_rule(flat, within_sum(flat, _DEFAULT.update))

    def _has_own_update(self) -> bool:
        return overrides(self, Pairwise, "update")

    def _theorems(self) -> Descent | None:
        return None if self._has_own_update() else Descent()


# Every sampling has the same update, so all share that of one instance, and its compiled code.
_DEFAULT = Pairwise()
