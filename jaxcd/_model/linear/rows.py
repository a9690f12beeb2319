"""All of a problem's constraints as one matrix: lower ≤ A x ≤ upper. The total's rows are first."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import usable_scale
from jaxcd._arrays.reductions import long_sum
from jaxcd._compat import control
from jaxcd._model.constraint import SumConstraint, SumRange, forgone_beyond_drift
from jaxcd._model.layout import Layout
from jaxcd._model.limits import Limits
from jaxcd._model.linear.constraint import Constraint
from jaxcd._model.linear.matrix import Dense, Matrix, Sparse, Sums, entrywise
from jaxcd._model.linear.reading import MOST_DENSE_ROWS, mixes_goods
from jaxcd._trees import is_traced, static, struct

# The matrix is kept dense if this share of it is filled, or if a Newton step then takes at most
# this many products, about a millisecond, which is what a call to the host costs.
_DENSE_SHARE, _CHEAP_PRODUCTS = 0.2, 3e7
_TALL_EQUALITIES = 0.5  # for each entry of x
_ROUNDS = 2  # of equilibration, which only guides the start and the regularization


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
    # These two are kept because XLA would compute them again in every step.
    sizes: Matrix  # |A|
    squares: Matrix  # of the entries of A
    lower: Array
    upper: Array
    units: Array  # like x: the sizes at which all entries would count alike in the rows
    row_units: Array  # the size of a typical term of each row, in those units
    row_counts: Array  # of the nonzeros, and at least 1
    column_counts: Array  # likewise, like x
    spans: tuple[Span, ...] = static()
    shape: tuple[int, ...] = static()  # of x

    weight = None  # the total's weights are in the matrix

    @classmethod
    def stacked(
        cls, total: SumConstraint | SumRange | None, named: dict[str, Constraint], layout: Layout
    ) -> "LinearRows":
        weight, spans, bounds = None, [], [_bounds_of(given) for given in named.values()]
        for (name, given), (lower, _) in zip(named.items(), bounds, strict=True):
            spans.append(Span(name, lower.shape, given.equals is not None))
        if total is not None:
            weight = (
                jnp.ones(total.num_blocks, layout.dtype) if total.weight is None else total.weight
            )
            spans.insert(0, Span(None, layout.shape, not total.has_slack))
            bounds.insert(0, total.bounds)
        lower, upper = (jnp.concatenate([b[side].ravel() for b in bounds]) for side in (0, 1))
        shape = (layout.starts[-1], *layout.shape)
        matrix = _assembled(
            _pieces(weight, named, layout), tuple(spans), (len(lower), math.prod(shape))
        )
        return cls.equilibrated(matrix, lower, upper, tuple(spans), shape)

    @classmethod
    def of_sum(cls, total: SumConstraint | SumRange) -> "LinearRows":
        """A total, or a range on the sum, as rows."""
        lower, upper = total.bounds
        weight = jnp.ones(total.num_blocks, lower.dtype) if total.weight is None else total.weight
        spans = (Span(None, lower.shape, not total.has_slack),)
        shape = (total.num_blocks, *lower.shape)
        return cls.equilibrated(
            Sums(weight, lower.size), lower.ravel(), upper.ravel(), spans, shape
        )

    @classmethod
    def equilibrated(
        cls,
        matrix: Matrix,
        lower: Array,
        upper: Array,
        spans: tuple[Span, ...],
        shape: tuple[int, ...],
    ) -> "LinearRows":
        """By Sinkhorn and Knopp's scaling: the rows' nonzeros, then the columns', get mean 1.

        It finds that angles and megawatts differ in size, and leaves matrices of 0 and ±1 alone.
        """
        sizes = entrywise(jnp.abs, lax.stop_gradient(matrix))
        row_ones, ones = (jnp.ones(count, lower.dtype) for count in matrix.shape)
        in_rows, in_columns = (
            usable_scale(count.astype(lower.dtype)) for count in sizes.nonzeros()
        )

        def one_round(old: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            row_units = usable_scale(sizes.times(old[0])) / in_rows
            units = in_columns / usable_scale(sizes.transposed_times(1 / row_units))
            return (units, row_units), None

        (units, row_units), _ = control.scan(one_round, (ones, row_ones), length=_ROUNDS)
        units, in_columns = units.reshape(shape), in_columns.reshape(shape)
        squares = entrywise(jnp.square, sizes)
        return cls(
            matrix,
            sizes,
            squares,
            lower,
            upper,
            units,
            row_units,
            in_rows,
            in_columns,
            spans,
            shape,
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def has_slack(self) -> bool:
        return not all(span.equality for span in self.spans)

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

    def slope_terms(self, price: Array) -> Array:
        """|A|ᵀ |y|."""
        return self.sizes.transposed_times(jnp.abs(price)).reshape(self.shape)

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


def _bounds_of(given: Constraint) -> tuple[Array, Array]:
    if given.equals is not None:
        return given.equals, given.equals
    if given.at_least is None:
        return jnp.full_like(given.at_most, -jnp.inf), given.at_most
    if given.at_most is None:
        return given.at_least, jnp.full_like(given.at_least, jnp.inf)
    return given.at_least, given.at_most


def _pieces(weight: Any, named: dict[str, Constraint], layout: Layout) -> list[_Piece]:
    """`weight` is the total's, or None if the sum is free."""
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
    """The rows and columns of the nonzeros, and the shape, with nothing compiled."""
    count, parts = layout.starts[-1], []
    named = jax.tree.map(
        lambda a: np.broadcast_to(0, a.shape) if is_traced(a) else np.asarray(a), named
    )
    for row, column, leaf, copies in _pieces(np.ones(count) if has_total else None, named, layout):
        places = (leaf.rows, leaf.columns) if isinstance(leaf, Sparse) else np.indices(leaf.shape)
        spread = copies * np.reshape(places, (2, -1, 1)) + np.arange(copies)
        parts.append(spread.reshape(2, -1) + [[row], [column]])
    rows, columns = np.concatenate(parts, 1)
    return rows, columns, (int(rows.max(initial=0)) + 1, count * math.prod(layout.shape))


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
