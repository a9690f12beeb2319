"""How an accelerator advances without waiting for the host.

A loop whose length depends on the data costs a GPU a round trip to the host on every trip. So there
the runs advance by *bursts*. A burst is a loop of a fixed length, whose trips are masked once there
is nothing left to do. Whatever may be due next, such as a record, is computed after every burst and
kept only if it was due. The host is asked whether to go on only after a fixed number of bursts.

Only `_execution` knows of bursts. Other layers use `run_intervals`, `Staged` and
`Schedule.skipping_unless`, which work on every schedule.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._trees import PyTree, u32

STEPS_PER_WAIT = 256  # a wait costs about as much as five launches, so this makes it 1%
UNROLL = 16  # steps in one trip of the innermost loop, which XLA captures as one CUDA graph
_CANDIDATES = 48  # lengths of a burst that are compared
_MOST_TRIPS_PER_WAIT = 2**14  # trips between two waits, so that Ctrl-C is answered soon


class Remaining(NamedTuple):
    """The steps that some runs must still take before their next stop."""

    unassigned: Array  # steps that no run has been told to take yet
    busy: Array  # whether any run has been told to take steps that it has not taken
    inner: PyTree  # the stepper's own

    @classmethod
    def none(cls, inner: PyTree) -> "Remaining":
        return cls(jnp.asarray(0, u32), jnp.asarray(False), inner)

    @property
    def arrived(self) -> Array:
        return (self.unassigned == 0) & ~self.busy

    def toward(self, steps: Array, wanted: ArrayLike = True) -> "Remaining":
        return self._replace(unassigned=jnp.where(wanted, steps, self.unassigned))

    def next_steps(self, most: ArrayLike) -> Array:
        """Return the steps to hand out now. Runs wait for each other once they have taken them."""
        return jnp.where(self.busy, u32(0), jnp.minimum(self.unassigned, most))


def size_bursts(
    steps: np.ndarray, trips: np.ndarray, overhead: float, exact: bool
) -> tuple[int, int]:
    """Return the length of a burst, and the number of bursts between two waits for the host.

    The runs stop after each of these numbers of `steps`, which take these numbers of `trips`. A
    burst costs its trips and `overhead` more. Unless the trips are `exact`, half a burst is wasted
    before each stop, on average.
    """
    if not len(steps):
        return 1, 1
    commonest = int(np.median(trips))
    parts = np.unique(np.geomspace(1, commonest, _CANDIDATES).round())
    spread = np.geomspace(1, min(trips.max(), _MOST_TRIPS_PER_WAIT), _CANDIDATES)
    lengths = np.unique(np.ceil(np.append(commonest / parts, spread))).astype(int)
    sizes, counts = np.unique(trips, return_counts=True)

    def cost(length: int) -> float:
        bursts = np.ceil(sizes / length) if exact else np.maximum(sizes / length + 0.5, 1)
        return float(counts @ bursts) * (length + overhead)

    length = int(min(lengths[lengths <= _MOST_TRIPS_PER_WAIT], key=cost))
    # Enough bursts that even the closest stops together fill the time between two waits.
    bursts = np.ceil(trips / length)
    order = np.argsort(steps / bursts)
    taken, gained = np.append(0, np.cumsum(bursts[order])), np.append(0, np.cumsum(steps[order]))
    needed = int(np.ceil(np.interp(STEPS_PER_WAIT, gained, taken)))
    return length, max(1, min(needed, max(_MOST_TRIPS_PER_WAIT, STEPS_PER_WAIT) // length))
