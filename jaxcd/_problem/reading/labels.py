"""Labels from pandas and xarray. Every labelled axis of every argument is aligned here.

A problem has an `Axis` for each family's blocks, for the goods and for each constraint's rows. The
first labels that an axis meets set its order, and later ones are put in that order. Any hashable
is a label, and two labels are the same if Python says so. Labels that are not the axis's own can
only be matched by position, which gets a warning. An argument without labels goes by position too.
"""

import collections
import dataclasses
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcd._model.constraints.coupling import RowLabels
from jaxcd._model.layout import Layout

Order = slice | np.ndarray  # the index that puts an argument in the order of an axis
_AS_GIVEN = slice(None)


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """An array with labels, or None, for each of its first axes."""

    values: Any
    axes: tuple[Any, ...]


def axes_of(value: Any) -> tuple[Any, ...]:
    """Return the labels along each axis, or nothing if the value has none."""
    # Whoever passes these libraries' objects has imported them.
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if isinstance(value, Labelled):
        return value.axes
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
        return tuple(value.axes)
    if xarray and isinstance(value, xarray.DataArray):
        return tuple(value.indexes.get(dimension) for dimension in value.dims)
    return ()


def as_labelled(value: Any) -> Any:
    """Return a copy of a pandas or xarray object as `Labelled`, and anything else as it is."""
    if isinstance(value, Labelled) or not (axes := axes_of(value)):
        return value
    values = np.array(value)
    if values.dtype == object:  # None may mean no limit, but other missing values are NaN.
        missing = [v is not None and is_missing(v) for v in values.flat]
        values[np.array(missing, bool).reshape(values.shape)] = np.nan
    return Labelled(values, axes)


def is_missing(value: Any) -> bool:
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return (value != value) is True or (isinstance(value, np.generic) and bool(value != value))


class Axis:
    """The order of some blocks, goods or rows.

    Args:
        labels: Its labels, if they are known already.
        size: Its length, if that is known. An argument of another length gets an error elsewhere.
        synonyms: Other labels that the same entries go by.
        lost: Whether it may have had labels that a JAX transformation dropped.
        quiet: Whether other labels get no warning, because they may be those of another axis.
    """

    def __init__(
        self,
        labels: Any = None,
        size: int | None = None,
        *,
        synonyms: Any = None,
        lost: bool = False,
        quiet: bool = False,
    ) -> None:
        self.labels, self.size, self.lost = labels, size, lost
        self._synonyms, self._quiet = synonyms, quiet

    def has(self, labels: Any) -> bool:
        return self._find(labels) is not None

    def order_of(self, labels: Any, name: str) -> Order:
        """Return the order that aligns an argument with these labels. `name` is for a warning."""
        if (order := self._find(labels)) is not None:
            return order
        if labels is None or self.size not in (None, len(labels)):
            return _AS_GIVEN
        if self.labels is None:
            if self.lost and not _are_positions(labels):
                _warn(name, labels, "but blocks lose their own in jit, vmap, grad and tree_map")
            self.labels = labels
        elif len(labels) == len(self.labels) and not self._quiet:
            _warn(name, labels, f"which cannot be paired off with {list(self.labels[:4])}")
        return _AS_GIVEN

    def _find(self, labels: Any) -> Order | None:
        order = _order_between(labels, self.labels)
        return _order_between(labels, self._synonyms) if order is None else order


def aligned(value: Any, name: str, *axes: Axis | None) -> Any:
    """Return the value without its labels, and with its first axes in the order of these."""
    if not isinstance(value := as_labelled(value), Labelled):
        return value
    values = value.values
    for number, (labels, axis) in enumerate(zip(value.axes, axes, strict=False)):
        if axis is not None and (order := axis.order_of(labels, name)) is not _AS_GIVEN:
            values = values[(*[_AS_GIVEN] * number, order)]
    return values


def aligned_to_broadcast(value: Any, name: str, first: Axis, goods: Axis | None) -> Any:
    """Align a value that broadcasts to (first, goods). A lone axis may be either of the two."""
    if goods is None or len(axes := axes_of(value)) != 1 or axes[0] is None:
        return aligned(value, name, first, goods)
    (labels,) = axes
    named = not _are_positions(labels)
    if goods.size is None:  # The shape of a block is not known yet.
        return aligned(value, name, first if first.has(labels) else goods)
    if len(labels) != goods.size or (named and first.has(labels) and not goods.has(labels)):
        return aligned(value, name, first)[:, None]
    is_plain = named and goods.has(labels) and not first.has(labels)
    return aligned(value, name, goods)[None] if is_plain else aligned(value, name, goods)


def first_labels(values: Iterable[Any]) -> Any:
    """Return the labels of the first value's first axis, or None. Mere positions come last."""
    found = [axes[0] for axes in map(axes_of, values) if axes and axes[0] is not None]
    return min(found, key=_are_positions, default=None)


def refuse_repeats(labels: Any, name: str) -> None:
    if len(set(labels)) < len(labels):
        label, _ = collections.Counter(labels).most_common(1)[0]
        raise ValueError(
            f"{name} has the label {label!r} more than once. Combine those entries, as with "
            "groupby(level=0).sum()."
        )


def in_same_order(first: Any, second: Any) -> bool:
    if first is None or second is None or first is second:
        return first is second
    if hasattr(first, "equals") and first.equals(second):
        return True
    return len(first) == len(second) and all(
        a is b or (not is_missing(a) and not is_missing(b) and a == b)
        for a, b in zip(first, second, strict=True)
    )


def _order_between(own: Any, wanted: Any) -> Order | None:
    if own is None or wanted is None or len(own) != len(wanted):
        return None
    if in_same_order(own, wanted):
        return _AS_GIVEN
    places = {label: place for place, label in enumerate(own)}
    order = np.array([places.pop(label, -1) for label in wanted])
    return None if (order < 0).any() else order


def _are_positions(labels: Any) -> bool:
    return all(type(label) is int and label == place for place, label in enumerate(labels))


def _warn(name: str, labels: Any, cause: str) -> None:
    warnings.warn(
        f"{name} has the labels {list(labels[:4])}, {cause}, so it is matched by position. If "
        "that is meant, pass its to_numpy().",
        stacklevel=2,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A problem's labels as static data, with None where it has none."""

    blocks: tuple[Any, ...]  # There is an entry for each family.
    goods: Any = None
    rows: dict[str, Any] = dataclasses.field(default_factory=dict)
    lost: bool = False

    @property
    def of_prices(self) -> RowLabels:
        """A constraint's prices have an axis of rows, one of goods, or both in that order."""
        labels: RowLabels = {None: (self.goods,)}
        for name, rows in self.rows.items():
            labels[name] = (self.goods,) if rows is None else (rows, self.goods)
        return labels

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or len(self.blocks) != len(other.blocks):
            return False
        mine, theirs = ((*each.blocks, each.goods, *each.rows.values()) for each in (self, other))
        return list(self.rows) == list(other.rows) and all(map(in_same_order, mine, theirs))


class Axes:
    """The axes of a problem's blocks and goods, while arguments are being aligned with them."""

    def __init__(self, labels: Labels, layout: Layout) -> None:
        self._layout, self._lost = layout, labels.lost
        each = zip(labels.blocks, layout.counts, strict=True)
        self.families = [Axis(own, count or 1, lost=labels.lost) for own, count in each]
        self.goods = Axis(labels.goods, *layout.shape, lost=labels.lost) if layout.shape else None
        self._all_blocks: Axis | None = None

    @property
    def all_blocks(self) -> Axis:
        """The blocks of all families end to end, by their own labels or as (family, label).

        A lone block goes by its key in the tree.
        """
        if len(self.families) == 1:
            return self.families[0]
        own, pairs = list[Any](), list[Any]()
        for name, count, axis in zip(
            self._layout.names, self._layout.counts, self.families, strict=True
        ):
            labels = range(count or 1) if axis.labels is None else axis.labels
            own.extend([name] if count is None and axis.labels is None else labels)
            pairs += [(name, label) for label in labels]
        if any(not _are_positions(a.labels) for a in self.families if a.labels is not None) or (
            len(set(own)) == len(own) and not _are_positions(own)
        ):
            return Axis(own, len(own), synonyms=pairs)
        self._all_blocks = self._all_blocks or Axis(None, len(own), synonyms=pairs, lost=self._lost)
        return self._all_blocks
