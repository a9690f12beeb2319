"""What the interior-point method keeps from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._solvers.interior_point.active_set import Guess
from jaxcd._solvers.interior_point.found_kinks import FoundKinks
from jaxcd._solvers.interior_point.iterate import Iterate
from jaxcd._solvers.kkt.system import Regularization
from jaxcd._solvers.optimality.certificate import Certificate
from jaxcd._solvers.optimality.rounding import Sizes
from jaxcd._status import Status
from jaxcd._trees import u32


class Polish(NamedTuple):
    guess: Guess
    running: Array
    due: Array  # the barrier below which it may begin again
    proximal: Array  # its own ρ, so that interior steps can go on with theirs
    looseness: Array  # of each row
    steps: Array  # since it began
    changes: Array  # of the active set, in its last step
    distance: Array  # that its last step moved
    residual: Array  # after its last step

    @classmethod
    def of(
        cls, guess: Guess, running: Array | bool, due: Array | float, proximal: Array
    ) -> "Polish":
        unknown, due = (jnp.asarray(number, guess.point.v.dtype) for number in (jnp.inf, due))
        looseness, steps = jnp.ones_like(guess.point.y), jnp.asarray(0, u32)
        return cls(guess, jnp.asarray(running), due, proximal, looseness, steps, *[unknown] * 3)


class Interior(NamedTuple):
    x: Array  # the best point that has been certified, or else the latest
    certificate: Certificate
    iterate: Iterate
    polish: Polish
    found: FoundKinks | None
    regularization: Regularization
    first: Sizes  # at the start, or the last restart
    first_barrier: Array
    restarts: Array
    least: Array  # the barrier and the infeasibility, when each last made progress
    steps_without_progress: Array
    pending: Array  # the status to report if elastic steps find a feasible x; SUCCESS before them
    steps: Array
    repeats: Array
    status: Array

    @property
    def elastic(self) -> Array:
        return self.pending != Status.SUCCESS
