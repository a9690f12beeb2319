"""Converting between the user's tree of x and one array with a row a block."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._model.blocks import Blocks
from jaxcd._model.labels import Labels, aligned
from jaxcd._model.numbers import as_numbers
from jaxcd._trees import PyTree


def _is_family(node: Any) -> bool:
    return isinstance(node, Blocks) or callable(node)


def families_of(blocks: PyTree) -> list[tuple[str, Any]]:
    """The leaves of `blocks` in tree order, each with the name that errors give it."""
    leaves = jax.tree.leaves_with_path(blocks, is_leaf=_is_family)
    return [(f"blocks{jax.tree_util.keystr(path)}", leaf) for path, leaf in leaves]


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    counts: tuple[int | None, ...]  # None for a lone block, whose x has no leading axis
    shape: tuple[int, ...]
    dtype: np.dtype

    @staticmethod
    def structure_of(blocks: PyTree) -> Any:
        return jax.tree.structure(blocks, is_leaf=_is_family)

    @classmethod
    def of(cls, blocks: PyTree, one_block: Any) -> "Layout":
        families, structure = jax.tree.flatten(blocks, is_leaf=_is_family)
        counts = tuple(None if family.params is None else family.count for family in families)
        return cls(structure, counts, one_block.shape, one_block.dtype)

    @property
    def starts(self) -> list[int]:
        """The index of each leaf's first block, and then N."""
        return [0, *itertools.accumulate(count or 1 for count in self.counts)]

    @property
    def leaf_shapes(self) -> list[tuple[int, ...]]:
        return [self.shape if count is None else (count, *self.shape) for count in self.counts]

    def abstract(self) -> PyTree:
        """An x of shapes and dtypes alone."""
        return self.structure.unflatten(
            [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.leaf_shapes]
        )

    def stacked_rows(self, x: PyTree) -> int:
        """The length of a leading axis that a user's x has beyond the blocks' own, or 0."""
        first = self._leaves(x, "x0")[0]
        return len(first) if first.ndim == len(self.leaf_shapes[0]) + 1 else 0

    def conform(
        self, x: PyTree, name: str, leading: tuple[int, ...] = (), labels: Labels | None = None
    ) -> PyTree:
        """Check a user's x against the blocks, and make its leaves arrays."""
        arrays = self._leaves(x, name, labels)
        for position, (array, shape) in enumerate(zip(arrays, self.leaf_shapes, strict=True)):
            if array.shape != (wanted := leading + shape):
                where = name + self.paths[position]
                raise ValueError(f"{where} has shape {array.shape}, but needs shape {wanted}.")
        return self.structure.unflatten([array.astype(self.dtype) for array in arrays])

    def _leaves(self, x: PyTree, name: str, labels: Labels | None = None) -> list[Any]:
        try:
            leaves = self.structure.flatten_up_to(x)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the tree structure of the blocks, {self.structure}."
            ) from error
        if labels is not None:
            rows = [
                labels.goods if n is None else own
                for n, own in zip(self.counts, labels.blocks, strict=True)
            ]
            leaves = [
                aligned(aligned(leaf, own, name), labels.goods, name, axis=1)
                for leaf, own in zip(leaves, rows, strict=True)
            ]
        return [as_numbers(name, leaf) for leaf in leaves]

    def join(self, x: PyTree) -> Array:
        leaves = self.structure.flatten_up_to(x)
        return jnp.concatenate([jnp.reshape(leaf, (-1, *self.shape)) for leaf in leaves])

    def split(self, x: Any) -> PyTree:
        spans = zip(self.starts, self.counts, strict=False)
        return self.structure.unflatten(
            [x[start] if count is None else x[start : start + count] for start, count in spans]
        )

    def name_block(self, index: int) -> str:
        position = int(np.searchsorted(self.starts, index, side="right")) - 1
        if len(self.counts) == 1:
            return f"block {index}"
        row = "" if self.counts[position] is None else f", row {index - self.starts[position]}"
        return f"block {index} (blocks{self.paths[position]}{row})"

    @property
    def paths(self) -> list[str]:
        leaves = jax.tree.leaves_with_path(self.structure.unflatten([0] * len(self.counts)))
        return [jax.tree_util.keystr(path) for path, _ in leaves]

    @property
    def names(self) -> list[Any]:
        """Each leaf's key or index, or its whole path if it lies deeper."""
        leaves = jax.tree.leaves_with_path(self.structure.unflatten([0] * len(self.counts)))
        return [
            getattr(path[0], "key", getattr(path[0], "idx", None))
            if len(path) == 1 and not hasattr(path[0], "name")
            else jax.tree_util.keystr(path, simple=True, separator=".")
            for path, _ in leaves
        ]
