"""Classes that users subclass, and that become pytrees without further ado."""

import abc
from typing import Any

import jax
import numpy as np


class AttributeTree(abc.ABC):  # noqa: B024
    """Each subclass is a pytree: attributes that hold arrays are traced, and the rest static."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flatten, lambda *parts: _unflatten(cls, *parts))


def _flatten(tree: AttributeTree) -> tuple[list[Any], Any]:
    fields = dict(vars(tree))
    traced = fields.pop("_traced", None)
    if traced is None:
        traced = tuple(name for name, value in fields.items() if _holds_arrays(value))
    return [fields.pop(name) for name in traced], (traced, tuple(fields.items()))


def _unflatten(cls: type[AttributeTree], names: Any, children: Any) -> AttributeTree:
    traced, fixed = names
    tree = object.__new__(cls)
    # JAX may unflatten with placeholders, so remember which attributes were the traced ones.
    vars(tree).update(fixed, **dict(zip(traced, children, strict=True)), _traced=traced)
    return tree


def _holds_arrays(value: Any) -> bool:
    return any(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(value))
