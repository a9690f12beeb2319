"""A key and a number for each step, for updates that are random or that change with time.

The keys come from a stream of their own, so the pairs are the same with and without them. Like a
pair, a step's key depends on the run's key and on the step alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._sampling import splitmix
from jaxcd._sampling.draws import Drawn, Draws, Stream
from jaxcd._trees import static, struct, u32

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
    key = splitmix.halves(splitmix.words(ticks.state, ahead)) if "key" in names else None
    return Tick(key, ticks.taken + ahead - u32(1) if "step" in names else None)


def skip_ticks(ticks: Stream, steps: ArrayLike) -> Stream:
    state = None if ticks.state is None else splitmix.skip(ticks.state, steps)
    return Stream(state, ticks.taken + steps)


@jax.tree_util.register_pytree_node_class
class _DrawnWithTick(tuple[Array, ...]):
    """The drawn blocks, with their tick as one more child, so that the loops carry it along."""

    tick: Tick

    def tree_flatten(self) -> tuple[tuple[Drawn, Tick], None]:
        return (tuple(self), self.tick), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "_DrawnWithTick":
        drawn = cls(children[0])
        drawn.tick = children[1]
        return drawn


def tick_of(drawn: Drawn) -> Tick | None:
    return drawn.tick if isinstance(drawn, _DrawnWithTick) else None


@struct
class WithTicks(Draws):
    """Any draws, each with its tick. Its stream holds that of the blocks."""

    blocks: Draws
    names: tuple[str, ...] = static()

    @property
    def may_fail(self) -> bool:
        return self.blocks.may_fail

    def stream(self, key: Array | None) -> Stream:
        ticks = start_ticks(key, self.names)
        return Stream((self.blocks.stream(key), ticks.state), ticks.taken)

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        blocks, keys = stream.state
        tick = tick_ahead(Stream(keys, stream.taken), ahead, self.names)
        return _DrawnWithTick.tree_unflatten(None, (self.blocks.draw(blocks, ahead), tick))

    def skip(self, stream: Stream, steps: ArrayLike) -> Stream:
        blocks, keys = stream.state
        keys, taken = skip_ticks(Stream(keys, stream.taken), steps)
        return Stream((self.blocks.skip(blocks, steps), keys), taken)
