"""Checking a user's constraint against the blocks, and putting it in one form.

In that form the matrix has the blocks' tree structure, each leaf is None, an array or `Sparse`
with a column a block or an entry, and each bound has the shape of the constraint's prices.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._model.constraints.matrix import MOST_DENSE_ROWS, Sparse
from jaxcd._model.constraints.rows import name_place
from jaxcd._model.layout import Layout
from jaxcd._problem.constraint import BOUNDS, Constraint
from jaxcd._problem.reading.labels import (
    Axes,
    Axis,
    aligned,
    aligned_to_broadcast,
    axes_of,
    refuse_repeats,
)
from jaxcd._problem.reading.numbers import (
    as_limit,
    as_numbers,
    spread_over_goods,
    strong,
)
from jaxcd._problem.reading.patterns import Links, Pattern, from_scipy
from jaxcd._trees import is_traced

# An array with more rows than this, and at most this share of nonzeros, is stored as sparse.
_MANY_ROWS = 256
_SPARSE_SHARE = 0.05
_SAMPLED_ROWS = 64  # tell a full matrix from a sparse one without reading it all


def goods_of(constraints: dict[str, Constraint]) -> tuple[int, ...]:
    """Return the shape of a block, as far as the supply of a flow tells it."""
    supplies = [c.equals for c in constraints.values() if isinstance(c.matrix, Links)]
    rows = [
        next(iter(s.values() if isinstance(s, Mapping) else s), 0) for s in supplies if _lists(s)
    ]
    return max((np.shape(jnp.asarray(row) if is_traced(row) else row) for row in rows), default=())


def _lists(supply: Any) -> bool:
    return isinstance(supply, Mapping | list | tuple) or getattr(supply, "ndim", 0) > 1


def read_constraint(given: Constraint, layout: Layout, axes: Axes, where: str) -> Constraint:
    bounds = {name: bound for name in BOUNDS if (bound := getattr(given, name)) is not None}
    leaves, counts, blocks = _by_family(given.matrix, layout, axes, where)
    if isinstance(pattern := given.matrix, Pattern):
        leaves, labels = pattern.matrices(leaves, counts, blocks, bounds, where)
        rows = Axis(labels)
        bounds = {n: pattern.listed(n, b, labels, axes.goods, where) for n, b in bounds.items()}
    else:
        rows = Axis(None if isinstance(given._rows, range) else given._rows)
        leaves = [
            None
            if leaf is None
            else _read_leaf(
                _aligned(leaf, rows, own, axes.goods, where), count, layout.shape, where
            )
            for leaf, count, own in zip(leaves, counts, blocks, strict=True)
        ]
    shape = _shape_of_prices(leaves, counts, layout.shape, where)
    mixes = any(
        mixes_goods(a, n, layout.shape)
        for a, n in zip(leaves, counts, strict=True)
        if a is not None
    )
    goods = None if mixes else axes.goods
    has_rows = len(shape) > (goods is not None)
    if len(counts) < len(layout.counts):
        leaves = _split(leaves[0], layout)
    read = {}
    for name, bound in bounds.items():
        bound = _aligned_bound(bound, f"{where}: {name}", rows if has_rows else None, goods)
        read[name] = _read_bound(name, bound, shape, layout, where)
    matrix = layout.structure.unflatten([_on_device(leaf, layout.dtype) for leaf in leaves])
    constraint = Constraint(matrix, **read)
    vars(constraint)["_rows"] = (
        (range(shape[0]) if rows.labels is None else rows.labels) if has_rows else None
    )
    check_rows(constraint, where, (constraint._rows,) * has_rows + (goods and goods.labels,))
    return constraint


def _aligned(leaf: Any, rows: Axis, blocks: Axis, goods: Axis | None, where: str) -> Any:
    if len(axes_of(leaf)) == 1:
        return aligned(leaf, where, blocks)
    return aligned(leaf, where, rows, blocks, goods)


def _aligned_bound(bound: Any, name: str, rows: Axis | None, goods: Axis | None) -> Any:
    if not (axes := axes_of(bound)):
        return bound
    if rows is None:
        return aligned(bound, name, *[None] * (len(axes) - 1), goods)
    if axes[0] is not None and rows.labels is not None and not rows.has(axes[0]):
        refuse_repeats(axes[0], name)
    return aligned_to_broadcast(bound, name, rows, goods)


def check_density(constraints: dict[str, Constraint]) -> None:
    """The rows that one block is in make a dense part of the Newton system, whatever their form."""

    def rows_of_a_block(leaf: Any) -> int:
        if isinstance(leaf, Sparse):
            return 0 if is_traced(leaf.columns) else leaf.fullest_column
        return len(leaf) if leaf.ndim > 1 else 1

    each = (
        jax.tree.leaves(c.matrix, lambda a: isinstance(a, Sparse)) for c in constraints.values()
    )
    if (most := sum(max(map(rows_of_a_block, leaves)) for leaves in each)) > MOST_DENSE_ROWS:
        raise ValueError(
            f"The constraints {list(constraints)} put a block in up to {most:,} rows. Those count "
            f"as dense rows, and the limit is {MOST_DENSE_ROWS:,}. Split such a block into copies "
            "that are held equal."
        )


def mixes_goods(leaf: Any, count: int, goods: tuple[int, ...]) -> bool:
    if isinstance(leaf, Sparse):
        return bool(goods) and leaf.shape[1] != count
    return leaf.ndim == 3


def check_rows(constraint: Constraint, where: str, labels: tuple[Any, ...] = ()) -> None:
    """Raise for bad values. Traced ones are left to `FlatProblem.status`."""
    for leaf in jax.tree.leaves(constraint.matrix):
        if not is_traced(leaf) and not np.isfinite(leaf).all():
            kind = "a NaN" if np.isnan(leaf).any() else "an infinite entry"
            raise ValueError(f"{where}: the matrix has {kind}. Replace it with a number.")
    check_bounds({name: getattr(constraint, name) for name in BOUNDS}, f"{where}: ", labels)


def check_bounds(bounds: dict[str, Any], prefix: str, labels: tuple[Any, ...]) -> None:
    def row_of(bad: Any) -> str:
        return f" in row {name_place(list(np.argwhere(bad)[0]), labels)}" if np.ndim(bad) else ""

    known = {k: np.asarray(v) for k, v in bounds.items() if v is not None and not is_traced(v)}
    for name, bound in known.items():
        allowed = {"at_least": -np.inf, "at_most": np.inf}.get(name, np.nan)
        if (bad := ~np.isfinite(bound) & (bound != allowed)).any():
            value = "NaN" if np.isnan(bound[bad][0]) else bound[bad][0]
            raise ValueError(f"{prefix}{name} is {value}{row_of(bad)}, which no x can meet.")
    if np.any(crossed := known.get("at_least", -np.inf) > known.get("at_most", np.inf)):
        row = row_of(crossed)
        raise ValueError(f"{prefix}at_least exceeds at_most{row}, so the problem is infeasible.")


def _by_family(matrix: Any, layout: Layout, axes: Axes, where: str) -> tuple[Any, Any, Any]:
    """Return the leaves with their blocks' counts and axes.

    One array for all blocks is one leaf.
    """
    tree = matrix.tree if isinstance(matrix, Pattern) else matrix
    try:
        leaves = layout.structure.flatten_up_to(tree)
    except (TypeError, ValueError):
        if isinstance(tree, dict):
            raise ValueError(
                f"{where} must have the tree structure of the blocks, {layout.structure}, with "
                "None for a family that takes no part."
            ) from None
        return [tree], [layout.starts[-1]], [axes.all_blocks if axes_of(tree) else Axis()]
    return leaves, [count or 1 for count in layout.counts], axes.families


def _read_leaf(leaf: Any, count: int, goods: tuple[int, ...], where: str) -> Any:
    if hasattr(leaf, "tocoo"):
        leaf = from_scipy(leaf.reshape(leaf.shape[0] if leaf.ndim > 1 else 1, -1))
    elif hasattr(leaf, "nse"):  # a BCOO of JAX, whose values may be traced
        leaf = _from_bcoo(leaf, where)
    elif not isinstance(leaf, Sparse):
        leaf = as_numbers(f"{where}: the matrix", leaf)
        leaf = leaf * np.ones(count, leaf.dtype) if leaf.ndim == 0 else leaf
    columns = [(count,), (count, *goods), (count * goods[0],) if goods else ()]
    fits = leaf.shape == (count,) or leaf.shape[1:] in columns[: 2 + isinstance(leaf, Sparse)]
    if not fits or not leaf.shape[0]:
        mixing = f", or (rows, {count}, {goods[0]}) to mix the goods" if goods else ""
        hint = " For blocks of n goods, give the Problem shape=(n,)." * (len(leaf.shape) == 3)
        raise ValueError(
            f"{where}: the matrix has shape {leaf.shape}, but for {count} blocks it must have "
            f"shape ({count},) or (rows, {count}){mixing}.{hint * (not goods)}"
        )
    if isinstance(leaf, Sparse) or leaf.ndim == 1:
        return leaf
    return _sparse_if_it_pays(leaf, 1 if leaf.ndim == 3 or not goods else goods[0], where)


def _from_bcoo(matrix: Any, where: str) -> Sparse:
    """A BCOO may list a place twice, and then means the sum. Places out of range are padding."""
    if matrix.indices.shape[1:] != (2,) or matrix.ndim != 2:
        raise ValueError(f"{where}: a BCOO matrix must have two axes, both of them sparse.")
    if is_traced(matrix.indices):
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        rows, columns = matrix.indices.astype(np.int32).T
        used = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        return Sparse(matrix.data * used, rows * used, columns * used, matrix.shape, len(rows))
    indices = np.asarray(matrix.indices)
    used = np.flatnonzero((indices < matrix.shape).all(1))
    places, numbers = np.unique(indices[used], axis=0, return_inverse=True)
    values = jax.ops.segment_sum(matrix.data[used], numbers.ravel(), len(places))
    return Sparse.of(values, places[:, 0], places[:, 1], matrix.shape)


def _sparse_if_it_pays(leaf: Any, copies: int, where: str) -> Any:
    if len(leaf) > _MANY_ROWS and not is_traced(leaf):
        table = np.asarray(leaf).reshape(len(leaf), -1)
        sample = table[:: len(table) // _SAMPLED_ROWS]
        if all(np.count_nonzero(part) <= _SPARSE_SHARE * part.size for part in (sample, table)):
            return Sparse.of(table[places := table.nonzero()], *places, table.shape)
    if copies * len(leaf) > MOST_DENSE_ROWS:
        raise ValueError(
            f"{where} has {copies * len(leaf):,} dense rows, and the limit is {MOST_DENSE_ROWS:,}: "
            "a step's time grows with their square, and faster. If most entries are 0, pass a "
            "SciPy sparse matrix, or use Constraint.groups or Constraint.flow."
        )
    return leaf


def _shape_of_prices(
    leaves: list[Any], counts: list[int], goods: tuple[int, ...], where: str
) -> tuple[int, ...]:
    kinds = {
        (leaf.shape[:1] if len(leaf.shape) > 1 else (), mixes_goods(leaf, count, goods))
        for leaf, count in zip(leaves, counts, strict=True)
        if leaf is not None
    }
    if not kinds:
        raise ValueError(f"{where}: the matrix is None for every family, so no block takes part.")
    if len({(rows or (1,), mixes) for rows, mixes in kinds}) > 1:
        shapes = ", ".join(str(leaf.shape) for leaf in leaves if leaf is not None)
        raise ValueError(
            f"{where}: the families' matrices have the shapes {shapes}. All must have the same "
            "rows, and all or none must mix the goods."
        )
    rows, mixes = max(kinds)
    return rows if mixes else rows + goods


def _read_bound(name: str, bound: Any, shape: tuple[int, ...], layout: Layout, where: str) -> Any:
    what = f"{where}: {name}"
    array = as_numbers(what, bound) if name == "equals" else as_limit(what, bound)
    array = array.reshape(()) if not shape and array.shape == (1,) else array
    array = array.reshape(spread_over_goods(array.shape, shape, what))
    return strong((jnp if is_traced(array) else np).broadcast_to(array, shape), layout.dtype)


def _split(whole: Any, layout: Layout) -> list[Any]:
    """Return one matrix for all the blocks, as one for each family."""
    spans = list(zip(layout.starts, layout.starts[1:], strict=False))
    if not isinstance(whole, Sparse):
        return [whole[a:b] if whole.ndim == 1 else whole[:, a:b] for a, b in spans]
    rows = np.asarray(whole.rows)
    columns = np.asarray(whole.columns)
    parts = []
    for first, end in np.array(spans) * (whole.shape[1] // layout.starts[-1]):
        own = np.flatnonzero((first <= columns) & (columns < end))
        shape = int(end - first)
        places = rows[own], columns[own] - first
        part = Sparse.of(whole.values[own], *places, (whole.shape[0], shape))
        parts.append(dataclasses.replace(part, partitions=whole.partitions))
    return parts


def _on_device(leaf: Any, dtype: np.dtype) -> Any:
    if not isinstance(leaf, Sparse):
        return None if leaf is None else strong(leaf, dtype)
    rows, columns = (strong(index, np.dtype("int32")) for index in (leaf.rows, leaf.columns))
    return dataclasses.replace(leaf, values=strong(leaf.values, dtype), rows=rows, columns=columns)
