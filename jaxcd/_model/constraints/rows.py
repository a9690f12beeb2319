"""Any linear constraints, as one matrix: lower ≤ A x ≤ upper."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import power_of_two_below, usable_scale
from jaxcd._compat import control
from jaxcd._model.constraints.coupling import Coupling, RowLabels
from jaxcd._model.constraints.matrix import Matrix, Sums, entrywise
from jaxcd._model.limits import Limits
from jaxcd._trees import static, struct

_TALL_EQUALITIES = 0.5  # for each entry of x
_ROUNDS = 2  # of equilibration, which only guides the start and the regularization
_NAMED_ROWS = 6


class Span(NamedTuple):
    """The rows of one constraint."""

    name: str | None  # None for the total
    shape: tuple[int, ...]  # of its prices
    equality: bool


@struct
class LinearRows(Coupling):
    """The matrix and its bounds, with the units in which its rows and columns are alike in size."""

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
    divisors: Array  # by which the user's rows and bounds were divided
    spans: tuple[Span, ...] = static()
    shape: tuple[int, ...] = static()  # of x

    weight = None  # the total's weights are in the matrix

    @classmethod
    def equilibrated(
        cls,
        matrix: Matrix,
        lower: Array,
        upper: Array,
        spans: tuple[Span, ...],
        shape: tuple[int, ...],
    ) -> "LinearRows":
        """Scale by Sinkhorn and Knopp's method, until the nonzeros of rows and columns have mean 1.

        It finds that angles and megawatts differ in size, and leaves matrices of 0 and ±1 alone.
        The rows themselves are first brought near 1, so that their squares fit a float.
        """
        row_ones, ones = (jnp.ones(count, lower.dtype) for count in matrix.shape)
        divisors = row_ones
        if not isinstance(matrix, Sums):
            divisors = power_of_two_below(usable_scale(lax.stop_gradient(matrix).row_sizes()))
            matrix = matrix.by_rows(1 / divisors)
            lower = lower / divisors
            upper = upper / divisors
        sizes = entrywise(jnp.abs, lax.stop_gradient(matrix))
        in_rows, in_columns = (
            usable_scale(count.astype(lower.dtype)) for count in sizes.nonzeros()
        )

        def one_round(old: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            row_units = usable_scale(sizes.times(old[0])) / in_rows
            units = in_columns / usable_scale(sizes.transposed_times(1 / row_units))
            return (units, row_units), None

        (units, row_units), _ = control.scan(one_round, (ones, row_ones), length=_ROUNDS)
        units = units.reshape(shape)
        in_columns = in_columns.reshape(shape)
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
            divisors,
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

    def of_squares(self, x: Array) -> Array:
        return self.squares.times(x.ravel())

    def scale(self, x: Array) -> Array:
        return self.sizes.times((jnp.abs(x) + self.typical(x)).ravel())

    def slopes_at(self, price: Array) -> Array:
        return self.matrix.transposed_times(price).reshape(self.shape)

    def slope_terms(self, price: Array) -> Array:
        """Return |A|ᵀ |y|."""
        return self.sizes.transposed_times(jnp.abs(price)).reshape(self.shape)

    def typical(self, x: Array) -> Array:
        return self.units * (jnp.sum(jnp.abs(x) / self.units) / x.size)

    def is_reachable(self, limits: Limits) -> Array:
        return jnp.asarray(True)

    def has_finite_coefficients(self) -> Array:
        return jnp.isfinite(jnp.abs(self.matrix.values).sum())

    def describe_violation(self, x: Array, labels: RowLabels) -> str:
        excess = np.abs(self.excess(x)) / self.scale(x)
        worst = jnp.asarray(np.arange(len(excess)) == np.nanargmax(excess), x.dtype)
        return f"it misses {name_rows(*self.split_prices(worst), labels)[0]}"

    def split_prices(self, price: Array) -> tuple[Array, dict[str, Array]]:
        ends = itertools.accumulate(math.prod(span.shape) for span in self.spans[:-1])
        pieces = zip(self.spans, jnp.split(price / self.divisors, list(ends)), strict=True)
        parts: dict[Any, Array] = {span.name: part.reshape(span.shape) for span, part in pieces}
        return parts.pop(None, jnp.zeros(self.shape[1:], price.dtype)), parts

    def join_prices(self, price: Array, prices: dict[str, Array]) -> Array:
        parts = [price if span.name is None else prices[span.name] for span in self.spans]
        joined = jnp.concatenate([part.ravel() for part in parts])
        return joined.astype(self.lower.dtype) * self.divisors


def is_tall(spans: tuple[Span, ...], shape: tuple[int, ...]) -> bool:
    """Return whether it pays to eliminate the prices.

    Many equalities would make that inaccurate.
    """
    equalities = sum(math.prod(span.shape) for span in spans if span.equality)
    return shape[1] < shape[0] and equalities <= _TALL_EQUALITIES * shape[1]


def describe_infeasibility(price: Array, prices: dict[str, Array], labels: RowLabels) -> str:
    parts = name_rows(price, prices, labels) or ["the constraints"]
    return f"No x within the limits meets {' and '.join(parts)}{' together' * (len(parts) > 1)}."


def name_rows(price: Array, prices: dict[str, Array], labels: RowLabels) -> list[str]:
    """Return the constraints that have a price other than 0, each with those rows."""
    parts = []
    for key, weights in [(None, price), *prices.items()]:
        name = "the total" if key is None else f"constraints[{key!r}]"
        places = np.argwhere(weights).tolist()
        listed = [name_place(at, labels.get(key, ())) for at in places[:_NAMED_ROWS]]
        listed += ["..."] * (len(places) > _NAMED_ROWS)
        if places:
            plural = "s" * (len(places) > 1)
            parts.append(f"{name} (row{plural} {', '.join(listed)})" if np.ndim(weights) else name)
    return parts


def name_place(at: Sequence[int], axes: Sequence[Any]) -> str:
    """Return an entry of a bound or a price by its labels, or else by its position."""
    each = zip(at, itertools.chain(axes, itertools.repeat(None)), strict=False)
    labels = [place if axis is None else axis[place] for place, axis in each]
    names = [repr(str(label)) if isinstance(label, str) else str(label) for label in labels]
    return names[0] if len(names) == 1 else f"[{', '.join(names)}]"
