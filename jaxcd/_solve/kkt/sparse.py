"""Sparse KKT systems, solved on the host by QDLDL's LDLᵀ, always in float64.

XLA has no sparse factorization, and conjugate gradients cannot cope with the condition numbers of
an interior-point method. `solve_sparse` is a pure function. It only keeps its last factorization,
so that a pattern is ordered once, a matrix is factored once, and each is overwritten in place.
"""

import abc
from collections.abc import Sequence

import numpy as np

from jaxcd._solve.kkt.symbolic import Pattern, refuse_if_too_large

HOST_EPSILON = float(np.finfo(float).eps)
_HELD = 1e200  # on the diagonal of an entry that cannot move: its products with δ still fit a float
_Array = np.ndarray
_kept: list["_Factorization"] = []


def solve_sparse(
    rows: _Array,
    columns: _Array,
    values: _Array,
    inverse: _Array,
    row_diagonal: _Array,
    r: _Array,
    b: _Array,
) -> tuple[_Array, _Array]:
    """Return dx and dy with dx = `inverse` (r + Aᵀ dy) and A dx + `row_diagonal` dy = b.

    They are NaN if the factorization meets a zero pivot.
    """
    goods = inverse.shape[1] if inverse.ndim == 3 else 1
    pattern = Pattern(rows, columns, (len(b), len(r)), goods)
    factorization = _taken_for(pattern) or (_Augmented if goods == 1 else _Normal)(pattern)
    with np.errstate(all="ignore"):
        factorization.update(row_diagonal, inverse, values)
        answer = factorization.solve(r, b)
    _kept[:] = [factorization]
    return (np.nan * r, np.nan * b) if factorization.has_failed else answer


def _taken_for(pattern: Pattern) -> "_Factorization | None":
    """Return the kept factorization, if it fits.

    It is taken out, so that no other thread can use it meanwhile.
    """
    try:
        kept = _kept.pop()
    except IndexError:
        return None
    return kept if kept.key == (*pattern[2:], *_contents(pattern[:2])) else None


def _contents(arrays: Sequence[_Array]) -> list[bytes]:
    return [array.tobytes() for array in arrays]


class _Factorization(abc.ABC):
    """The upper triangle of a matrix whose entries are sums of terms, and its factor."""

    has_failed = False

    def __init__(self, pattern: Pattern) -> None:
        import qdldl
        from scipy import sparse

        refuse_if_too_large(pattern)
        self.key = (*pattern[2:], *_contents(pattern[:2]))
        self._numbers = [b""]
        self._rows = pattern.rows.astype(np.intp)
        self._columns = pattern.columns.astype(np.intp)
        self._m, self._n = pattern.shape
        self._goods = pattern.goods
        order, i, j = self._places()
        cells = np.concatenate([j * order + i, np.arange(order) * (order + 1)])
        cells, slots = np.unique(cells, return_inverse=True)
        self._slots = slots[:-order]
        self._diagonal = slots[-order:]
        starts = np.searchsorted(cells, np.arange(order + 1) * order)
        self._upper = sparse.csc_matrix(
            (np.zeros(len(cells)), cells % order, starts), (order, order)
        )
        self._upper.data[self._diagonal] = 1
        self._ldl = qdldl.Solver(self._upper, upper=True)

    def update(self, *numbers: _Array) -> None:
        if (contents := _contents(numbers)) != self._numbers:
            self._numbers = contents
            terms, diagonal = self._entries(*(array.astype(float) for array in numbers))
            self._upper.data[:] = np.bincount(self._slots, terms, len(self._upper.data))
            self._upper.data[self._diagonal] += diagonal
            self._ldl.update(self._upper, upper=True)
            # At a zero pivot QDLDL stops without a word, and keeps the rest of its last factor.
            self.has_failed = not self._ldl.factors()[1].all()

    @abc.abstractmethod
    def _places(self) -> tuple[int, _Array, _Array]:
        """Return the order of the matrix, and the row and the column of each term."""

    @abc.abstractmethod
    def _entries(
        self, row_diagonal: _Array, inverse: _Array, values: _Array
    ) -> tuple[_Array, _Array]:
        """Return the terms, and what is added to the diagonal."""

    @abc.abstractmethod
    def solve(self, r: _Array, b: _Array) -> tuple[_Array, _Array]: ...


class _Augmented(_Factorization):
    """The quasi-definite system itself. Unlike A D Aᵀ, it is not filled by a dense column."""

    def _places(self) -> tuple[int, _Array, _Array]:
        return self._n + self._m, self._columns, self._n + self._rows

    def _entries(
        self, row_diagonal: _Array, inverse: _Array, values: _Array
    ) -> tuple[_Array, _Array]:
        self._free = inverse.ravel() != 0
        return values, np.concatenate(
            [np.where(self._free, 1 / inverse.ravel(), _HELD), -row_diagonal]
        )

    def solve(self, r: _Array, b: _Array) -> tuple[_Array, _Array]:
        answer = self._ldl.solve(np.concatenate([r, b], dtype=float))
        return answer[: self._n] * self._free, -answer[self._n :]


class _Normal(_Factorization):
    """A D Aᵀ + E, for goods that interact.

    Their dense blocks are best eliminated first, which a minimum-degree order does not see: on
    a road network with 38 origins it leaves six times the fill.
    """

    def _places(self) -> tuple[int, _Array, _Array]:
        from scipy import sparse

        count = len(self._rows)
        blocks = sparse.csr_array(
            (np.ones(count, bool), (np.arange(count), self._columns // self._goods))
        )
        p, q = (blocks @ blocks.T).nonzero()  # the pairs of nonzeros of A that are in one block
        above = self._rows[p] <= self._rows[q]
        self._pairs = p, q = p[above], q[above]
        self._in_blocks = self._columns[p] * self._goods + self._columns[q] % self._goods
        return self._m, self._rows[p], self._rows[q]

    def _entries(
        self, row_diagonal: _Array, inverse: _Array, values: _Array
    ) -> tuple[_Array, _Array]:
        self._values, self._inverse, (p, q) = values, inverse, self._pairs
        return values[p] * inverse.ravel()[self._in_blocks] * values[q], row_diagonal

    def solve(self, r: _Array, b: _Array) -> tuple[_Array, _Array]:
        def divide(r: _Array) -> _Array:
            return (self._inverse @ r.reshape(-1, self._goods, 1)).ravel()

        moved = np.bincount(self._rows, self._values * divide(r)[self._columns], self._m)
        dy = self._ldl.solve(b - moved)
        return divide(r + np.bincount(self._columns, self._values * dy[self._rows], self._n)), dy
