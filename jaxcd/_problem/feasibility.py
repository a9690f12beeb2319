"""Errors that say why a total or a starting point is infeasible. For values not traced."""

import jax
import numpy as np
from jax import Array

from jaxcd._model.flat import FlatProblem
from jaxcd._model.layout import Layout
from jaxcd._model.numbers import first_where
from jaxcd._solve.infeasibility import describe_clash, name_rows
from jaxcd._solve.nearest import farkas_certificate
from jaxcd._trees import PyTree


def check_reachable(flat: FlatProblem) -> None:
    if flat.has_rows and (weights := farkas_certificate(flat)) is not None:
        raise_for_clash(*flat.constraint.split_prices(weights))
    if flat.is_reachable():
        return
    bounds = flat.constraint
    constraint = bounds.nearest_within(flat.limits) if bounds.has_slack else bounds
    least, most, rounding = map(np.atleast_1d, constraint.reach(flat.limits))
    total = np.atleast_1d(constraint.total)
    good = first_where((total < least - rounding) | (total > most + rounding)) or 0
    name = ("at_most" if total[good] < least[good] else "at_least") if bounds.has_slack else "total"
    name += f"[{good}]" * constraint.total.ndim
    raise ValueError(
        f"The problem is infeasible: {name} is {total[good]:.10g}, but within their limits the "
        f"blocks can only reach [{least[good]:.10g}, {most[good]:.10g}]. "
        "Widen the limits or change the total."
    )


def raise_for_clash(price: Array, prices: dict[str, Array]) -> None:
    raise ValueError(
        f"The problem is infeasible. {describe_clash(price, prices)} Loosen a bound or a limit."
    )


def check_finite(layout: Layout, x: PyTree, name: str) -> None:
    for start, leaf in zip(layout.starts, jax.tree.leaves(x), strict=False):
        if (row := first_where(~np.isfinite(leaf).reshape(-1, *layout.shape))) is not None:
            raise ValueError(f"{name} is not finite at {layout.name_block(start + row)}.")


def check_start(flat: FlatProblem, x0: Array) -> None:
    if flat.is_feasible(x0):
        return
    check_finite(flat.layout, flat.layout.split(x0), "x0")
    if (block := first_where(flat.limits.clip(x0) != x0)) is not None:
        cause = f"{flat.layout.name_block(block)} is outside its limits"
    elif flat.has_rows:
        rows = flat.constraint
        excess = np.abs(rows.excess(x0)) / rows.volume(x0)
        worst = np.arange(len(excess)) == np.nanargmax(excess)
        cause = f"it misses {name_rows(*rows.split_prices(worst.astype(flat.dtype)))[0]}"
    else:
        (lower, upper), reached = flat.constraint.bounds, flat.constraint.of(x0)
        wanted = f"total is {lower}" if flat.has_fixed_total else f"must be in [{lower}, {upper}]"
        cause = f"its blocks add up to {reached}, but {wanted}"
    raise ValueError(f"x0 is infeasible: {cause}. Start from problem.project(x0).")
