"""Randomized pair coordinate descent."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import clip, quotient, tiny
from jaxcd._execution.block_rule import BlockRule, DrawnBlocks
from jaxcd._execution.method import overrides
from jaxcd._methods.descent import descent_rule, descent_traits
from jaxcd._methods.pair_method import PairMethod
from jaxcd._methods.steps.pair_with_kinks import Staircase, best_kinked_trade
from jaxcd._methods.steps.within_sum import Parts, within_sum
from jaxcd._methods.traits import Traits
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem
from jaxcd._sampling.laws import Law, Sampling, check_kind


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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for promise in ("monotone", "handles_penalties"):
            if "update" in vars(cls) and promise not in vars(cls):
                setattr(cls, promise, False)

    def __post_init__(self) -> None:
        check_kind(self.sampling)

    def update(self, blocks: tuple[Any, Any], x: tuple[Array, Array]) -> tuple[Array, Array]:
        """The step with the constants L_i, for a subclass to build on."""
        if blocks[0].lipschitz is None:
            raise ValueError("Pairwise.update needs a lipschitz constant for every block.")
        gradient = tuple(block.gradient(part) for block, part in zip(blocks, x, strict=True))
        return _minimize_on_pair(blocks, x, gradient, tuple(block.lipschitz for block in blocks))

    def _scheme(self, flat: FlatProblem) -> tuple[Law, BlockRule]:
        law, own_rule = super()._scheme(flat)
        if self._has_own_update():
            return law, own_rule
        return law, descent_rule(flat, within_sum(flat, _minimize_on_pair))

    def _has_own_update(self) -> bool:
        return overrides(self, Pairwise, "update")

    def _traits(self, problem: Problem) -> Traits:
        traits = super()._traits(problem)
        return traits if self._has_own_update() else descent_traits(self, traits)


def _minimize_on_pair(
    blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts
) -> tuple[Array, Array]:
    """The model is convex in t for each good, so clipping its minimizer is exact."""
    (i, j), (x_i, x_j) = blocks, x
    c_i, c_j, stairs = i.coefficient, j.coefficient, []
    if i.kinks is None or j.kinks is None:
        t = best_trade(blocks, gradient, curvature)
    else:
        stairs = [Staircase.along(i.kinks, x_i, -c_j), Staircase.along(j.kinks, x_j, c_i)]
        t = best_kinked_trade(*_parabola(blocks, gradient, curvature), *stairs)
    if i.limits:
        t = clip(t, *_span(x_i - i.upper, x_i - i.lower, j.weight))
        t = clip(t, *_span(j.lower - x_j, j.upper - x_j, i.weight))
    y_i, y_j = x_i - c_j * t, x_j + c_i * t
    if stairs:
        y_i, y_j = stairs[0].landed(y_i, t), stairs[1].landed(y_j, t)
    if not i.limits:
        return y_i, y_j
    # Clipping again keeps rounding from leaving a block just outside.
    return clip(y_i, i.lower, i.upper), clip(y_j, j.lower, j.upper)


def best_trade(blocks: DrawnBlocks, gradient: Parts, curvature: Parts) -> Array:
    """The t that minimizes the model along x_i - c_j t, x_j + c_i t, which keeps the total."""
    return quotient(*_parabola(blocks, gradient, curvature))


def _parabola(blocks: DrawnBlocks, gradient: Parts, curvature: Parts) -> tuple[Array, Array]:
    """How fast the model falls at t = 0, and its curvature."""
    (i, j), (g_i, g_j), (l_i, l_j) = blocks, gradient, curvature
    c_i, c_j = i.coefficient, j.coefficient
    slope, stiffness = c_j * g_i - c_i * g_j, c_j**2 * l_i + c_i**2 * l_j
    if i.weight is not None or i.limits or i.kinks is not None:
        stiffness += tiny(slope)  # it may be 0: equal slopes then stay, and others go to a limit
    return slope, stiffness


def _span(least: Array, most: Array, factor: Array | None) -> tuple[Array, Array]:
    """The range of t in which least ≤ factor · t ≤ most. No factor means 1."""
    if factor is None:
        return least, most
    least, most = jnp.where(factor > 0, least, most), jnp.where(factor > 0, most, least)
    free, factor = factor == 0, jnp.broadcast_to(factor, least.shape)
    return (
        jnp.where(free, -jnp.inf, quotient(least, factor)),
        jnp.where(free, jnp.inf, quotient(most, factor)),
    )
