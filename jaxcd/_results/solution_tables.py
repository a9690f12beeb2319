"""A `Solution` as pandas tables, under the labels of its problem."""

import math
from typing import Any

import jax
import numpy as np

from jaxcd._results.batch import batch_names, import_pandas


def block_table(solution: Any) -> Any:
    pandas = import_pandas()
    if solution.batch_shape:
        frames = {k: block_table(element) for k, element in enumerate(solution)}
        return pandas.concat(frames, names=["batch"])
    table: dict[str, Any] = {}
    for name, values in _columns(solution).items():
        parts = zip(_goods(solution), values.T, strict=True) if values.ndim > 1 else ()
        table |= {f"{name}[{good}]": part for good, part in parts} or {name: values}
    return pandas.DataFrame(table, _blocks(solution))


def tidy_table(solution: Any) -> Any:
    pandas = import_pandas()
    blocks = _blocks(solution)
    columns = _columns(solution)
    places = np.indices(columns["x"].shape).reshape(columns["x"].ndim, -1)
    table = dict(zip(batch_names(solution.batch_shape), places, strict=False))
    at = places[len(solution.batch_shape)]
    if len(solution._layout.counts) > 1:
        table |= {name: blocks.get_level_values(name)[at] for name in blocks.names}
    else:
        table["block"] = blocks.to_flat_index()[at]
    if solution._layout.shape:
        table["good"] = _goods(solution).to_flat_index()[places[-1]]
        del columns["cost"]
    return pandas.DataFrame(table | {name: values.ravel() for name, values in columns.items()})


def price_table(solution: Any, name: str | None) -> Any:
    pandas = import_pandas()
    prices = solution.prices
    if name not in (None, "total", *prices):
        raise KeyError(f"There is no constraint {name!r}; there are {['total', *prices]}.")
    if solution.batch_shape:
        tables = {k: price_table(element, name) for k, element in enumerate(solution)}
        return pandas.concat(tables, names=["batch"])
    if name is None and prices:
        named = {own: price_table(solution, own) for own in prices}
        flat = {own: table.set_axis(table.index.to_flat_index()) for own, table in named.items()}
        return pandas.concat(flat, names=["constraint", "row"])
    if name not in prices:
        return pandas.DataFrame({"price": np.ravel(solution.price)}, _goods(solution))
    labels = solution._known_labels
    own = np.asarray(prices[name])
    rows = labels.rows.get(name)
    # A problem that went through `jit` has lost its rows' labels, so a lone axis is taken for rows.
    by_good = own.ndim > (rows is not None or labels.lost_rows)
    own = own.reshape(-1, own.shape[-1] if by_good else 1)
    goods = range(own.shape[1]) if labels.goods is None else labels.goods
    columns = [f"price[{good}]" for good in goods] if by_good else ["price"]
    return pandas.DataFrame(own, None if rows is None else pandas.Index(rows), columns)


def _columns(solution: Any) -> dict[str, np.ndarray]:
    """Return arrays with the axes of the batch, then one of blocks, and then any of goods."""
    layout = solution._layout
    batch = solution.batch_shape
    margins = solution._margins
    leaves = [np.reshape(a, (*batch, -1, *layout.shape)) for a in jax.tree.leaves(solution.x)]
    return {
        "x": np.concatenate(leaves, len(batch)),
        "cost": np.asarray(margins.costs),
        "marginal_cost": np.asarray(margins.marginal_costs),
        "limit": np.array([None, "upper", "lower"], object)[np.asarray(margins.sides)],
        "limit_price": np.asarray(margins.limit_prices),
    }


def _blocks(solution: Any) -> Any:
    pandas = import_pandas()
    layout = solution._layout
    each = zip(layout.counts, solution._known_labels.blocks, strict=True)
    families = [_index(labels, count or 1) for count, labels in each]
    if len(families) == 1:
        return families[0]
    pairs = [(name, b) for name, own in zip(layout.names, families, strict=True) for b in own]
    return pandas.MultiIndex.from_tuples(pairs, names=["family", "block"])


def _goods(solution: Any) -> Any:
    return _index(solution._known_labels.goods, math.prod(solution._layout.shape))


def _index(labels: Any, size: int) -> Any:
    pandas = import_pandas()
    if labels is None:
        return pandas.RangeIndex(size)
    return labels if isinstance(labels, pandas.Index) else pandas.Index(labels)
