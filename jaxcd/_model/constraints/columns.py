"""The columns of a few blocks, and the rank of the whole matrix."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.indexing import take
from jaxcd._model.constraints.matrix import Sparse
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._trees import is_tracer, static, struct

_RANKED_ENTRIES = 10**7  # of a matrix whose rank takes at most about a second to find


@struct
class Columns:
    """A dense matrix by columns, or a sparse one with its nonzeros sorted by column."""

    values: Array
    rows: Array | None
    starts: Array | None  # of each column among the nonzeros, and then their number
    num_rows: int = static()
    goods: int = static()
    fullest: int = static()

    @classmethod
    def of(cls, rows: LinearRows) -> "Columns":
        matrix = rows.matrix
        goods = math.prod(rows.shape[1:])
        count, entries = matrix.shape
        if not isinstance(matrix, Sparse):
            return cls(matrix.toarray().T, None, None, count, goods, count)
        order = jnp.argsort(matrix.columns)
        starts = jnp.searchsorted(matrix.columns[order], jnp.arange(entries + 1))
        return cls(
            matrix.values[order], matrix.rows[order], starts, count, goods, matrix.fullest_column
        )

    def of_blocks(self, index: Array) -> tuple[Array, Array]:
        """Return these blocks' columns, dense, and their rows' numbers, which may repeat."""
        entries = (index[:, None] * self.goods + jnp.arange(self.goods, dtype=index.dtype)).ravel()
        touched = jnp.arange(self.num_rows)
        if self.rows is None or self.starts is None:
            return take(self.values, entries).T, touched
        places = take(self.starts, entries)[:, None] + jnp.arange(self.fullest)
        used = places < take(self.starts, entries + 1)[:, None]
        rows, values = (take(part, jnp.where(used, places, 0)) for part in (self.rows, self.values))
        touched = touched if self.num_rows <= rows.size else rows.ravel()
        return jnp.where(used & (rows == touched[:, None, None]), values, 0).sum(-1), touched


def rank_of(rows: LinearRows) -> int:
    """Return the rank, or the number of rows if the matrix is traced or very large."""
    if is_tracer(rows.matrix.values) or math.prod(rows.matrix.shape) > _RANKED_ENTRIES:
        return rows.matrix.shape[0]
    return int(
        np.linalg.matrix_rank(rows.matrix.toarray() * rows.units.ravel() / rows.row_units[:, None])
    )
