"""pandas labels. Values with the same labels are matched by label, and all others by position."""

import sys
import warnings
from typing import Any

import jax

from jaxcd._problem.reading.numbers import is_number_list
from jaxcd._trees import PyTree


def is_labelled(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever passes its objects has imported it
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def first_labels(tree: PyTree) -> Any:
    """Return the index of the first Series or DataFrame, or None.

    A default 0, 1, ... comes last.
    """
    if "pandas" not in sys.modules:
        return None
    indexes = [leaf.index for leaf in _leaves(tree) if is_labelled(leaf)]
    return min(indexes, key=_is_default, default=None)


def same_set(first: Any, second: Any) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return first.equals(second) or (
        first.is_unique and second.is_unique and bool(first.isin(second).all())
    )


def aligned(value: Any, labels: Any, name: str, axis: int = 0) -> Any:
    """Return the value with one axis in the order of the labels, if it has labels too."""
    if labels is None or not is_labelled(value) or value.ndim <= axis:
        return value
    own = value.axes[axis]
    if same_set(own, labels):
        return value if own.equals(labels) else value.take(own.get_indexer(labels), axis=axis)
    if len(own) == len(labels):  # any other length gets an error about its shape
        warn_of_position(name, own, labels)
    return value


def aligned_tree(tree: PyTree, labels: Any, name: str) -> PyTree:
    if labels is None:
        return tree
    return jax.tree.map_with_path(
        lambda path, leaf: aligned(leaf, labels, name + jax.tree_util.keystr(path)), tree
    )


def warn_of_position(name: str, own: Any, labels: Any) -> None:
    warnings.warn(
        f"{name} has the labels {list(own[:4])}, which are not the same set as "
        f"{list(labels[:4])}, so it is matched by position. If that is meant, pass "
        f"its to_numpy().",
        stacklevel=2,
    )


def _leaves(tree: PyTree) -> list[Any]:
    """Return the leaves, without walking through long lists of numbers."""
    return jax.tree.leaves(tree, is_leaf=lambda n: type(n) is list and is_number_list(n))


def _is_default(index: Any) -> bool:
    return index.equals(sys.modules["pandas"].RangeIndex(len(index)))


class Labels:
    """The labels of each family's blocks and of the goods, or None, as static data."""

    def __init__(self, blocks: tuple[Any, ...], goods: Any) -> None:
        self.blocks, self.goods = blocks, goods

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or len(self.blocks) != len(other.blocks):
            return False
        pairs = zip((*self.blocks, self.goods), (*other.blocks, other.goods), strict=True)
        return all(a is b or (a is not None and b is not None and a.equals(b)) for a, b in pairs)
