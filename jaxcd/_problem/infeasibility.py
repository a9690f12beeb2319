"""The errors that say why no point meets a problem's constraints."""

import numpy as np
from jax import Array

from jaxcd._model.constraints.rows import describe_infeasibility, name_place
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.reading.labels import Labels
from jaxcd._problem.reading.numbers import first_where
from jaxcd._solve.projection.within_rows import farkas_certificate


def check_reachable(flat: FlatProblem, labels: Labels) -> None:
    if flat.has_rows and (weights := farkas_certificate(flat)) is not None:
        raise_for_farkas_certificate(*flat.constraint.split_prices(weights), labels)
    if flat.is_reachable():
        return
    nearest = flat.sum.fixed_within(flat.limits)
    least, most, rounding = map(np.atleast_1d, nearest.reach(flat.limits))
    total = np.atleast_1d(nearest.total)
    good = first_where((total < least - rounding) | (total > most + rounding)) or 0
    name = "total"
    if flat.constraint.has_slack:
        name = "at_most" if total[good] < least[good] else "at_least"
    name += f"[{name_place([good], [labels.goods])}]" * nearest.total.ndim
    raise ValueError(
        f"The problem is infeasible: {name} is {total[good]:.10g}, but within their limits the "
        f"blocks can only reach [{least[good]:.10g}, {most[good]:.10g}]. "
        "Widen the limits or change the total."
    )


def raise_for_farkas_certificate(price: Array, prices: dict[str, Array], labels: Labels) -> None:
    cause = describe_infeasibility(price, prices, labels.of_prices)
    raise ValueError(f"The problem is infeasible. {cause} Loosen a bound or a limit.")
