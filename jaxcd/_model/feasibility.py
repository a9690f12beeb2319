"""Errors that say why a total or a starting point is infeasible. For values not traced."""

import jax
import numpy as np
from jax import Array

from jaxcd._arrays import PyTree
from jaxcd._model.flat import FlatProblem
from jaxcd._model.layout import Layout
from jaxcd._model.numbers import first_where


def check_reachable(flat: FlatProblem) -> None:
    if flat.is_reachable():
        return
    constraint = flat.constraint
    least, most, rounding = map(np.atleast_1d, constraint.reach(flat.limits))
    total = np.atleast_1d(constraint.total)
    good = first_where((total < least - rounding) | (total > most + rounding)) or 0
    name = f"total[{good}]" if constraint.total.ndim else "total"
    raise ValueError(
        f"The problem is infeasible: {name} is {total[good]:.10g}, but within their limits the "
        f"blocks can only reach [{least[good]:.10g}, {most[good]:.10g}]. "
        "Widen the limits or change the total."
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
    else:
        constraint = flat.constraint
        cause = f"its blocks add up to {constraint.of(x0)}, but total is {constraint.total}"
    raise ValueError(f"x0 is infeasible: {cause}. Start from problem.project(x0).")
