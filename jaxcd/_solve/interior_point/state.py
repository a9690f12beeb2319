"""What the interior-point method keeps from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._solve.interior_point.active_set import Guess
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.iterate import Iterate
from jaxcd._solve.kkt.system import Regularization
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.optimality.rounding import Sizes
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
    distance: Array  # that its shortest step moved, since the guess last changed
    residual: Array  # after its last step
    least_residual: Array  # after any of its steps

    @classmethod
    def of(
        cls, guess: Guess, running: Array | bool, due: Array | float, proximal: Array
    ) -> "Polish":
        unknown, due = (jnp.asarray(number, guess.point.v.dtype) for number in (jnp.inf, due))
        looseness = jnp.ones_like(guess.point.y)
        steps = jnp.asarray(0, u32)
        return cls(guess, jnp.asarray(running), due, proximal, looseness, steps, *[unknown] * 4)


class Interior(NamedTuple):
    x: Array  # the best point that has been certified, or else the latest
    certificate: Certificate
    iterate: Iterate
    polish: Polish
    found: FoundKinks | None
    damping: Array  # for each entry of x, curvature that steps have met beyond their Hessians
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
