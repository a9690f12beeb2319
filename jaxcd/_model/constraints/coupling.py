"""The protocol of the constraints that tie the blocks together: lower ≤ A x ≤ upper."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import clip, epsilon
from jaxcd._model.limits import Limits

# For each constraint, and under None for the total, the labels along each axis of its prices.
RowLabels = dict[str | None, tuple[Any, ...]]
# A row is taken to be on a bound if it is within ε to this power of its scale: runs drift that far.
DRIFT_EXPONENT = 0.8


class Coupling(abc.ABC):
    """A fixed total, a range on the sum, or any linear rows. It is a pytree.

    A *price* has a number for each row. It is d value / d the bound that binds.
    """

    # Whether it is one total and nothing else, as the theorems assume.
    is_fixed_total: ClassVar[bool] = False
    # Each block's c_i in a sum. It is None if all are 1, or if the weights are part of a matrix.
    weight: Array | None

    @property
    @abc.abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each row."""

    @property
    @abc.abstractmethod
    def has_slack(self) -> bool:
        """Whether any row is an inequality."""

    @abc.abstractmethod
    def of(self, x: Array) -> Array:
        """Return A x."""

    @abc.abstractmethod
    def of_squares(self, x: Array) -> Array:
        """Return the product of x with the matrix of the squares of A's entries."""

    @abc.abstractmethod
    def slopes_at(self, price: Array) -> Array:
        """Return Aᵀ y, the gradient that each entry has at an optimum unless it is on a limit."""

    @abc.abstractmethod
    def scale(self, x: Array) -> Array:
        """Return the size against which each row's excess is small or large."""

    @abc.abstractmethod
    def typical(self, x: Array) -> Array:
        """Return the mean size of the entries, in each entry's own units."""

    @abc.abstractmethod
    def is_reachable(self, limits: Limits) -> Array:
        """Return false if it is plain, without a search, that no x within the limits meets it."""

    @abc.abstractmethod
    def has_finite_coefficients(self) -> ArrayLike: ...

    @abc.abstractmethod
    def describe_violation(self, x: Array, labels: RowLabels) -> str:
        """Say how x misses it, for an error message."""

    @abc.abstractmethod
    def split_prices(self, price: Array) -> tuple[Array, dict[str, Array]]:
        """Return the total's price, which is 0 if the sum is free, and the others by name."""

    @abc.abstractmethod
    def join_prices(self, price: Array, prices: dict[str, Array]) -> Array:
        """Undo `split_prices`."""

    def levels(self, x: Array) -> Array:
        """Return the rows' values, with any drift beyond a bound taken off."""
        return self._within_bounds(self.of(x))

    def excess(self, x: Array) -> Array:
        """Return how far each row is above its upper bound or below its lower one."""
        values = self.of(x)
        return values - self._within_bounds(values)

    def is_valid(self) -> Array:
        lower, upper = self.bounds
        ordered = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        return ordered.all() & self.has_finite_coefficients()

    def complementarity(self, price: Array, x: Array, earlier_scale: ArrayLike = 0) -> ArrayLike:
        """Return Σ |y_j| times the slack of row j, which is 0 at an optimum."""
        if not self.has_slack:
            return 0
        lower, upper = self.bounds
        value = self.of(x)
        slack = jnp.where(price > 0, value - lower, jnp.where(price < 0, upper - value, 0))
        clear = (slack > self._most_drift(x, earlier_scale)) & (lower < upper)
        return (jnp.abs(price) * jnp.where(clear & jnp.isfinite(slack), slack, 0)).sum()

    def drift(self, price: Array, x: Array, move: Array, earlier_scale: Array) -> Array:
        """Return how far rounding has moved each row, at an x that is `move` from the optimum."""
        change = self.of(move)
        if not self.has_slack:
            return change
        on_bound = (price != 0) & (jnp.abs(change) <= self._most_drift(x, earlier_scale))
        return jnp.where(jnp.equal(*self.bounds) | on_bound, change, self.excess(x))

    def _most_drift(self, x: Array, earlier_scale: ArrayLike) -> Array:
        return epsilon(x) ** DRIFT_EXPONENT * (self.scale(x) + earlier_scale)

    def _within_bounds(self, values: Array) -> Array:
        lower, upper = self.bounds
        return clip(values, lower, upper) if self.has_slack else lower
