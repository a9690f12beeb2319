"""Reading a point x, which has the tree structure of the blocks."""

from typing import Any

import jax
import numpy as np

from jaxcd._model.layout import Layout
from jaxcd._problem.reading.labels import Axes, Labels, aligned, axes_of
from jaxcd._problem.reading.numbers import as_numbers, first_where
from jaxcd._trees import PyTree


def read_point(
    layout: Layout,
    x: PyTree,
    name: str,
    leading: tuple[int, ...] = (),
    labels: Labels | None = None,
) -> PyTree:
    """Check a user's x against the blocks, and make its leaves arrays."""
    leaves = _leaves(layout, x, name)
    if labels is not None and any(map(axes_of, leaves)):
        axes = Axes(labels, layout)
        skipped = [None] * len(leading)
        leaves = [
            aligned(leaf, name, *skipped, *[own] * (count is not None), axes.goods)
            for leaf, own, count in zip(leaves, axes.families, layout.counts, strict=True)
        ]
    arrays = [as_numbers(name, leaf) for leaf in leaves]
    for position, (array, shape) in enumerate(zip(arrays, layout.leaf_shapes, strict=True)):
        if array.shape != (wanted := leading + shape):
            where = name + layout.paths[position]
            raise ValueError(f"{where} has shape {array.shape}, but needs shape {wanted}.")
    return layout.structure.unflatten([array.astype(layout.dtype) for array in arrays])


def count_points(layout: Layout, x: PyTree) -> int:
    """Return the length of a leading axis that x has beyond the blocks' own, or 0."""
    first = as_numbers("x0", _leaves(layout, x, "x0")[0])
    return len(first) if first.ndim == len(layout.leaf_shapes[0]) + 1 else 0


def _leaves(layout: Layout, x: PyTree, name: str) -> list[Any]:
    try:
        return layout.structure.flatten_up_to(x)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must have the tree structure of the blocks, {layout.structure}."
        ) from error


def check_finite(layout: Layout, x: PyTree, name: str) -> None:
    for start, leaf in zip(layout.starts, jax.tree.leaves(x), strict=False):
        if (row := first_where(~np.isfinite(leaf).reshape(-1, *layout.shape))) is not None:
            raise ValueError(f"{name} is not finite at {layout.name_block(start + row)}.")
