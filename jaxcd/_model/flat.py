"""The problem as methods see it: arrays with a row a block."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import COST_ROUNDING, default_tolerance, epsilon, ratio, usable_scale
from jaxcd._arrays.reductions import anywhere, block_sum
from jaxcd._model.constraints.coupling import DRIFT_EXPONENT, Coupling
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.constraints.sums import SUM_ROUNDING, Sum, Total
from jaxcd._model.family import Family, in_block_order, resolution
from jaxcd._model.kinks import Kinks
from jaxcd._model.layout import Layout
from jaxcd._model.limits import Limits
from jaxcd._status import Status
from jaxcd._trees import static, struct


@struct
class FlatProblem:
    """A problem as arrays. Fields that no block sets are None, so that they cost nothing."""

    families: tuple[Family, ...]
    constraint: Coupling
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
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def separable(self) -> bool:
        """Whether no cost lets its block's goods interact, as none can with scalar blocks."""
        return all(family.separable for family in self.families)

    @property
    def has_rows(self) -> bool:
        """Whether there is any constraint beyond the sum."""
        return isinstance(self.constraint, LinearRows)

    @property
    def rows(self) -> LinearRows:
        """The constraint, for the algorithms that need a matrix. `in_rows` always gives one."""
        assert isinstance(self.constraint, LinearRows)
        return self.constraint

    @property
    def sum(self) -> Sum:
        """The constraint, for the algorithms that need it to be a total or a range."""
        assert isinstance(self.constraint, Sum)
        return self.constraint

    @property
    def total(self) -> Total:
        """The constraint, for the algorithms that need it to be a fixed total."""
        assert isinstance(self.constraint, Total)
        return self.constraint

    @property
    def resolution(self) -> float:
        return resolution(self, any(family.singular for family in self.families))

    def inside(self, x: Array) -> Array:
        """Return x, kept far enough from the limits for every slope to be finite."""
        return self.limits.inside(x, self.resolution)

    def in_rows(self) -> "FlatProblem":
        """Return the same problem, with a total or a range on the sum written as rows."""
        return self if self.has_rows else dataclasses.replace(self, constraint=self.sum.as_rows())

    def _each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        def over(family: Family) -> Any:
            own = family.own((*arrays, self.limits.ends))
            return jax.vmap(functools.partial(function, family))(*own, family.params)

        results = jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(over, self.families))
        return in_block_order(self.families, results)

    def values(self, x: Array) -> Array:
        """Return each block's cost with its penalty. The derivatives below leave it out."""
        return self.with_penalties(x, self.costs(x))

    def with_penalties(self, x: Array, costs: Array) -> Array:
        return costs if self.kinks is None else costs + block_sum(self.kinks.values(x))

    def costs(self, x: Array) -> Array:
        return self._each(Family.cost, x)

    def value(self, x: Array) -> Array:
        return self.values(x).sum()

    def gradient(self, x: Array) -> Array:
        return self._each(Family.gradient, x)

    def hessian(self, x: Array) -> Array:
        """Return the blocks' Hessians, of shape (N,) for scalar blocks and else (N, n, n)."""
        if x.ndim == 1:
            return self.gradient_change(x, jnp.ones_like(x))[1]
        return self._each(Family.hessian, x)

    def curvature(self, x: Array) -> Array:
        """Return the Hessians, or only their diagonals if goods do not interact."""
        return self.gradient_change(x, jnp.ones_like(x))[1] if self.separable else self.hessian(x)

    def slopes_beside(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the slopes of cost and penalty together, just below and just above x."""
        if self.kinks is None:
            return gradient, gradient
        return gradient + self.kinks.slope_below(x), gradient + self.kinks.slope_above(x)

    def slope_nearest(self, x: Array, gradient: Array, wanted: Array) -> Array:
        """Return the slope between those two that is nearest to a wanted one."""
        if self.kinks is None:
            return gradient
        below, above = self.slopes_beside(x, gradient)
        return jnp.where(wanted < below, below, jnp.where(wanted > above, above, wanted))

    def gradient_change(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """Return the gradient, and each block's Hessian times its direction."""
        return self._each(Family.gradient_change, x, direction)

    def curvature_guess(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient, and each block's curvature in one direction, or 0 if infinite."""
        gradient, change = self.gradient_change(x, jnp.ones_like(x))
        if self.limits and any(family.singular for family in self.families):
            # Just inside a limit an infinite curvature is merely huge, so look on the limit itself.
            unlimited = dataclasses.replace(self, limits=Limits.none(self.shape, self.dtype))
            _, change = unlimited.gradient_change(x, jnp.ones_like(x))
        curvature = jnp.abs(change).reshape(self.num_blocks, -1).max(1)
        return gradient, jnp.where(jnp.isfinite(curvature), curvature, 0)

    def rounding_of_value(self, x: Array) -> Array:
        """Return a bound on the rounding error of f(x)."""
        size = jnp.abs(self.values(x))
        if self.lipschitz is not None:
            size += self.lipschitz * block_sum(x * x)  # terms that may cancel inside a cost
        return COST_ROUNDING * epsilon(x) * size.sum()

    def scale(self, x: Array) -> Array:
        """Return the size against which a change in each entry of x is small or large."""
        return jnp.abs(x) + self.constraint.typical(x)

    def is_reachable(self) -> Array:
        return self.constraint.is_reachable(self.limits)

    def is_feasible(self, x: Array) -> Array:
        """Return whether x meets the limits, and the constraints to half of the digits."""
        return self._is_within(x, epsilon(x) ** 0.5)

    def can_start_at(self, x: Array) -> Array:
        """Return whether x meets the limits, and the constraints to rounding."""
        return self._is_within(x, self._rounding_of_rows(x))

    def scale_of_start(self, x: Array) -> Array:
        """Return the rows' scale, made large enough to excuse what the start itself misses."""
        excess = jnp.abs(self.constraint.excess(x))
        return self.constraint.scale(x) + excess / self._rounding_of_rows(x)

    def roundings_lost(self, x: Array, scale_of_start: Array) -> Array:
        """Return by how many roundings of a step the end of a run misses the constraints.

        A step's rounding is ε times the 2-norm of a row's terms, now and at the start. The count is
        infinite if x is outside its limits, or if half of the digits are gone.
        """
        constraint = self.constraint
        excess = jnp.abs(constraint.excess(x))
        scale = constraint.scale(x)
        drift = jnp.maximum(
            excess - self._rounding_of_rows(x) * jnp.maximum(scale, scale_of_start), 0
        )
        largest = usable_scale(jnp.abs(x).max())
        norm = largest * jnp.sqrt(constraint.of_squares((x / largest) ** 2))
        roundings = ratio(drift, epsilon(x) * (norm + scale_of_start / self.num_blocks**0.5)).max()
        return jnp.where(self._is_within(x, epsilon(x) ** 0.5, scale_of_start), roundings, jnp.inf)

    def _rounding_of_rows(self, x: Array) -> float:
        """Return the share of its scale by which rounding may leave a row, before any step.

        An earlier run drifts, a long sum has errors of its own, and rows are met by a search.
        """
        if self.has_rows:
            return default_tolerance(x)
        return max(epsilon(x) ** DRIFT_EXPONENT, SUM_ROUNDING * epsilon(x) * len(x) ** 0.25)

    def _is_within(self, x: Array, share: float, earlier_scale: ArrayLike = 0) -> Array:
        constraint = self.constraint
        slack = share * (constraint.scale(x) + earlier_scale)
        # A run that converged to x = 0 leaves nothing but its drift, and no scale to judge it by.
        slack += 100 * epsilon(x) * (constraint.levels(x) == 0)
        close = jnp.abs(constraint.excess(x)) <= slack
        return jnp.all(close) & jnp.all(jnp.isfinite(x) & (self.limits.clip(x) == x))

    def status(self) -> Array:
        """Return the input's errors as a status code, which can be traced."""
        lower, upper = self.limits.box
        constraint = self.constraint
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
