"""Turning random words into block indices, in O(1) a step.

Step k of a run reads its own `words_per_step` words, so any step can be drawn by itself.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.indexing import take
from jaxcd._compat import control
from jaxcd._compat.inspection.afresh import afresh
from jaxcd._compat.inspection.keys import reads_its_key
from jaxcd._compat.inspection.stamps import Stamp
from jaxcd._sampling import splitmix
from jaxcd._sampling.alias import pick
from jaxcd._sampling.splitmix import words
from jaxcd._trees import static, struct, u32

Drawn = tuple[Array, ...]  # an index array for each block of a pair, or one for a whole subset

# Up to here one word leaves 24 bits for the coin after choosing both the slot and the partner.
_ONE_WORD_BLOCKS = 2**20
# So many comparisons of draws take about as long as the rest of their step, whatever N is.
_FEW_COMPARISONS = 2**16


class Stream(NamedTuple):
    """Where a run is in its sequence of draws."""

    state: Any  # of the generator
    taken: Array  # steps, modulo 2**32

    @classmethod
    def of(cls, key: Array | None) -> "Stream":
        if key is None:
            raise ValueError("This method is random: pass key=jax.random.key(0).")
        return cls(splitmix.seed(key), jnp.asarray(0, u32))


class Draws(abc.ABC):
    @property
    def may_fail(self) -> bool:
        """If so, a failed draw is a pair of equal blocks."""
        return False

    @property
    def is_random(self) -> bool:
        return True

    @property
    def words_per_step(self) -> int:
        return 1

    def stream(self, key: Array | None) -> Stream:
        return Stream.of(key)

    @abc.abstractmethod
    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        """Return the blocks of the steps that lie `ahead` of the stream; 1 is the next.

        Both broadcast.
        """

    def as_given(self, stream: Stream, ahead: Array) -> Drawn:
        """Return the same blocks as `draw`, but leave failed draws as they came."""
        return self.draw(stream, ahead)

    def skip(self, stream: Stream, steps: ArrayLike) -> Stream:
        state = splitmix.skip(stream.state, steps * u32(self.words_per_step))
        return Stream(state, stream.taken + steps)


@struct
class PairDraws(Draws):
    """Pairs of an i from the alias table, or uniform without one, and a uniform other j."""

    table: Array | None
    num_blocks: int = static()

    @property
    def words_per_step(self) -> int:
        return 1 if self.num_blocks <= _ONE_WORD_BLOCKS else 2

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        offsets = ahead * u32(self.words_per_step)
        if self.words_per_step == 1:
            (slot, partner), coin = words(
                stream.state, offsets, self.num_blocks, self.num_blocks - 1
            )
        else:
            (slot,), coin = words(stream.state, offsets, self.num_blocks)
            (partner,), _ = words(stream.state, offsets + u32(1), self.num_blocks - 1)
        first = slot if self.table is None else pick(self.table, slot, coin.high)
        return first, partner + (partner >= first).astype(u32)


@struct
class EdgeDraws(Draws):
    """The two ends of an edge drawn from the alias table."""

    table: Array
    edges: Array

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        return self.ends(self.edge(stream, ahead))

    def ends(self, edge: Array) -> Drawn:
        ends = take(self.edges, edge)
        return ends[..., 0], ends[..., 1]

    def edge(self, stream: Stream, ahead: Array) -> Array:
        """Return the numbers of the edges that `draw` gives."""
        (slot,), coin = words(stream.state, ahead, len(self.edges))
        return jnp.minimum(pick(self.table, slot, coin.high), u32(len(self.edges) - 1))


@struct
class OwnDraws(Draws):
    """Pairs from a user's `Sampler`, which gets each step's word as a JAX key."""

    sampler: Any
    problem: Any
    code: Stamp  # of the sampler, so that one which reads other globals gets another program

    @property
    def may_fail(self) -> bool:
        return True

    @property
    def is_random(self) -> bool:
        step = jnp.asarray(0, u32)
        return reads_its_key(lambda key: self.sampler.draw(self.problem, key, step))

    def as_given(self, stream: Stream, ahead: Array) -> Drawn:
        bits = splitmix.key_bits(stream.state, ahead)
        steps = jnp.broadcast_to(stream.taken + ahead - u32(1), bits.shape[:-1])

        def one(bits: Array, step: Array) -> Array:
            key = jax.random.wrap_key_data(bits, impl="threefry2x32")
            pair = jnp.asarray(afresh(self.sampler.draw)(self.problem, key, step))
            if pair.shape != (2,) or not jnp.issubdtype(pair.dtype, jnp.integer):
                raise TypeError(
                    f"{type(self.sampler).__name__}.draw must return two integer block indices, "
                    f"got {pair.dtype} of shape {pair.shape}."
                )
            return pair

        pairs = jax.vmap(one)(bits.reshape(-1, 2), steps.reshape(-1))
        return pairs[:, 0].reshape(steps.shape), pairs[:, 1].reshape(steps.shape)

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        i, j = pair = self.as_given(stream, ahead)
        bad = is_not_a_pair(i, j, self.problem.num_blocks)
        return tuple(jnp.where(bad, 0, index).astype(u32) for index in pair)


@struct
class NoDraws(Draws):
    """For a rule that chooses its blocks by itself."""

    @property
    def is_random(self) -> bool:
        return False

    def stream(self, key: Array | None) -> Stream:
        return Stream(None, jnp.asarray(0, u32))

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        return ()

    def skip(self, stream: Stream, steps: ArrayLike) -> Stream:
        return stream


@struct
class ListedDraws(Draws):
    """The given pairs, in order. Row 0 is a spare, so that row k is step k."""

    pairs: Array

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        row = jnp.minimum(stream.taken + ahead, u32(len(self.pairs) - 1))
        pair = take(self.pairs, row)
        return pair[..., 0], pair[..., 1]


def is_not_a_pair(i: Any, j: Any, num_blocks: int) -> Any:
    return (i == j) | (i < 0) | (j < 0) | (i >= num_blocks) | (j >= num_blocks)


@struct
class SubsetDraws(Draws):
    """One block as in `PairDraws`, and size - 1 others uniformly without replacement."""

    table: Array | None
    num_blocks: int = static()
    size: int = static()

    @property
    def words_per_step(self) -> int:
        return self.size

    @property
    def is_random(self) -> bool:
        return self.size < self.num_blocks

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        state = stream.state
        offsets = ahead * u32(self.size)
        places = jnp.arange(self.size, dtype=u32)
        (slot,), coin = words(state, offsets, self.num_blocks)
        if self.size == self.num_blocks:
            return (jnp.broadcast_to(places, (*slot.shape, self.size)),)
        first = slot if self.table is None else pick(self.table, slot, coin.high)
        base = u32(self.num_blocks - self.size)
        (draws,), _ = words(state, offsets[..., None] + places[1:], base + places[1:])
        others = floyd(draws, base)
        first = first[..., None]
        return (jnp.concatenate([first, others + (others >= first).astype(u32)], axis=-1),)


def floyd(draws: Array, base: u32) -> Array:
    """Sample without replacement by Floyd's method, for all places of the last axis at once.

    Draw k is uniform on 0..base + k, and gives way to base + k if it is already taken: by an
    equal earlier draw, or by an earlier place that gave way.
    """
    places = jnp.arange(draws.shape[-1], dtype=u32)
    repeated = _repeats_earlier(draws, places, int(base) + len(places))
    owner = draws - base  # wraps to a huge number below base
    may_collide = owner < places
    owner = jnp.where(may_collide, owner, u32(0))

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        of_owner = jnp.take_along_axis(carry[0], owner, axis=-1, mode="promise_in_bounds")
        taken = repeated | (may_collide & of_owner)
        return taken, (taken != carry[0]).any()

    taken, _ = control.while_loop(lambda carry: carry[1], spread, (repeated, may_collide.any()))
    return jnp.where(taken, base + places, draws)


def _repeats_earlier(draws: Array, places: Array, values: int) -> Array:
    """Compare all pairs of draws, or note where each value first occurs if that is less work."""
    if len(places) ** 2 <= max(values, _FEW_COMPARISONS):
        twins = draws[..., None] == draws[..., None, :]
        return (twins & (places[:, None] < places)).any(-2)

    def of_step(draws: Array) -> Array:
        first = jnp.full(values, len(places), u32).at[draws].min(places)
        return first[draws] < places

    return jnp.vectorize(of_step, signature="(k)->(k)")(draws)
