"""Labels from pandas and xarray. Every labelled axis of every argument is aligned here.

The rule is that two things that both have labels are matched by label, or refused. Any hashable is
a label, integers too, and two labels are the same if Python says so. An argument without labels
goes by position. So does one with the labels 0, 1, ... in order, if the axis has others, since
those are what pandas gives an object that has none.

A problem has an `Axis` for each family's blocks, for the goods and for each constraint's rows. The
first labels that an axis meets set its order, and later ones are put in that order.
"""

import collections
import dataclasses
import itertools
import sys
import warnings
from collections.abc import Iterable
from typing import Any, NoReturn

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
    pandas = sys.modules.get("pandas")
    xarray = sys.modules.get("xarray")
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
        names: The labels that an argument has given to entries that were only numbered.
        lost: Whether it had labels that a JAX transformation dropped.
        quiet: Whether other labels pass in silence, because they may be those of another axis.
    """

    def __init__(
        self,
        labels: Any = None,
        size: int | None = None,
        *,
        synonyms: Any = None,
        names: Any = None,
        lost: bool = False,
        quiet: bool = False,
    ) -> None:
        self.labels = labels
        self.size = size
        self.names = names
        self._synonyms = synonyms
        self._lost = lost
        self._quiet = quiet

    def has(self, labels: Any) -> bool:
        return self._find(labels) is not None

    def order_of(self, labels: Any, name: str, surely: bool = True) -> Order:
        """Return the order that aligns an argument with these labels. `name` is for a message.

        If they are not `surely` this axis's, labels of which it has none are another axis's.
        """
        if (order := self._find(labels)) is not None:
            return order
        size = self.size if self.labels is None else len(self.labels)
        if labels is None or size not in (None, len(labels)):
            return _AS_GIVEN
        if self._lost and not are_positions(labels):
            refuse_for_lost_goods(name, labels)
        own = self.labels if self.names is None else self.names
        if own is None:
            self.labels = labels
        elif not self._quiet:
            self._take_by_position(labels, own, name, surely)
        return _AS_GIVEN

    def _take_by_position(self, labels: Any, own: Any, name: str, surely: bool) -> None:
        text = f"{name} has the labels {list(labels[:4])}, which cannot be paired off with "
        text += str(list(own[:4]))
        if are_positions(own):
            self.names = labels
        elif not are_positions(labels) and (surely or set(labels) & set(own)):
            known = set(own)
            odd = next((f"{x!r} is unknown" for x in labels if x not in known), "one is repeated")
            raise ValueError(f"{text}: {odd}. Mend the labels, or drop them to go by position.")
        warnings.warn(
            f"{text}, so it is matched by position. If that is meant, pass its to_numpy().",
            stacklevel=2,
        )

    def _find(self, labels: Any) -> Order | None:
        known = self.labels, self.names, self._synonyms
        orders = (_order_between(labels, own) for own in known)
        return next((order for order in orders if order is not None), None)


def refuse_for_lost_goods(name: str, labels: Any) -> NoReturn:
    raise ValueError(
        f"{name} has the labels {list(labels[:4])} for the goods, but the goods' own labels do not "
        "pass through jit, vmap, grad or tree_map. Close over the labelled blocks or problem, or "
        "put this argument in the goods' order and drop its labels."
    )


def aligned(value: Any, name: str, *axes: Axis | None, sure_axes: int | None = None) -> Any:
    """Return the value without its labels, and with its first axes in the order of these.

    Beyond the first `sure_axes`, the value's axes may be others than these.
    """
    if not isinstance(value := as_labelled(value), Labelled):
        return value
    values = value.values
    for number, (labels, axis) in enumerate(zip(value.axes, axes, strict=False)):
        surely = sure_axes is None or number < sure_axes
        if axis is not None and (order := axis.order_of(labels, name, surely)) is not _AS_GIVEN:
            values = values[(*[_AS_GIVEN] * number, order)]
    return values


def aligned_to_broadcast(value: Any, name: str, first: Axis, goods: Axis | None) -> Any:
    """Align a value that broadcasts to (first, goods). A lone axis may be either of the two."""
    if goods is None or len(axes := axes_of(value)) != 1 or axes[0] is None:
        return aligned(value, name, first, goods)
    (labels,) = axes
    named = not are_positions(labels)
    if goods.size is None:  # The shape of a block is not known yet.
        return aligned(value, name, first if first.has(labels) else goods)
    if len(labels) != goods.size or (named and first.has(labels) and not goods.has(labels)):
        return aligned(value, name, first)[:, None]
    is_plain = named and goods.has(labels) and not first.has(labels)
    return aligned(value, name, goods)[None] if is_plain else aligned(value, name, goods)


def first_labels(values: Iterable[Any]) -> Any:
    """Return the labels of the first value's first axis, or None. Mere positions come last."""
    found = [axes[0] for axes in map(axes_of, values) if axes and axes[0] is not None]
    return min(found, key=are_positions, default=None)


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
    if are_positions(first) and are_positions(second):
        return len(first) == len(second)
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


def are_positions(labels: Any) -> bool:
    if hasattr(labels, "step"):  # A range, or that of pandas, need not be read whole.
        labels = labels[:2]
    return all(type(label) is int and label == place for place, label in enumerate(labels))


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A problem's labels as static data, with None where it has none."""

    blocks: tuple[Any, ...]  # There is an entry for each family.
    goods: Any = None
    rows: dict[str, Any] = dataclasses.field(default_factory=dict)
    names: Any = None  # of all blocks end to end, where an argument has named numbered blocks
    lost_goods: bool = False  # whether a JAX transformation has dropped labels of the goods
    lost_rows: bool = False  # or may have dropped those of the rows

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
        mine, theirs = ((*x.blocks, x.names, x.goods, *x.rows.values()) for x in (self, other))
        alike = list(self.rows) == list(other.rows) and self.lost_goods == other.lost_goods
        return alike and all(map(in_same_order, mine, theirs))

    def __repr__(self) -> str:
        """JAX shows this where two pytrees differ in their labels."""
        known = [list(labels[:4]) for labels in (*self.blocks, self.names) if labels is not None]
        return f"Labels({', '.join(map(str, known))}{', with labelled goods' * self.lost_goods})"


class Axes:
    """The axes of a problem's blocks and goods, while arguments are being aligned with them."""

    def __init__(self, labels: Labels, layout: Layout) -> None:
        self._layout = layout
        self.families = [
            Axis(own, end - start, names=None if labels.names is None else labels.names[start:end])
            for own, (start, end) in zip(labels.blocks, self._spans, strict=True)
        ]
        self.goods = None
        if layout.shape:
            self.goods = Axis(labels.goods, *layout.shape, lost=labels.lost_goods)

    @property
    def names(self) -> Any:
        """The labels that arguments have given to numbered blocks, end to end, or None."""
        if all(axis.names is None for axis in self.families):
            return None
        return list(itertools.chain(*(self._listed(axis, axis.names) for axis in self.families)))

    @property
    def all_blocks(self) -> Axis:
        return self.families[0] if len(self.families) == 1 else _AllBlocks(self)

    @property
    def _spans(self) -> Iterable[tuple[int, int]]:
        return itertools.pairwise(self._layout.starts)

    @staticmethod
    def _listed(axis: Axis, preferred: Any = None) -> Any:
        return next(x for x in (preferred, axis.labels, range(axis.size or 1)) if x is not None)


class _AllBlocks(Axis):
    """The blocks of several families end to end, by their own labels or as (family, label).

    A lone block goes by its key in the tree. Labels that this axis takes on go to the families.
    """

    def __init__(self, axes: Axes) -> None:
        own = list[Any]()
        pairs = list[Any]()
        layout = axes._layout
        for name, count, axis in zip(layout.names, layout.counts, axes.families, strict=True):
            labels = axes._listed(axis)
            own.extend([name] if count is None and axis.labels is None else labels)
            pairs += [(name, label) for label in labels]
        named = any(not are_positions(axes._listed(axis)) for axis in axes.families)
        has_labels = named or (len(set(own)) == len(own) and not are_positions(own))
        super().__init__(own if has_labels else None, len(own), synonyms=pairs, names=axes.names)
        self._axes = axes
        self._is_named = named

    def order_of(self, labels: Any, name: str, surely: bool = True) -> Order:
        if self._is_named or self.names is not None or labels is None or self.has(labels):
            return super().order_of(labels, name, surely)
        if len(labels) == self.size and not are_positions(labels):
            for axis, (start, end) in zip(self._axes.families, self._axes._spans, strict=True):
                axis.names = labels[start:end]
        return _AS_GIVEN
