"""Matrices that follow from labels: the members of groups, and the links of a network."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxcd._model.constraints.matrix import Sparse
from jaxcd._problem.reading.labels import is_labelled
from jaxcd._problem.reading.numbers import first_where
from jaxcd._trees import PyTree, is_traced

# What a bound that is given by label means for a label that it leaves out.
_UNSTATED = {"at_least": -np.inf, "at_most": np.inf}


@dataclasses.dataclass(eq=False)
class Pattern:
    """Labels for each block, which only a problem can match with its blocks. They are static."""

    signs: ClassVar[tuple[float, ...]]  # the matrix's entry for each of a block's labels
    noun: ClassVar[str]
    tree: PyTree
    named: list[Any] | None  # the labels that the bounds name, if they name any

    @classmethod
    def with_bounds(cls, tree: PyTree, bounds: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        if is_traced(tree):
            raise TypeError(
                f"The {cls.noun}s set the number of rows, so they cannot be traced. Build the "
                "Problem outside jit, or close over them as a NumPy array."
            )
        bounds = {name: _by_label(bound) for name, bound in bounds.items()}
        keyed = [bound for bound in bounds.values() if isinstance(bound, Mapping)]
        return cls(tree, sorted(set().union(*keyed)) if keyed else None), bounds

    def matrices(
        self, leaves: list[Any], counts: list[int], bounds: dict[str, Any], where: str
    ) -> tuple[list[Sparse | None], dict[str, Any]]:
        """Return a matrix for each leaf, and the bounds in the order of their rows."""
        listed = [
            None if leaf is None else self._read(leaf, count, where)
            for leaf, count in zip(leaves, counts, strict=True)
        ]
        if all(part is None for part in listed):
            return [None] * len(leaves), bounds
        try:
            used = np.unique(np.concatenate([part[0] for part in listed if part is not None]))
            labels = self._rows(used, leaves, bounds, where)
        except TypeError as error:
            raise TypeError(f"{where}: the {self.noun}s cannot be sorted: {error}.") from None
        matrices = [
            None if part is None else self._matrix(labels, *part, count)
            for part, count in zip(listed, counts, strict=True)
        ]
        return matrices, {name: self._listed(name, b, labels, where) for name, b in bounds.items()}

    def _read(self, leaf: Any, count: int, where: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels that are not None, and their places among all of the leaf's."""
        labels, width = np.asarray(leaf), len(self.signs)
        shape = (count,) if width == 1 else (count, width)
        if labels.shape != shape and not (labels.shape == shape[1:] and count * (width - 1) <= 1):
            raise ValueError(
                f"{where}: the {self.noun}s have shape {labels.shape}, but {count} blocks need "
                f"shape {shape}."
            )
        labels = np.broadcast_to(labels, shape).ravel()
        missing = np.asarray(leaf.isna()).ravel() if hasattr(leaf, "isna") else labels != labels
        places = np.arange(len(labels))
        if labels.dtype == object:
            places = np.flatnonzero([label is not None for label in labels])
        if (at := first_where(missing[places])) is not None:
            raise ValueError(
                f"{where}: the {self.noun} of block {places[at] // width} is NaN. Fill it in."
            )
        return labels[places], places

    def _rows(self, used: np.ndarray, leaves: list[Any], bounds: Any, where: str) -> np.ndarray:
        if self.named is not None:
            return np.array(sorted({*used.tolist(), *self.named}))
        length = max((len(bound) for bound in bounds.values() if _has_rows(bound)), default=0)
        return self._unnamed_rows(used, leaves, length, where)

    def _unnamed_rows(self, used: np.ndarray, leaves: Any, length: int, where: str) -> np.ndarray:
        raise NotImplementedError

    def _matrix(
        self, labels: np.ndarray, own: np.ndarray, places: np.ndarray, count: int
    ) -> Sparse:
        from scipy.sparse import coo_array

        blocks, sides = np.divmod(places, len(self.signs))
        entries = np.array(self.signs)[sides], (np.searchsorted(labels, own), blocks)
        matrix = from_scipy(coo_array(entries, shape=(len(labels), count)))
        return dataclasses.replace(matrix, partitions=self.signs == (1,))

    def _listed(self, name: str, bound: Any, labels: np.ndarray, where: str) -> Any:
        if not isinstance(bound, Mapping):
            return bound
        unstated = self._unstated(name)
        if unstated is None and (absent := [k for k in labels.tolist() if k not in bound]):
            raise ValueError(f"{where}: {name} has no entry for the {self.noun} {absent[0]!r}.")
        like = np.shape(next(iter(bound.values()), 0))
        return [bound[k] if k in bound else np.full(like, unstated) for k in labels.tolist()]

    def _unstated(self, name: str) -> float | None:
        return _UNSTATED.get(name)


@jax.tree_util.register_static
class Groups(Pattern):
    signs, noun = (1.0,), "label"

    def _rows(self, used: np.ndarray, leaves: list[Any], bounds: Any, where: str) -> np.ndarray:
        if self.named and len(used) and not set(self.named) & set(used.tolist()):
            raise ValueError(
                f"{where}: the bounds are for {self.named[:4]}, but the blocks' labels are "
                f"{used[:4].tolist()}. To match them by position, pass an array."
            )
        return super()._rows(used, leaves, bounds, where)

    def _unnamed_rows(self, used: np.ndarray, leaves: Any, length: int, where: str) -> np.ndarray:
        """More bounds than labels mean empty groups, if it is plain which those are."""
        kinds = [getattr(getattr(leaf, "dtype", None), "categories", ()) for leaf in leaves]
        if length > len(used) and len(categories := sorted(set().union(*kinds))) == length:
            return np.array(categories)
        if length > len(used) and _are_below(used, length):
            return np.arange(length)
        return used


@jax.tree_util.register_static
class Links(Pattern):
    signs, noun = (1.0, -1.0), "edge"

    def _unnamed_rows(self, used: np.ndarray, leaves: Any, length: int, where: str) -> np.ndarray:
        if not _are_below(used, length):
            raise ValueError(
                f"{where}: supply lists {length} nodes, so the edges must join whole numbers from "
                f"0 to {length - 1}, but they go from {used[0]} to {used[-1]}. For other names, "
                "give supply as a dict."
            )
        return np.arange(length)

    def _unstated(self, name: str) -> float:
        return 0.0


def from_scipy(matrix: Any) -> Sparse:
    matrix = matrix.tocoo(copy=True)
    matrix.sum_duplicates()
    return Sparse.of(matrix.data, matrix.row, matrix.col, tuple(map(int, matrix.shape)))


def _by_label(bound: Any) -> Any:
    return dict(zip(bound.index, bound.to_numpy(), strict=True)) if is_labelled(bound) else bound


def _has_rows(bound: Any) -> bool:
    return isinstance(bound, list | tuple) or getattr(bound, "ndim", 0) > 0


def _are_below(labels: np.ndarray, length: int) -> bool:
    whole = labels.dtype.kind in "iuf" or all(isinstance(k, int) for k in labels.tolist())
    return whole and bool(((labels >= 0) & (labels < length) & (labels % 1 == 0)).all())
