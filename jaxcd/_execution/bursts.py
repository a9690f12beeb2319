"""Advancing by bursts of fixed length, in which an accelerator never waits for the host.

A loop whose length depends on the data costs a GPU a round trip to the host on every trip. So
side by side, runs advance in bursts of a fixed number of slots, and slots with nothing to do are
masked. Whatever else may be due, such as a record, is computed after every burst and kept only
if it was. Only the loop over batches of bursts has a length that is not known.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._trees import PyTree, u32

STEPS_PER_WAIT = 256  # a wait costs about as much as five launches, so this makes it 1%
UNROLL = 16  # steps in one trip of the innermost loop, which XLA captures as one CUDA graph
_CANDIDATES = 48  # lengths of a burst that are compared
_LONGEST_BATCH = 2**14  # slots between waits, so that Ctrl-C is answered soon


class Backlog(NamedTuple):
    """The steps that some runs must still take before their next stop."""

    unassigned: Array  # steps that no run has been told to take yet
    busy: Array  # whether any run has been told to take steps that it has not taken
    inner: PyTree  # the stepper's own

    @classmethod
    def empty(cls, inner: PyTree) -> "Backlog":
        return cls(jnp.asarray(0, u32), jnp.asarray(False), inner)

    @property
    def arrived(self) -> Array:
        return (self.unassigned == 0) & ~self.busy

    def toward(self, steps: Array, wanted: Any = True) -> "Backlog":
        return self._replace(unassigned=jnp.where(wanted, steps, self.unassigned))

    def next_stretch(self, most: Any) -> Array:
        """Return the steps to hand out now. Runs wait for each other at the end of a stretch."""
        return jnp.where(self.busy, u32(0), jnp.minimum(self.unassigned, most))


def size_bursts(
    steps: np.ndarray, slots: np.ndarray, overhead: float, exact: bool
) -> tuple[int, int]:
    """Return the slots in a burst and the bursts in a batch, for these stretches.

    A burst costs its slots and `overhead` more. If the slots are only estimates, half a burst is
    wasted at the end of each stretch, on average.
    """
    if not len(steps):
        return 1, 1
    commonest = int(np.median(slots))
    parts = np.unique(np.geomspace(1, commonest, _CANDIDATES).round())
    spread = np.geomspace(1, min(slots.max(), _LONGEST_BATCH), _CANDIDATES)
    lengths = np.unique(np.ceil(np.append(commonest / parts, spread))).astype(int)
    sizes, counts = np.unique(slots, return_counts=True)

    def cost(length: int) -> float:
        bursts = np.ceil(sizes / length) if exact else np.maximum(sizes / length + 0.5, 1)
        return float(counts @ bursts) * (length + overhead)

    length = int(min(lengths[lengths <= _LONGEST_BATCH], key=cost))
    # Enough bursts that even the shortest stretches together fill the time between two waits.
    bursts = np.ceil(slots / length)
    order = np.argsort(steps / bursts)
    taken, gained = np.append(0, np.cumsum(bursts[order])), np.append(0, np.cumsum(steps[order]))
    needed = int(np.ceil(np.interp(STEPS_PER_WAIT, gained, taken)))
    return length, max(1, min(needed, max(_LONGEST_BATCH, STEPS_PER_WAIT) // length))
