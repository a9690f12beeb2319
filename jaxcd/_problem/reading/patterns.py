"""Matrices that follow from labels: the members of groups, and the links of a network."""

import abc
import dataclasses
import itertools
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxcd._model.constraints.matrix import Sparse
from jaxcd._problem.reading.labels import (
    Axis,
    aligned,
    as_labelled,
    axes_of,
    is_missing,
    refuse_repeats,
)
from jaxcd._trees import PyTree, is_traced

# What a bound that is given by label means for a label that it leaves out.
_UNSTATED = {"at_least": -np.inf, "at_most": np.inf}


@dataclasses.dataclass(eq=False)
class Pattern(abc.ABC):
    """Labels for each block, which only a problem can match with its blocks. They are static."""

    signs: ClassVar[tuple[float, ...]]  # the matrix's entry for each of a block's labels
    noun: ClassVar[str]
    tree: PyTree
    goods: dict[str, Any]  # These label the columns of each bound that came as a table.

    @classmethod
    def with_bounds(cls, tree: PyTree, bounds: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """Bounds with labels become dicts, so that a constraint can pass through `jit`."""
        if is_traced(tree):
            raise TypeError(
                f"The {cls.noun}s set the number of rows, so they cannot be traced. Build the "
                "Problem outside jit, or close over them as a NumPy array."
            )
        pattern = cls(tree, {})
        bounds = dict(bounds)
        for name, bound in bounds.items():
            if (axes := axes_of(bound)) and axes[0] is not None:
                refuse_repeats(axes[0], "supply" if cls is Links else name)
                bounds[name] = dict(zip(axes[0], as_labelled(bound).values, strict=True))
                pattern.goods[name] = axes[1] if len(axes) > 1 else None
        return pattern, bounds

    def matrices(
        self, leaves: list[Any], counts: list[int], blocks: list[Axis], bounds: Any, where: str
    ) -> tuple[list[Sparse | None], list[Any]]:
        """Return a matrix for each leaf, and the labels of their rows."""
        listed = [
            None if leaf is None else self._read(leaf, count, axis, where)
            for leaf, count, axis in zip(leaves, counts, blocks, strict=True)
        ]
        distinct = dict.fromkeys(itertools.chain.from_iterable(filter(None, listed)))
        used = [label for label in distinct if not is_missing(label)]
        keyed = [bound for bound in bounds.values() if isinstance(bound, Mapping)]
        named = list(dict.fromkeys(itertools.chain.from_iterable(keyed))) if keyed else None
        length = max((len(b) for b in bounds.values() if _has_rows(b)), default=0)
        kinds = [
            kind for leaf in leaves if hasattr(kind := getattr(leaf, "dtype", None), "ordered")
        ]
        labels = self._rows(used, named, length, kinds, where) if any(listed) else []
        rows = {label: row for row, label in enumerate(labels)}
        return [None if own is None else self._matrix(rows, own) for own in listed], labels

    def listed(
        self, name: str, bound: Any, labels: list[Any], goods: Axis | None, where: str
    ) -> Any:
        """Return a bound that is given by label as a list, in the order of the rows."""
        if not isinstance(bound, Mapping):
            return bound
        unstated = self._unstated(name)
        what = f"{where}: {name}"
        if unstated is None and (absent := [k for k in labels if k not in bound]):
            raise ValueError(f"{what} has no entry for the {self.noun} {absent[0]!r}.")
        given = {label: aligned(row, what, goods) for label, row in bound.items()}
        if goods is not None and (columns := self.goods.get(name)) is not None:
            order = goods.order_of(columns, what)
            given = {label: row[order] for label, row in given.items()}
        like = np.shape(next(iter(given.values()), 0))
        return [given[k] if k in given else np.full(like, unstated) for k in labels]

    def _read(self, leaf: Any, count: int, blocks: Axis, where: str) -> list[Any]:
        """Return the labels of all blocks, end to end, in the blocks' order."""
        width = len(self.signs)
        entries = _as_list(leaf)
        if not isinstance(entries, list):
            entries = [entries] * count
        elif count == 1 and len(entries) > 1 and (width > 1 or isinstance(leaf, tuple)):
            entries = [leaf]  # A lone block has one edge, or one tuple as its label.
        if axes := axes_of(leaf):
            order = np.arange(len(entries))[blocks.order_of(axes[0], where)]
            entries = [entries[place] for place in order]
        ends = [[entry] if width == 1 else _as_list(entry) for entry in entries]
        if len(ends) != count or any(not isinstance(e, list) or len(e) != width for e in ends):
            shape = (count,) if width == 1 else (count, width)
            raise ValueError(
                f"{where}: the {self.noun}s have shape {np.array(leaf, object).shape}, but "
                f"{count} blocks need shape {shape}."
            )
        return [_as_label(label) for own in ends for label in own]

    def _matrix(self, rows: dict[Any, int], labels: list[Any]) -> Sparse:
        from scipy.sparse import coo_array

        own = np.array([rows.get(label, -1) for label in labels])
        blocks, sides = np.divmod(np.flatnonzero(own >= 0), len(self.signs))
        entries = np.array(self.signs)[sides], (own[own >= 0], blocks)
        matrix = from_scipy(coo_array(entries, shape=(len(rows), len(own) // len(self.signs))))
        return dataclasses.replace(matrix, partitions=self.signs == (1,))

    @abc.abstractmethod
    def _rows(self, used: list[Any], named: Any, length: int, kinds: Any, where: str) -> list[Any]:
        """Return the rows' labels.

        `named` are those in the bounds, or None. `length` is that of bounds that go by position.
        `kinds` are the dtypes of any labels that are categorical.
        """

    def _unstated(self, name: str) -> float | None:
        return _UNSTATED.get(name)


@jax.tree_util.register_static
class Groups(Pattern):
    signs = (1.0,)
    noun = "label"

    def _rows(self, used: list[Any], named: Any, length: int, kinds: Any, where: str) -> list[Any]:
        if named and used and not set(named) & set(used):
            raise ValueError(
                f"{where}: the bounds are for {named[:4]}, but the blocks' labels are "
                f"{used[:4]}. To match them by position, pass an array."
            )
        labels = list(dict.fromkeys([*used, *(named or ())]))
        categories = list(dict.fromkeys(label for kind in kinds for label in kind.categories))
        # More bounds than labels mean empty groups, if it is plain which those are.
        if named is None and length > len(used):
            if len(categories) == length:
                labels = categories
            elif _are_below(used, length):
                labels = list(range(length))
        ranks = {label: rank for rank, label in enumerate(categories)}
        plain = _sorted(labels)
        by_category = sorted(plain, key=lambda label: ranks.get(label, len(ranks)))
        if any(kind.ordered for kind in kinds):
            return by_category
        if length > 1 and by_category != plain:
            warnings.warn(
                f"{where}: the categories are not ordered, so the bounds are taken to be for "
                f"{plain[:4]}. Give the bounds by label, or make the categorical ordered.",
                stacklevel=2,
            )
        return plain


@jax.tree_util.register_static
class Links(Pattern):
    signs = (1.0, -1.0)
    noun = "edge"

    def _rows(self, used: list[Any], named: Any, length: int, kinds: Any, where: str) -> list[Any]:
        if named is not None:
            return _sorted(list(dict.fromkeys([*used, *named])))
        if not _are_below(used, length):
            first, *_, last = _sorted(used) * 2
            raise ValueError(
                f"{where}: supply lists {length} nodes, so the edges must join whole numbers from "
                f"0 to {length - 1}, but they go from {first} to {last}. For other names, "
                "give supply as a dict."
            )
        return list(range(length))

    def _unstated(self, name: str) -> float:
        return 0.0


def from_scipy(matrix: Any) -> Sparse:
    matrix = matrix.tocoo(copy=True)
    matrix.sum_duplicates()
    return Sparse.of(matrix.data, matrix.row, matrix.col, tuple(map(int, matrix.shape)))


def _has_rows(bound: Any) -> bool:
    return isinstance(bound, list | tuple) or getattr(bound, "ndim", 0) > 0


def _as_list(value: Any) -> Any:
    """Return the entries of anything that lists some, and a single label as it is."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "__array__"):
        return np.asarray(value, object).tolist()
    listing = isinstance(value, Iterable) and not isinstance(value, str | bytes | frozenset)
    return list(value) if listing else value


def _as_label(value: Any) -> Any:
    """Return a hashable for an entry of an array, or for a row of a table."""
    if isinstance(value, list | np.ndarray | jax.Array | np.number):
        value = _as_list(value)
    return tuple(map(_as_label, value)) if isinstance(value, list) else value


def _sorted(labels: list[Any]) -> list[Any]:
    """Sort labels. Those that cannot be compared go by type, with numbers first, and then text."""

    def rank(label: Any) -> tuple[Any, ...]:
        is_number = isinstance(label, numbers.Real)
        return (0, label) if is_number else (1, type(label).__name__, str(label))

    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=rank)


def _are_below(labels: list[Any], length: int) -> bool:
    return set(labels) <= set(range(length))
