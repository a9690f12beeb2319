"""Stacking a problem's total and its constraints into one matrix. The total's rows come first."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._model.constraints.matrix import MOST_DENSE_ROWS, Dense, Matrix, Sparse
from jaxcd._model.constraints.rows import LinearRows, Span, is_tall
from jaxcd._model.constraints.sums import Sum
from jaxcd._model.layout import Layout
from jaxcd._problem.constraint import Constraint
from jaxcd._problem.reading.constraints import mixes_goods
from jaxcd._trees import is_traced

# The matrix is kept dense if this share of it is filled, or if a Newton step then takes at most
# this many products, about a millisecond. Sparse rows call the host, and so cannot be exported.
_DENSE_SHARE = 0.2
_CHEAP_PRODUCTS = 3e7


def stacked_rows(total: Sum | None, named: dict[str, Constraint], layout: Layout) -> LinearRows:
    spans = []
    bounds = [_bounds_of(given) for given in named.values()]
    for (name, given), (lower, _) in zip(named.items(), bounds, strict=True):
        spans.append(Span(name, lower.shape, given.equals is not None))
    if total is not None:
        spans.insert(0, Span(None, layout.shape, not total.has_slack))
        bounds.insert(0, total.bounds)
    lower, upper = (jnp.concatenate([b[side].ravel() for b in bounds]) for side in (0, 1))
    pieces = _pieces(None if total is None else total.weights, named, layout)
    shape = (layout.starts[-1], *layout.shape)
    matrix = _assembled(pieces, tuple(spans), (len(lower), math.prod(shape)))
    return LinearRows.equilibrated(matrix, lower, upper, tuple(spans), shape)


class _Piece(NamedTuple):
    """The part of the matrix for one constraint and one family."""

    row: int
    column: int
    leaf: Any  # a two-dimensional array, or `Sparse`
    copies: int  # one for each good, or 1 if it has a column an entry already

    @property
    def nonzeros(self) -> int:
        return self.copies * (self.leaf.values if isinstance(self.leaf, Sparse) else self.leaf).size

    def sparse(self) -> Sparse:
        leaf = self.leaf if isinstance(self.leaf, Sparse) else Sparse.from_dense(self.leaf)
        return leaf if self.copies == 1 else leaf.for_each_good(self.copies)

    def dense(self) -> Array:
        leaf = self.leaf.toarray() if isinstance(self.leaf, Sparse) else self.leaf
        return leaf if self.copies == 1 else jnp.kron(leaf, jnp.eye(self.copies, dtype=leaf.dtype))


def _bounds_of(given: Constraint) -> tuple[Array, Array]:
    if given.equals is not None:
        return given.equals, given.equals
    if given.at_least is None:
        return jnp.full_like(given.at_most, -jnp.inf), given.at_most
    if given.at_most is None:
        return given.at_least, jnp.full_like(given.at_least, jnp.inf)
    return given.at_least, given.at_most


def _pieces(weight: Any, named: dict[str, Constraint], layout: Layout) -> list[_Piece]:
    """Return the parts of the matrix. `weight` is the total's, or None if the sum is free."""
    goods = math.prod(layout.shape)
    pieces, first = ([], 0) if weight is None else ([_Piece(0, 0, weight[None], goods)], goods)
    for given in named.values():
        leaves = layout.structure.flatten_up_to(given.matrix)
        for leaf, (start, end) in zip(leaves, itertools.pairwise(layout.starts), strict=True):
            if leaf is not None:
                copies = 1 if mixes_goods(leaf, end - start, layout.shape) else goods
                if not isinstance(leaf, Sparse):
                    leaf = leaf.reshape(-1, (end - start) * goods // copies)
                pieces.append(_Piece(first, start * goods, leaf, copies))
        first += count_rows(given)
    return pieces


def count_rows(given: Constraint) -> int:
    return jax.tree.leaves((given.equals, given.at_least, given.at_most))[0].size


def sparse_places(
    has_total: bool, named: dict[str, Constraint], layout: Layout
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Return the rows and columns of the nonzeros, and the shape, with nothing compiled."""
    count = layout.starts[-1]
    parts = []
    named = jax.tree.map(
        lambda a: np.broadcast_to(0, a.shape) if is_traced(a) else np.asarray(a), named
    )
    for row, column, leaf, copies in _pieces(np.ones(count) if has_total else None, named, layout):
        places = (leaf.rows, leaf.columns) if isinstance(leaf, Sparse) else np.indices(leaf.shape)
        spread = copies * np.reshape(places, (2, -1, 1)) + np.arange(copies)
        parts.append(spread.reshape(2, -1) + [[row], [column]])
    rows, columns = np.concatenate(parts, 1)
    return rows, columns, (int(rows.max(initial=0)) + 1, count * math.prod(layout.shape))


def _assembled(pieces: list[_Piece], spans: tuple[Span, ...], shape: tuple[int, int]) -> Matrix:
    filled = sum(piece.nonzeros for piece in pieces) >= _DENSE_SHARE * math.prod(shape)
    cheap = shape[is_tall(spans, shape)] * math.prod(shape) <= _CHEAP_PRODUCTS
    if (filled or cheap) and shape[0] <= MOST_DENSE_ROWS:
        parts = [piece.dense() for piece in pieces]
        whole = jnp.zeros(shape, parts[0].dtype)
        for (row, column, *_), part in zip(pieces, parts, strict=True):
            whole = whole.at[row : row + len(part), column : column + part.shape[1]].set(part)
        return Dense(whole)
    placed = [(piece.row, piece.column, piece.sparse()) for piece in pieces]
    by_constraint = itertools.groupby(placed, lambda place: place[0])
    return Sparse(
        jnp.concatenate([part.values for *_, part in placed]),
        jnp.concatenate([row + part.rows for row, _, part in placed]),
        jnp.concatenate([column + part.columns for _, column, part in placed]),
        shape,
        sum(max(part.fullest_column for *_, part in own) for _, own in by_constraint),
    )
