"""A key and a number for each step, for updates that are random or that change with time.

The keys come from a stream of their own, so the pairs are the same with and without them. Like a
pair, a step's key depends on the run's key and on the step alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._sampling import splitmix
from jaxcd._sampling.draws import Stream
from jaxcd._trees import u32

# Folded into a run's key to start that stream, so that it shares no random bits with the pairs.
_TICKS_TAG = 0x71C45


class Tick(NamedTuple):
    """What an update is told of its step. A field that it did not ask for is None."""

    key: Array | None  # as two uint32 words
    step: Array | None

    def as_arguments(self) -> dict[str, Array]:
        key = None if self.key is None else jax.random.wrap_key_data(self.key, impl="threefry2x32")
        named = self._replace(key=key)._asdict()
        return {name: value for name, value in named.items() if value is not None}


def start_ticks(key: Array | None, names: tuple[str, ...]) -> Stream:
    """Return the stream of a run's ticks. Without keys it only counts."""
    if "key" not in names:
        return Stream(None, jnp.asarray(0, u32))
    return Stream.of(None if key is None else splitmix.folded(key, _TICKS_TAG))


def tick_ahead(ticks: Stream, ahead: Array, names: tuple[str, ...]) -> Tick:
    """Return the ticks of the steps that lie `ahead`; 1 is the next. Both broadcast."""
    key = splitmix.key_bits(ticks.state, ahead) if "key" in names else None
    return Tick(key, ticks.taken + ahead - u32(1) if "step" in names else None)


def any_tick(names: tuple[str, ...]) -> Tick:
    """Return a tick with which to trace an update."""
    return Tick(
        jnp.zeros(2, u32) if "key" in names else None,
        jnp.asarray(0, u32) if "step" in names else None,
    )


def skip_ticks(ticks: Stream, steps: ArrayLike) -> Stream:
    state = None if ticks.state is None else splitmix.skip(ticks.state, steps)
    return Stream(state, ticks.taken + steps)
