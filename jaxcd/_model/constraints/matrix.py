"""A constraint matrix, with a column for each entry of x."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.indexing import take
from jaxcd._compat.settings import with_highest_precision
from jaxcd._trees import static, struct

# A Newton step factors a dense matrix of this order in about a second on one core, in 200 MB.
MOST_DENSE_ROWS = 5000


@struct
class Dense:
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @with_highest_precision
    def times(self, x: Array) -> Array:
        return self.values @ x

    @with_highest_precision
    def transposed_times(self, y: Array) -> Array:
        return y @ self.values

    def nonzeros(self) -> tuple[Array, Array]:
        """Return the number of nonzeros in each row, and in each column."""
        used = (self.values != 0).astype(jnp.float32)
        return used @ jnp.ones_like(used[0]), jnp.ones_like(used[:, 0]) @ used

    def row_sizes(self) -> Array:
        """Return the sum of the absolute values in each row."""
        return jnp.abs(self.values).sum(1)

    def by_rows(self, factors: Array) -> "Dense":
        """Return the matrix with each row times its factor."""
        return Dense(self.values * factors[:, None])

    def toarray(self) -> Array:
        return self.values


@struct
class Sparse:
    """A matrix as a list of its nonzeros, with each place at most once.

    Only their number is part of a compiled program.
    """

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...] = static()
    fullest_column: int = static()  # at least the nonzeros of any column
    partitions: bool = static(default=False)  # whether it is known to sum separate groups

    @classmethod
    def of(cls, values: Any, rows: Any, columns: Any, shape: tuple[int, ...]) -> "Sparse":
        """Build the matrix from places that are not traced."""
        fullest = int(np.bincount(columns, minlength=1).max())
        return cls(values, rows.astype(np.int32), columns.astype(np.int32), shape, fullest)

    @classmethod
    def from_dense(cls, values: Array) -> "Sparse":
        rows, columns = jnp.indices(values.shape, jnp.int32).reshape(2, -1)
        return cls(values.ravel(), rows, columns, values.shape, len(values))

    def times(self, x: Array) -> Array:
        return _summed(self.values * take(x, self.columns), self.rows, self.shape[0])

    def transposed_times(self, y: Array) -> Array:
        return _summed(self.values * take(y, self.rows), self.columns, self.shape[1])

    def nonzeros(self) -> tuple[Array, Array]:
        used = (self.values != 0).astype(jnp.float32)
        return _summed(used, self.rows, self.shape[0]), _summed(used, self.columns, self.shape[1])

    def row_sizes(self) -> Array:
        return _summed(jnp.abs(self.values), self.rows, self.shape[0])

    def by_rows(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, values=self.values * take(factors, self.rows))

    def toarray(self) -> Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns].add(self.values)

    def for_each_good(self, goods: int) -> "Sparse":
        """Return the Kronecker product with the identity, which copies each row for each good."""
        rows, columns = (
            (goods * index[:, None] + jnp.arange(goods, dtype=index.dtype)).ravel()
            for index in (self.rows, self.columns)
        )
        shape = (goods * self.shape[0], goods * self.shape[1])
        return Sparse(jnp.repeat(self.values, goods), rows, columns, shape, self.fullest_column)


@struct
class Sums:
    """A row for each good, which adds up that good over the blocks."""

    values: Array  # the weight of each block
    goods: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.goods, len(self.values) * self.goods

    def times(self, x: Array) -> Array:
        return (self.values[:, None] * x.reshape(-1, self.goods)).sum(0)

    def transposed_times(self, y: Array) -> Array:
        return (self.values[:, None] * y).ravel()

    def nonzeros(self) -> tuple[Array, Array]:
        used = (self.values != 0).astype(jnp.float32)
        return jnp.full(self.goods, used.sum()), jnp.repeat(used, self.goods)

    def toarray(self) -> Array:
        return jnp.kron(self.values, jnp.eye(self.goods, dtype=self.values.dtype))


Matrix = Dense | Sparse | Sums


def entrywise(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """Return the matrix with a function, which must keep 0 at 0, applied to each entry."""
    return dataclasses.replace(matrix, values=function(matrix.values))


def _summed(terms: Array, places: Array, size: int) -> Array:
    total = jnp.zeros(size, terms.dtype)
    return total.at[places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
