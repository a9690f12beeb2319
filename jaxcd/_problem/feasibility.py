"""Errors that say why a total or a starting point is infeasible. For values not traced."""

import numpy as np
from jax import Array

from jaxcd._model.constraints.rows import describe_clash
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.reading.numbers import first_where
from jaxcd._problem.reading.points import check_finite
from jaxcd._solve.nearest import farkas_certificate


def check_reachable(flat: FlatProblem) -> None:
    if flat.has_rows and (weights := farkas_certificate(flat)) is not None:
        raise_for_clash(*flat.constraint.split_prices(weights))
    if flat.is_reachable():
        return
    nearest = flat.sum.fixed_within(flat.limits)
    least, most, rounding = map(np.atleast_1d, nearest.reach(flat.limits))
    total = np.atleast_1d(nearest.total)
    good = first_where((total < least - rounding) | (total > most + rounding)) or 0
    name = "total"
    if flat.constraint.has_slack:
        name = "at_most" if total[good] < least[good] else "at_least"
    name += f"[{good}]" * nearest.total.ndim
    raise ValueError(
        f"The problem is infeasible: {name} is {total[good]:.10g}, but within their limits the "
        f"blocks can only reach [{least[good]:.10g}, {most[good]:.10g}]. "
        "Widen the limits or change the total."
    )


def raise_for_clash(price: Array, prices: dict[str, Array]) -> None:
    raise ValueError(
        f"The problem is infeasible. {describe_clash(price, prices)} Loosen a bound or a limit."
    )


def check_start(flat: FlatProblem, x0: Array) -> None:
    if flat.is_feasible(x0):
        return
    check_finite(flat.layout, flat.layout.split(x0), "x0")
    if (block := first_where(flat.limits.clip(x0) != x0)) is not None:
        cause = f"{flat.layout.name_block(block)} is outside its limits"
    else:
        cause = flat.constraint.describe_violation(x0)
    raise ValueError(f"x0 is infeasible: {cause}. Start from problem.project(x0).")
