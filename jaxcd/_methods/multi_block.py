"""Coordinate descent on τ blocks at once."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jaxcd._arrays.reductions import per_block
from jaxcd._execution.block_rule import BlockRule
from jaxcd._execution.method import Descent, refuse_penalty
from jaxcd._methods.block_method import BlockMethod, blocks_needed, refuse_own_update
from jaxcd._methods.steps.learned_curvature import descent_rule
from jaxcd._methods.steps.models import Models, Parts
from jaxcd._methods.steps.within_rows import WithinRows
from jaxcd._methods.steps.within_sum import within_sum
from jaxcd._model.constraints.sums import Total
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem
from jaxcd._problem.reading.numbers import as_count
from jaxcd._sampling.distributions import Distribution, subsets
from jaxcd._solve.projection.knapsack import Model, minimize_model


@dataclasses.dataclass(frozen=True)
class MultiBlock(BlockMethod):
    """The method of Necoara, Nesterov and Glineur: trade among τ blocks a step.

    One block is drawn with probability ∝ w_i = 1/L_i and τ - 1 more uniformly. On that set,
    x_i ← x_i - w_i (g_i - ḡ), where ḡ is the w-weighted mean gradient. With limits, penalties or
    further constraints the step is the exact minimizer of the same model, but it refuses penalties
    and further constraints together. Without `lipschitz` it adapts, as `Pairwise` does.

    Args:
        tau: Blocks a step, from 2 to N. With τ = N the method is deterministic. With m
            independent rows of constraints, the total among them, it must exceed m.

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 2, 2]), total=4)
        >>> trace = jaxcd.run(problem, jax.random.key(0), 1, method=jaxcd.MultiBlock(3))
        >>> [round(x, 3) for x in trace.x.tolist()]
        [2.0, 1.0, 1.0]
    """

    monotone: ClassVar[bool] = True
    tau: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", as_count("tau", self.tau, least=2))

    def check(self, problem: Problem) -> None:
        refuse_own_update(self)
        if self.tau > problem.num_blocks:
            raise ValueError(f"tau is {self.tau}, but there are only {problem.num_blocks} blocks.")
        if problem.constraints:
            refuse_penalty(self, problem, "With further constraints, use solve(problem).")
            if self.tau < (needed := blocks_needed(problem, self.tau)):
                raise ValueError(
                    f"tau is {self.tau}, but steps on so few blocks may never reach the optimum "
                    f"within these constraints. Use MultiBlock({needed}), that is tau={needed}, or "
                    "solve(problem)."
                )

    def gradients_per_step(self, problem: Problem) -> int:
        return self.tau

    def _distribution(self, flat: FlatProblem) -> Distribution:
        return subsets(flat, self.tau)

    def _rule(self, problem: Problem, flat: FlatProblem) -> BlockRule:
        minimize = WithinRows.of(flat) if flat.has_rows else within_sum(flat, _minimize_on_subset)
        return descent_rule(flat, minimize, self.tau)

    def _theorems(self) -> Descent:
        return Descent()


def _minimize_on_subset(models: Models, x: Parts) -> Parts:
    (drawn,) = models
    (start,) = x
    curvature = per_block(drawn.lipschitz, start) * jnp.ones_like(start)
    model = Model(start, drawn.gradient(start), curvature)
    total = Total.through(start, drawn.weight)
    return (minimize_model(model, total, drawn.limits, drawn.kinks)[0],)
