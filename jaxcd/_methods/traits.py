"""What a method tells the drivers and the theory about itself. Neither names any method."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcd._model.flat import FlatProblem
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.projection.feasible import project, start_of


class Descent(NamedTuple):
    """Each step minimizes the model with the constants L_i on the drawn blocks."""


class Momentum(NamedTuple):
    """Nesterov's acceleration of that step."""

    restarts: bool


def _nearest_feasible(flat: FlatProblem, x0: Array | None) -> Array:
    return start_of(flat) if x0 is None else project(flat, x0)


@dataclasses.dataclass(frozen=True)
class Traits:
    steps_between_checks: int  # in `solve`, as are the next three
    max_steps: int
    patience: int  # checks without any move after which it has stalled
    # The first point, from a warm start or from None.
    start: Callable[[FlatProblem, Array | None], Array] = _nearest_feasible
    draws_blocks: bool = False  # ahead of its steps, each of which costs O(1)
    random: bool = False  # it is known to need a key
    steps_per_draw: int = 1  # its draws are independent only between runs of this many steps
    # If not, its iterates are checked. If so, they are only cleared of rounding drift.
    keeps_feasible: bool = False
    meets_total: bool = False  # to the last digits at every step, so there is no drift to clear
    # A Newton-type method may pass through infinite slopes and distant points, so it alone can
    # tell when it has failed. It also gains many digits in one more step, so it is given one.
    newton_type: bool = False
    # Reads it from the state of a method that certifies its own points, at the prices it has found.
    certificate: Callable[[Any], Certificate] | None = None
    theorems: Descent | Momentum | None = None
    if_stalled: str = ""  # what to try, beyond what the status says for any method
