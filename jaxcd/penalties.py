"""Non-smooth terms for the `penalty` of `Blocks`. Each is added to the cost, entry by entry.

The methods know where a penalty's kinks are, and land exactly on them. `lipschitz` and
`convexity` describe the cost alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcd._compat.settings import with_standard_settings
from jaxcd._problem.penalty import Penalty, check_penalty
from jaxcd._problem.reading.labels import axes_of
from jaxcd._problem.reading.numbers import as_numbers, first_where
from jaxcd._trees import is_traced

__all__ = ["l1", "piecewise_linear"]


@with_standard_settings
def l1(scale: Any, center: Any = 0.0) -> Penalty:
    """Make the penalty scale · |x - center|: a cost of trading, or of straying from a plan.

    Args:
        scale: At least 0. A scalar, or a number for each block, each good or each entry of x.
        center: Likewise, of any sign.

    Examples:
        >>> import jaxcd
        >>> fee = jaxcd.penalties.l1([0, 0, 5])
        >>> traders = jaxcd.costs.quadratic([1, 1, 1], c=[0, 2, 3], penalty=fee)
        >>> [round(x, 3) for x in jaxcd.solve(jaxcd.Problem(traders, total=4)).x.tolist()]
        [1.0, 3.0, 0.0]
    """
    axes = axes_of(center), axes_of(scale)
    scale = as_numbers("scale", scale)
    center = as_numbers("center", center)
    if not is_traced(scale) and (block := first_where(scale < 0)) is not None:
        raise ValueError(f"l1, block {block}: scale is negative, so the penalty is not convex.")
    slopes = (jnp if is_traced(scale) else np).stack([-1.0 * scale, 1.0 * scale], -1)
    check_penalty(penalty := Penalty(center[..., None], slopes, False, axes), "l1")
    return penalty


@with_standard_settings
def piecewise_linear(knots: Any, slopes: Any) -> Penalty:
    """Make a convex piecewise-linear penalty that is 0 at its first knot, such as a stepped bid.

    Args:
        knots: Where the slope changes, in rising order: shape `(count, K)`. With `(K,)` all blocks
            share them, and with `(count, n, K)` each good has its own.
        slopes: Before, between and after the knots: shape `(count, K + 1)`, or likewise. They must
            not fall. For a block with fewer knots, repeat its last knot and its last slope.

    Examples:
        >>> import jaxcd
        >>> bids = jaxcd.penalties.piecewise_linear([[10], [20]], [[1, 4], [2, 3]])
        >>> plants = jaxcd.costs.linear([0, 0], lower=0, penalty=bids)
        >>> solution = jaxcd.solve(jaxcd.Problem(plants, total=35))
        >>> solution.x.tolist(), float(solution.price)
        ([10.0, 25.0], 3.0)
    """
    axes = axes_of(knots)[:-1], axes_of(slopes)[:-1]
    knots = as_numbers("knots", knots)
    slopes = as_numbers("slopes", slopes)
    if not (knots.ndim and slopes.ndim and 1 < slopes.shape[-1] == knots.shape[-1] + 1):
        raise ValueError(
            "Each block needs K >= 1 knots and K + 1 slopes, along the last axis; got knots of "
            f"shape {knots.shape} and slopes of shape {slopes.shape}."
        )
    check_penalty(penalty := Penalty(1.0 * knots, 1.0 * slopes, True, axes), "piecewise_linear")
    return penalty


def __dir__() -> list[str]:
    return __all__
