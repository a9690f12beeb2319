"""Converting between the user's tree of x and one array with a row a block."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._trees import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    counts: tuple[int | None, ...]  # None for a lone block, whose x has no leading axis
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def starts(self) -> list[int]:
        """The index of each leaf's first block, and then N."""
        return [0, *itertools.accumulate(count or 1 for count in self.counts)]

    @property
    def leaf_shapes(self) -> list[tuple[int, ...]]:
        return [self.shape if count is None else (count, *self.shape) for count in self.counts]

    def abstract(self) -> PyTree:
        """Return an x of shapes and dtypes alone."""
        return self.structure.unflatten(
            [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.leaf_shapes]
        )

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
