"""The problem as methods see it: arrays with a row a block."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import COST_ROUNDING, epsilon
from jaxcd._arrays.reductions import anywhere, block_sum
from jaxcd._compat.native import joined
from jaxcd._model.blocks import Blocks
from jaxcd._model.constraint import SumConstraint, SumRange
from jaxcd._model.family import Family, in_block_order, resolution
from jaxcd._model.grouping import families_from
from jaxcd._model.layout import Layout, families_of
from jaxcd._model.limits import Limits
from jaxcd._model.linear.constraint import Constraint
from jaxcd._model.linear.rows import LinearRows
from jaxcd._model.penalty import Kinks
from jaxcd._status import Status
from jaxcd._trees import PyTree, static, struct


@functools.cache
def _over_family(function: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `Family`, applied to the family's own rows of arrays that hold all blocks."""

    def apply(family: Family, *arrays: PyTree) -> Any:
        return jax.vmap(functools.partial(function, family))(*family.own(arrays), family.params)

    return apply


@struct
class FlatProblem:
    """Fields that no block sets are None, so that problems without them pay nothing."""

    families: tuple[Family, ...]
    constraint: Any  # a `SumConstraint`, a `SumRange` or `LinearRows`
    limits: Limits
    kinks: Kinks | None
    lipschitz: Array | None  # (N,), and None unless every block has one
    convexity: Array | None  # (N,)
    layout: Layout = static()

    @property
    def num_blocks(self) -> int:
        return self.limits.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.num_blocks, *self.layout.shape)

    @property
    def dtype(self) -> Any:
        return self.layout.dtype

    @property
    def separable(self) -> bool:
        """Whether no cost lets its block's goods interact, as none can with scalar blocks."""
        return all(family.separable for family in self.families)

    @property
    def has_fixed_total(self) -> bool:
        """Whether that is its only constraint."""
        return isinstance(self.constraint, SumConstraint)

    @property
    def has_rows(self) -> bool:
        return isinstance(self.constraint, LinearRows)

    @property
    def resolution(self) -> float:
        return resolution(self, any(family.rough for family in self.families))

    def inside(self, x: Array) -> Array:
        """x, kept far enough from the limits for every slope to be finite."""
        return self.limits.inside(x, self.resolution)

    def in_rows(self) -> "FlatProblem":
        """The same problem, with a total or a range on the sum written as rows."""
        if self.has_rows:
            return self
        return dataclasses.replace(self, constraint=LinearRows.of_sum(self.constraint))

    def _each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        results = joined(_over_family(function), self.families, *arrays, self.limits.ends)
        return in_block_order(self.families, results)

    def values(self, x: Array) -> Array:
        """Each block's cost with its penalty. The derivatives below are of the costs alone."""
        costs = self.costs(x)
        return costs if self.kinks is None else costs + block_sum(self.kinks.values(x))

    def costs(self, x: Array) -> Array:
        return self._each(Family.cost, x)

    def value(self, x: Array) -> Array:
        return self.values(x).sum()

    def gradient(self, x: Array) -> Array:
        return self._each(Family.gradient, x)

    def hessian(self, x: Array) -> Array:
        """Shape (N,) for scalar blocks, else (N, n, n)."""
        if x.ndim == 1:
            return self.gradient_change(x, jnp.ones_like(x))[1]
        return self._each(Family.hessian, x)

    def curvature(self, x: Array) -> Array:
        """The Hessians, or where goods do not interact their diagonals, with the shape of x."""
        return self.gradient_change(x, jnp.ones_like(x))[1] if self.separable else self.hessian(x)

    def slopes_beside(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The slopes of cost and penalty together, just below and just above x."""
        if self.kinks is None:
            return gradient, gradient
        return gradient + self.kinks.slope_below(x), gradient + self.kinks.slope_above(x)

    def slope_nearest(self, x: Array, gradient: Array, wanted: Array) -> Array:
        """Of the slopes between those two, the nearest to a wanted one."""
        if self.kinks is None:
            return gradient
        below, above = self.slopes_beside(x, gradient)
        return jnp.where(wanted < below, below, jnp.where(wanted > above, above, wanted))

    def gradient_change(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """The gradient, and each block's Hessian times its direction."""
        return self._each(Family.gradient_change, x, direction)

    def curvature_guess(self, x: Array) -> tuple[Array, Array]:
        """The gradient, and each block's curvature along one direction (0 if not finite)."""
        gradient, change = self.gradient_change(x, jnp.ones_like(x))
        if self.limits and any(family.rough for family in self.families):
            # Just inside a limit an infinite curvature is merely huge, so look on the limit itself.
            unlimited = dataclasses.replace(self, limits=Limits.none(self.shape, self.dtype))
            _, change = unlimited.gradient_change(x, jnp.ones_like(x))
        curvature = jnp.abs(change).reshape(self.num_blocks, -1).max(1)
        return gradient, jnp.where(jnp.isfinite(curvature), curvature, 0)

    def rounding_of_value(self, x: Array) -> Array:
        """A bound on the rounding error of f(x)."""
        size = jnp.abs(self.values(x))
        if self.lipschitz is not None:
            size += self.lipschitz * block_sum(x * x)  # terms that may cancel inside a cost
        return COST_ROUNDING * epsilon(x) * size.sum()

    def scale(self, x: Array) -> Array:
        """The size against which a change in each entry of x is small or large."""
        return jnp.abs(x) + self.constraint.typical(x)

    def is_reachable(self) -> Array:
        return self.constraint.is_reachable(self.limits)

    def is_feasible(self, x: Array, earlier_volume: Any = 0) -> Array:
        """Whether x is within the limits and meets the constraints, with room for a run's drift."""
        constraint = self.constraint
        slack = epsilon(x) ** 0.5 * (constraint.volume(x) + earlier_volume)
        # A run that converged to x = 0 leaves nothing but its drift, and no scale to judge it by.
        slack += 100 * epsilon(x) * (constraint.levels(x) == 0)
        close = jnp.abs(constraint.excess(x)) <= slack
        return jnp.all(close) & jnp.all(jnp.isfinite(x) & (self.limits.clip(x) == x))

    def status(self) -> Array:
        """What `check_numbers` and `check_reachable` raise for, as a code that can be traced."""
        (lower, upper), constraint = self.limits.box, self.constraint
        flaws = [~constraint.is_valid(), ~(lower <= upper)]
        flaws += [] if self.kinks is None else [~self.kinks.is_valid()]
        flaws += [jnp.isnan(leaf) for leaf in jax.tree.leaves([f.params for f in self.families])]
        constants = jax.tree.leaves((self.lipschitz, self.convexity))
        flaws += [~(jnp.isfinite(constant) & (constant >= 0)) for constant in constants]
        by_shape = {flaw.shape: jnp.zeros_like(flaw) for flaw in flaws}
        for flaw in flaws:
            by_shape[flaw.shape] |= flaw  # fewer reductions to compile
        invalid = sum(map(anywhere, by_shape.values())) > 0
        code = jnp.where(self.is_reachable(), Status.SUCCESS, Status.INFEASIBLE)
        return jnp.where(invalid, Status.INVALID_INPUT, code).astype(jnp.int32)


def flatten(
    blocks: PyTree, layout: Layout, sum_bounds: tuple[Array, ...], named: dict[str, Constraint]
) -> FlatProblem:
    """`sum_bounds` is the total, or the least and the greatest sum, or nothing."""
    given: list[Blocks] = [family for _, family in families_of(blocks)]

    def column(name: str, default: float, shape: tuple[int, ...] = ()) -> Array:
        values = [getattr(family, name) for family in given]
        return jnp.concatenate(
            [
                jnp.broadcast_to(
                    jnp.asarray(default if value is None else value, layout.dtype),
                    (family.count, *shape),
                )
                for family, value in zip(given, values, strict=True)
            ]
        )

    def has(name: str) -> list[bool]:
        return [getattr(family, name) is not None for family in given]

    count = sum(family.count for family in given)
    limits = Limits.none((count, *layout.shape), layout.dtype)
    if any(has("lower") + has("upper")):
        limits = Limits.between(
            column("lower", -jnp.inf, layout.shape), column("upper", jnp.inf, layout.shape)
        )
    weight = column("weight", 1) if any(has("weight")) else None
    kind: Any = SumConstraint if len(sum_bounds) == 1 else SumRange
    total = kind(*sum_bounds, weight, count) if sum_bounds else None
    penalties = [(family.penalty, (family.count, *layout.shape)) for family in given]
    return FlatProblem(
        families=families_from(given, jax.ShapeDtypeStruct(layout.shape, layout.dtype)),
        constraint=LinearRows.stacked(total, named, layout) if named else total,
        limits=limits,
        kinks=Kinks.joined(penalties, layout.dtype) if any(has("penalty")) else None,
        lipschitz=column("lipschitz", 0) if all(has("lipschitz")) else None,
        convexity=column("convexity", 0) if any(has("convexity")) else None,
        layout=layout,
    )
