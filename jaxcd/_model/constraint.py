"""The constraint on Σ c_i x_i, which ties the blocks together. It has a row for each good.

`SumConstraint`, `SumRange` and `linear.rows.LinearRows` answer the same questions, from `bounds`
to `join_prices`, so that studies need not know which they have.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon, huge, ratio
from jaxcd._arrays.reductions import per_block
from jaxcd._model.limits import Limits
from jaxcd._trees import static, struct

_SUM_ROUNDING = 4  # in units of ε times the sum of the terms' sizes
# A row within ε to this power of its volume from a bound is taken to be on it: runs drift that far.
_DRIFT_EXPONENT = 0.8


@struct
class SumConstraint:
    total: Array
    weight: Array | None  # c_i, of shape (N,); None if all are 1, which then costs nothing
    num_blocks: int = static()

    has_slack = False

    @classmethod
    def through(cls, x: Array, weight: Array | None) -> "SumConstraint":
        """The constraint with the total that x has."""
        return cls(cls(x[0], weight, len(x)).of(x), weight, len(x))

    @property
    def weighted(self) -> bool:
        return self.weight is not None

    @property
    def coefficients(self) -> Array:
        """c_i, with the shape of x."""
        ones = jnp.ones((self.num_blocks, *self.total.shape), self.total.dtype)
        return ones if self.weight is None else per_block(self.weight, ones) * ones

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.total, self.total

    def of(self, x: Array) -> Array:
        """Σ c_i x_i."""
        return (self.coefficients * x).sum(0)

    def levels(self, x: Array) -> Array:
        return self.total

    def excess(self, x: Array) -> Array:
        return self.of(x) - self.total

    def volume(self, x: Array) -> Array:
        """The size against which the excess is small or large."""
        return jnp.abs(self.coefficients * x).sum(0) + jnp.abs(self.total)

    def slopes_at(self, price: Array) -> Array:
        """c_i λ: the gradient that each block has at an optimum, unless it is at a limit."""
        return self.coefficients * price

    def best_price(self, gradient: Array, among: Any = True) -> Array:
        """The λ whose slopes fit the gradients of some blocks best, in least squares."""
        c = self.coefficients
        return ratio((among * c * gradient).sum(0), (among * c * c).sum(0))

    def tangent(self, v: Array) -> Array:
        """The part of a direction that keeps the total."""
        return v - self.slopes_at(self.best_price(v))

    def typical(self, x: Array) -> Array:
        """The mean size of the blocks, in each block's own units."""
        size = jnp.abs(self.coefficients)
        shared = jnp.abs(size * x).mean(0) / jnp.where(size > 0, size, 1)
        return jnp.where(size > 0, shared, jnp.abs(x).mean(0))

    def prices_between(self, least: Array, most: Array) -> tuple[Array, Array]:
        """The range of λ in which least_i ≤ c_i λ ≤ most_i for every block with c_i ≠ 0."""
        c = self.coefficients
        low = jnp.where(c == 0, -jnp.inf, jnp.where(c > 0, least, most) / c)
        high = jnp.where(c == 0, jnp.inf, jnp.where(c > 0, most, least) / c)
        return low.max(0), high.min(0)

    def reach(self, limits: Limits) -> tuple[Array, Array, Array]:
        """The least and the greatest total that the limits allow, and their rounding error."""
        c = self.coefficients
        ends = [jnp.where(c == 0, 0, c * limit) for limit in limits.box]
        least, most = jnp.minimum(*ends), jnp.maximum(*ends)
        nearer = jnp.where(self.total < least.sum(0), least, most)
        size = jnp.where(jnp.isfinite(nearer), jnp.abs(nearer), 0).sum(0) + jnp.abs(self.total)
        return least.sum(0), most.sum(0), _SUM_ROUNDING * epsilon(size) * size

    def is_reachable(self, limits: Limits) -> Array:
        if not limits and not self.weighted:
            return jnp.asarray(True)
        least, most, rounding = self.reach(limits)
        return jnp.all((self.total >= least - rounding) & (self.total <= most + rounding))

    def is_valid(self) -> Array:
        valid = jnp.isfinite(self.total).all()
        return valid if self.weight is None else valid & jnp.isfinite(self.weight).all()

    def forgone(self, price: Array, x: Array) -> Any:
        return 0

    def split_prices(self, price: Array) -> tuple[Array, dict[str, Array]]:
        return price, {}

    def join_prices(self, price: Array, prices: dict[str, Array]) -> Array:
        return price.astype(self.total.dtype)

    def fill(self, x: Array, lower: Array, upper: Array) -> Array:
        """Meet the total by moving each block the same fraction of the way to one of its ends."""
        return fill(x, self.coefficients, lower, upper, self.total)


@struct
class SumRange:
    """lower ≤ Σ c_i x_i ≤ upper."""

    lower: Array
    upper: Array
    weight: Array | None
    num_blocks: int = static()

    has_slack = True

    def at(self, total: Array) -> SumConstraint:
        return SumConstraint(total, self.weight, self.num_blocks)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def of(self, x: Array) -> Array:
        return self.at(self.lower).of(x)

    def levels(self, x: Array) -> Array:
        """The sum, with any drift beyond a bound taken off."""
        total = self.of(x)
        return jnp.where(total < self.lower, self.lower, jnp.minimum(total, self.upper))

    def excess(self, x: Array) -> Array:
        return self.of(x) - self.levels(x)

    def volume(self, x: Array) -> Array:
        return self.at(self.levels(x)).volume(x)

    def slopes_at(self, price: Array) -> Array:
        return self.at(self.lower).slopes_at(price)

    def typical(self, x: Array) -> Array:
        return self.at(self.lower).typical(x)

    def nearest_within(self, limits: Limits) -> SumConstraint:
        """At a total in the range that the limits can reach, or else at the nearer bound."""
        least, most, _ = self.at(self.lower).reach(limits)
        return self.at(jnp.clip(jnp.clip(0, least, most), self.lower, self.upper))

    def is_reachable(self, limits: Limits) -> Array:
        return self.nearest_within(limits).is_reachable(limits)

    def is_valid(self) -> Array:
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return ordered.all() & self.at(jnp.zeros_like(self.lower)).is_valid()

    def forgone(self, price: Array, x: Array) -> Array:
        """What x loses, at this price, by staying clear of the bound that has the price."""
        return forgone_beyond_drift(self, price, x)

    def split_prices(self, price: Array) -> tuple[Array, dict[str, Array]]:
        return price, {}

    def join_prices(self, price: Array, prices: dict[str, Array]) -> Array:
        return price.astype(self.lower.dtype)


def forgone_beyond_drift(constraint: Any, price: Array, x: Array) -> Array:
    (lower, upper), value = constraint.bounds, constraint.of(x)
    slack = jnp.where(price > 0, value - lower, jnp.where(price < 0, upper - value, 0))
    clear = (slack > epsilon(x) ** _DRIFT_EXPONENT * constraint.volume(x)) & (lower < upper)
    return (jnp.abs(price) * jnp.where(clear & jnp.isfinite(slack), slack, 0)).sum()


def fill(x: Array, c: Array, lower: Array, upper: Array, total: Array) -> Array:
    shortfall = total - (c * x).sum(0)
    target = jnp.where(c * jnp.sign(shortfall) > 0, upper, lower)
    room = jnp.where(c == 0, 0, jnp.clip(target - x, -huge(x), huge(x)))
    available = (c * room).sum(0)
    fraction = jnp.where(jnp.abs(shortfall) < jnp.abs(available), ratio(shortfall, available), 1)
    return jnp.clip(x + jnp.where(shortfall == 0, 0, fraction) * room, lower, upper)
