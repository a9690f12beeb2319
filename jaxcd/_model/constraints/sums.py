"""Constraints on Σ c_i x_i, with a row for each good: a fixed total, or a range."""

import abc

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import epsilon, huge, ratio
from jaxcd._arrays.reductions import per_block
from jaxcd._model.constraints.coupling import Coupling, RowLabels
from jaxcd._model.constraints.matrix import Sums
from jaxcd._model.constraints.rows import LinearRows, Span
from jaxcd._model.limits import Limits
from jaxcd._trees import static, struct

SUM_ROUNDING = 4  # in units of ε times the sum of the terms' sizes


class Sum(Coupling):
    """What a total and a range have in common."""

    num_blocks: int

    @property
    def weights(self) -> Array:
        """c_i, with a number for each block even where none was given."""
        return (
            jnp.ones(self.num_blocks, self.bounds[0].dtype) if self.weight is None else self.weight
        )

    @property
    def coefficients(self) -> Array:
        """c_i, with the shape of x."""
        ones = jnp.ones((self.num_blocks, *self.bounds[0].shape), self.bounds[0].dtype)
        return ones if self.weight is None else per_block(self.weight, ones) * ones

    def fixed_at(self, total: Array) -> "Total":
        return Total(total, self.weight, self.num_blocks)

    def fixed_near(self, x: Array) -> "Total":
        """Return the total within the bounds that is nearest to that of x."""
        return self.fixed_at(self.levels(x))

    @abc.abstractmethod
    def fixed_within(self, limits: Limits) -> "Total":
        """Return a total within the bounds that the limits can reach, or else the nearer bound."""

    def of(self, x: Array) -> Array:
        return (self.coefficients * x).sum(0)

    def of_squares(self, x: Array) -> Array:
        return (self.coefficients**2 * x).sum(0)

    def slopes_at(self, price: Array) -> Array:
        return self.coefficients * price

    def scale(self, x: Array) -> Array:
        return jnp.abs(self.coefficients * x).sum(0) + jnp.abs(self.levels(x))

    def typical(self, x: Array) -> Array:
        size = jnp.abs(self.coefficients)
        shared = jnp.abs(size * x).mean(0) / jnp.where(size > 0, size, 1)
        return jnp.where(size > 0, shared, jnp.abs(x).mean(0))

    def is_reachable(self, limits: Limits) -> Array:
        if not limits and self.weight is None:
            return jnp.asarray(True)
        nearest = self.fixed_within(limits)
        least, most, rounding = nearest.reach(limits)
        return jnp.all((nearest.total >= least - rounding) & (nearest.total <= most + rounding))

    def has_finite_coefficients(self) -> ArrayLike:
        return self.weight is None or jnp.isfinite(self.weight).all()

    def describe_violation(self, x: Array, labels: RowLabels) -> str:
        lower, upper = self.bounds
        wanted = f"must be in [{lower}, {upper}]" if self.has_slack else f"total is {lower}"
        return f"its blocks add up to {self.of(x)}, but {wanted}"

    def as_rows(self) -> LinearRows:
        """Return the same constraint with an explicit matrix."""
        lower, upper = self.bounds
        spans = (Span(None, lower.shape, not self.has_slack),)
        matrix = Sums(self.weights, lower.size)
        shape = (self.num_blocks, *lower.shape)
        return LinearRows.equilibrated(matrix, lower.ravel(), upper.ravel(), spans, shape)

    def split_prices(self, price: Array) -> tuple[Array, dict[str, Array]]:
        return price, {}

    def join_prices(self, price: Array, prices: dict[str, Array]) -> Array:
        return price.astype(self.bounds[0].dtype)


@struct
class Total(Sum):
    """The constraint Σ c_i x_i = total."""

    total: Array
    weight: Array | None
    num_blocks: int = static()

    is_fixed_total = True
    has_slack = False

    @classmethod
    def through(cls, x: Array, weight: Array | None) -> "Total":
        """Return the constraint with the total that x has."""
        return cls(cls(x[0], weight, len(x)).of(x), weight, len(x))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.total, self.total

    def fixed_within(self, limits: Limits) -> "Total":
        return self

    def tangent(self, v: Array) -> Array:
        """Return the part of a direction that keeps the total."""
        c = self.coefficients
        return v - c * ratio((c * v).sum(0), (c * c).sum(0))

    def prices_between(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Return the range of λ with least_i ≤ c_i λ ≤ most_i for every c_i ≠ 0."""
        c = self.coefficients
        low = jnp.where(c == 0, -jnp.inf, jnp.where(c > 0, least, most) / c)
        high = jnp.where(c == 0, jnp.inf, jnp.where(c > 0, most, least) / c)
        return low.max(0), high.min(0)

    def reach(self, limits: Limits) -> tuple[Array, Array, Array]:
        """Return the least and the greatest total that the limits allow, and their rounding."""
        c = self.coefficients
        ends = [jnp.where(c == 0, 0, c * limit) for limit in limits.box]
        least = jnp.minimum(*ends)
        most = jnp.maximum(*ends)
        nearer = jnp.where(self.total < least.sum(0), least, most)
        size = jnp.where(jnp.isfinite(nearer), jnp.abs(nearer), 0).sum(0) + jnp.abs(self.total)
        return least.sum(0), most.sum(0), SUM_ROUNDING * epsilon(size) * size

    def fill(self, x: Array, lower: Array, upper: Array) -> Array:
        """Meet the total by moving each block the same fraction of the way to one of its ends."""
        return fill(x, self.coefficients, lower, upper, self.total)


@struct
class SumRange(Sum):
    """The constraint lower ≤ Σ c_i x_i ≤ upper."""

    lower: Array
    upper: Array
    weight: Array | None
    num_blocks: int = static()

    has_slack = True

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def fixed_within(self, limits: Limits) -> Total:
        least, most, _ = self.fixed_at(self.lower).reach(limits)
        return self.fixed_at(jnp.clip(jnp.clip(0, least, most), self.lower, self.upper))


def fill(x: Array, c: Array, lower: Array, upper: Array, total: Array) -> Array:
    shortfall = total - (c * x).sum(0)
    target = jnp.where(c * jnp.sign(shortfall) > 0, upper, lower)
    room = jnp.where(c == 0, 0, jnp.clip(target - x, -huge(x), huge(x)))
    available = (c * room).sum(0)
    fraction = jnp.where(jnp.abs(shortfall) < jnp.abs(available), ratio(shortfall, available), 1)
    return jnp.clip(x + jnp.where(shortfall == 0, 0, fraction) * room, lower, upper)
