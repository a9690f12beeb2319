"""Randomized pair coordinate descent."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import clip, quotient, tiny
from jaxcd._methods.block_rule import BlockRule, DrawnBlocks
from jaxcd._methods.descent import Parts, descent_rule, descent_traits
from jaxcd._methods.method import overrides
from jaxcd._methods.pair_method import PairMethod
from jaxcd._methods.traits import Traits
from jaxcd._model.flat import FlatProblem
from jaxcd._model.problem import Problem
from jaxcd._sampling.laws import Law, Sampling, check_kind


@dataclasses.dataclass(frozen=True)
class Pairwise(PairMethod):
    """The method of Fang, Xu and Ying: draw a pair {i, j} and trade between the two.

    With d = (g_i - g_j) / (L_i + L_j), set x_i ← x_i - d and x_j ← x_j + d. Limits clip d.
    If any block has no `lipschitz`, the method learns the curvatures and backtracks.

    A subclass may override `update`. It is then like any other `PairMethod`: it has no proven
    bounds, and is not taken to be `monotone` unless it says so.

    Args:
        sampling: `"lipschitz"` for p_ij ∝ 1/L_i + 1/L_j (uniform if some L_i is unknown or 0),
            `"uniform"`, a `Graph` or a `samplers.Sampler`.

    >>> import jax, jaxcd
    >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 3.0]), total=4)
    >>> method = jaxcd.Pairwise()
    >>> state = method.step(problem, method.init(problem, jax.random.key(0)))
    >>> state.x.tolist()
    [3.0, 1.0]
    """

    monotone: ClassVar[bool] = True
    sampling: Sampling = "lipschitz"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "update" in vars(cls) and "monotone" not in vars(cls):
            cls.monotone = False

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
        if overrides(self, Pairwise, "update"):
            return law, own_rule
        return law, descent_rule(flat, _minimize_on_pair, 2)

    def _traits(self, problem: Problem) -> Traits:
        traits = super()._traits(problem)
        return traits if overrides(self, Pairwise, "update") else descent_traits(self, traits)


def _minimize_on_pair(
    blocks: DrawnBlocks, x: Parts, gradient: Parts, curvature: Parts
) -> tuple[Array, Array]:
    """The model is a parabola in t for each good, so clipping its minimizer is exact."""
    (i, j), (x_i, x_j) = blocks, x
    t, c_i, c_j = best_trade(blocks, gradient, curvature), i.coefficient, j.coefficient
    if not i.limits:
        return x_i - c_j * t, x_j + c_i * t
    t = clip(t, *_span(x_i - i.upper, x_i - i.lower, j.weight))
    t = clip(t, *_span(j.lower - x_j, j.upper - x_j, i.weight))
    # Clipping again keeps rounding from leaving a block just outside.
    return clip(x_i - c_j * t, i.lower, i.upper), clip(x_j + c_i * t, j.lower, j.upper)


def best_trade(blocks: DrawnBlocks, gradient: Parts, curvature: Parts) -> Array:
    """The t that minimizes the model along x_i - c_j t, x_j + c_i t, which keeps the total."""
    (i, j), (g_i, g_j), (l_i, l_j) = blocks, gradient, curvature
    c_i, c_j = i.coefficient, j.coefficient
    slope, stiffness = c_j * g_i - c_i * g_j, c_j**2 * l_i + c_i**2 * l_j
    if i.weight is not None or i.limits:
        stiffness += tiny(slope)  # it may be 0: equal slopes then stay, and others go to a limit
    return quotient(slope, stiffness)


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
