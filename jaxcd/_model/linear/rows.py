"""All of a problem's constraints as one matrix: lower ≤ A x ≤ upper. The total's rows are first."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import long_sum, static, struct, usable_scale
from jaxcd._model.constraint import SumConstraint, SumRange, forgone_beyond_drift
from jaxcd._model.layout import Layout
from jaxcd._model.limits import Limits
from jaxcd._model.linear.constraint import Constraint
from jaxcd._model.linear.matrix import Dense, Matrix, Sparse
from jaxcd._model.linear.reading import MOST_DENSE_ROWS, mixes_goods

# The matrix is kept dense if this share of it is filled, or if a Newton step then takes at most
# this many products, about a millisecond, which is what a call to the host costs.
_DENSE_SHARE, _CHEAP_PRODUCTS = 0.2, 3e7
_TALL_EQUALITIES = 0.5  # for each entry of x


class Span(NamedTuple):
    """The rows of one constraint."""

    name: str | None  # None for the total
    shape: tuple[int, ...]  # of its prices
    equality: bool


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


@struct
class LinearRows:
    """A price has a number for each row. It is d value / d the bound that binds."""

    matrix: Matrix
    lower: Array
    upper: Array
    units: Array  # like x: the sizes at which all entries would count alike in the rows
    lengths: Array  # each row's sum of sizes in those units, or 1 if it is empty
    squares: Array  # likewise its sum of squares
    spans: tuple[Span, ...] = static()
    shape: tuple[int, ...] = static()  # of x

    weight = None  # the total's weights are in the matrix

    @classmethod
    def stacked(
        cls, total: SumConstraint | SumRange | None, named: dict[str, Constraint], layout: Layout
    ) -> "LinearRows":
        goods, starts = math.prod(layout.shape), layout.starts
        spans, bounds, pieces, first = [], [], [], 0
        if total is not None:
            weight = jnp.ones(starts[-1], layout.dtype) if total.weight is None else total.weight
            spans.append(Span(None, layout.shape, isinstance(total, SumConstraint)))
            bounds.append(total.bounds)
            pieces.append(_Piece(0, 0, weight[None], goods))
            first = goods
        for name, given in named.items():
            bounds.append(_bounds_of(given))
            spans.append(Span(name, bounds[-1][0].shape, given.equals is not None))
            leaves = layout.structure.flatten_up_to(given.matrix)
            for leaf, (start, end) in zip(leaves, itertools.pairwise(starts), strict=True):
                if leaf is not None:
                    copies = 1 if mixes_goods(leaf, end - start, layout.shape) else goods
                    if not isinstance(leaf, Sparse):
                        leaf = leaf.reshape(-1, (end - start) * goods // copies)
                    pieces.append(_Piece(first, start * goods, leaf, copies))
            first += bounds[-1][0].size
        lower, upper = (jnp.concatenate([b[side].ravel() for b in bounds]) for side in (0, 1))
        matrix = _assembled(pieces, tuple(spans), (first, starts[-1] * goods))
        shape = (starts[-1], *layout.shape)
        units, lengths, squares = _balance(lax.stop_gradient(matrix))
        return cls(
            matrix, lower, upper, units.reshape(shape), lengths, squares, tuple(spans), shape
        )

    @classmethod
    def of_total(cls, total: SumConstraint) -> "LinearRows":
        layout = Layout(None, (total.num_blocks,), total.total.shape, total.total.dtype)
        return cls.stacked(total, {}, layout)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def has_slack(self) -> bool:
        return not all(span.equality for span in self.spans)

    @property
    def sizes(self) -> Matrix:
        """|A|."""
        return _mapped(jnp.abs, self.matrix)

    def of(self, x: Array) -> Array:
        return self.matrix.times(x.ravel())

    def levels(self, x: Array) -> Array:
        """The rows' values, with any drift beyond a bound taken off."""
        return jnp.clip(self.of(x), self.lower, self.upper)

    def excess(self, x: Array) -> Array:
        return self.of(x) - self.levels(x)

    def volume(self, x: Array) -> Array:
        """The size against which each row's excess is small or large."""
        return self.sizes.times((jnp.abs(x) + self.typical(x)).ravel())

    def slopes_at(self, price: Array) -> Array:
        return self.matrix.transposed_times(price).reshape(self.shape)

    def typical(self, x: Array) -> Array:
        """The mean size of the entries, in each entry's own units."""
        return self.units * (long_sum(jnp.abs(x) / self.units) / x.size)

    def forgone(self, price: Array, x: Array) -> Array:
        """What x loses, at these prices, by staying clear of the bounds that have a price."""
        return forgone_beyond_drift(self, price, x) if self.has_slack else jnp.zeros((), x.dtype)

    def is_reachable(self, limits: Limits) -> Array:
        """Only a search can tell that it is not."""
        return jnp.asarray(True)

    def is_valid(self) -> Array:
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return ordered.all() & jnp.isfinite(jnp.abs(self.matrix.values).sum())

    def split_prices(self, price: Array) -> tuple[Array, dict[str, Array]]:
        """The total's price, which is 0 if the sum is free, and the others by name."""
        ends = itertools.accumulate(math.prod(span.shape) for span in self.spans[:-1])
        parts: dict[Any, Array] = {
            span.name: part.reshape(span.shape)
            for span, part in zip(self.spans, jnp.split(price, list(ends)), strict=True)
        }
        return parts.pop(None, jnp.zeros(self.shape[1:], price.dtype)), parts

    def join_prices(self, price: Array, prices: dict[str, Array]) -> Array:
        parts = [price if span.name is None else prices[span.name] for span in self.spans]
        return jnp.concatenate([part.ravel() for part in parts]).astype(self.lower.dtype)


def _mapped(function: Any, matrix: Matrix) -> Matrix:
    return dataclasses.replace(matrix, values=function(matrix.values))


def _balance(matrix: Matrix) -> tuple[Array, Array, Array]:
    """One round of equilibration: the nonzeros of each row, and then of each column, get mean 1.

    It finds that angles and megawatts differ in size, and leaves matrices of 0 and ±1 alone.
    """
    sizes, used = _mapped(jnp.abs, matrix), _mapped(lambda a: (a != 0).astype(a.dtype), matrix)
    by_row, by_column = (jnp.ones(count, matrix.values.dtype) for count in matrix.shape)
    factors = used.times(by_column) / usable_scale(sizes.times(by_column))
    units = usable_scale(used.transposed_times(by_row)) / usable_scale(
        sizes.transposed_times(factors)
    )
    squares = _mapped(jnp.square, matrix).times(units**2)
    return units, usable_scale(sizes.times(units)), usable_scale(squares)


def _bounds_of(given: Constraint) -> tuple[Array, Array]:
    if given.equals is not None:
        return given.equals, given.equals
    if given.at_least is None:
        return jnp.full_like(given.at_most, -jnp.inf), given.at_most
    if given.at_most is None:
        return given.at_least, jnp.full_like(given.at_least, jnp.inf)
    return given.at_least, given.at_most


def is_tall(spans: tuple[Span, ...], shape: tuple[int, ...]) -> bool:
    """Whether it pays to eliminate the prices. Many equalities would make that inaccurate."""
    equalities = sum(math.prod(span.shape) for span in spans if span.equality)
    return shape[1] < shape[0] and equalities <= _TALL_EQUALITIES * shape[1]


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
