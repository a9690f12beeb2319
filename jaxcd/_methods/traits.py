"""What a method tells the drivers and the theory about itself. Neither names any method."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcd._model.flat import FlatProblem


class Descent(NamedTuple):
    """Each step minimizes the model with the constants L_i on the drawn blocks."""


class Momentum(NamedTuple):
    """Nesterov's acceleration of that step."""

    restarts: bool


class StepCost(NamedTuple):
    gradients: int
    assumed: bool  # the method did not say


@dataclasses.dataclass(frozen=True)
class Traits:
    steps_between_checks: int  # in `solve`, as are the next three
    max_steps: int
    patience: int  # checks without any move after which it has stalled
    start: Callable[[FlatProblem], Array] = lambda flat: flat.start(None)
    draws_blocks: bool = False  # so it needs a key
    # If not, its iterates are checked. If so, they are only cleared of rounding drift.
    keeps_feasible: bool = False
    meets_total: bool = False  # to the last digits at every step, so there is no drift to clear
    # A Newton-type method may pass through infinite slopes and distant points, so it alone can
    # tell when it has failed. It also gains many digits in one more step, so it is given one.
    newton_type: bool = False
    theorems: Descent | Momentum | None = None
    if_stalled: str = ""  # what to try, beyond what the status says for any method
