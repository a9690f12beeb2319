"""A constraint matrix, dense or sparse, with a column for each entry of x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays import precisely, static, struct, take


@struct
class Dense:
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @precisely
    def times(self, x: Array) -> Array:
        return self.values @ x

    @precisely
    def transposed_times(self, y: Array) -> Array:
        return y @ self.values

    def toarray(self) -> Array:
        return self.values


@struct
class Sparse:
    """Its nonzeros, each place at most once. Only their number is part of a compiled program."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...] = static()
    fullest_column: int = static()  # at least the nonzeros of any column
    partitions: bool = static(default=False)  # whether it is known to sum separate groups

    @classmethod
    def of(cls, values: Any, rows: Any, columns: Any, shape: tuple[int, ...]) -> "Sparse":
        """From places that are known now."""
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

    def toarray(self) -> Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns].add(self.values)

    def for_each_good(self, goods: int) -> "Sparse":
        """The Kronecker product with the identity: each good gets its own copy of each row."""
        rows, columns = (
            (goods * index[:, None] + jnp.arange(goods, dtype=index.dtype)).ravel()
            for index in (self.rows, self.columns)
        )
        shape = (goods * self.shape[0], goods * self.shape[1])
        return Sparse(jnp.repeat(self.values, goods), rows, columns, shape, self.fullest_column)


Matrix = Dense | Sparse


def _summed(terms: Array, places: Array, size: int) -> Array:
    total = jnp.zeros(size, terms.dtype)
    return total.at[places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
