"""Draws that come in matchings: ⌊N/2⌋ steps in a row that share no block.

In a stream of these, `taken` counts the steps within the present matching, and `state` moves on
once a matching.
"""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat.control import count_up
from jaxcd._sampling import splitmix
from jaxcd._sampling.draws import Drawn, Draws, Stream
from jaxcd._trees import static, struct, u32

# Rounds of a shuffle. With few blocks a round has few outcomes, so it takes more of them before
# all matchings are equally likely to within what a test of a million draws can see.
_FEW_BLOCKS = 256
_ROUNDS_FOR_FEW = 6
_ROUNDS = 2
_WORDS_PER_ROUND = 3
_ODD = u32(0x9E3779B1)


class MatchingDraws(Draws):
    num_blocks: int

    @property
    def size(self) -> int:
        return self.num_blocks // 2

    @abc.abstractmethod
    def pairs(self, state: Array, slots: Array) -> Drawn:
        """Return the pairs in these places of the matching that a state stands for.

        Both broadcast.
        """

    @abc.abstractmethod
    def later(self, state: Array, matchings: Array) -> Array: ...

    def draw(self, stream: Stream, ahead: Array) -> Drawn:
        matchings, slots = self._divided(stream, jnp.maximum(ahead, u32(1)) - u32(1))
        return self.pairs(self.later(stream.state, matchings), slots)

    def skip(self, stream: Stream, steps: ArrayLike) -> Stream:
        matchings, taken = self._divided(stream, steps)
        return Stream(self.later(stream.state, matchings), taken)

    def _divided(self, stream: Stream, steps: ArrayLike) -> tuple[Array, Array]:
        return jnp.divmod(stream.taken + steps, u32(self.size))


@struct
class CyclicDraws(MatchingDraws):
    """The circle method. An odd number of seats turns by one each round, and pairs sit opposite.

    The block in the first seat meets the last block if N is even, and otherwise rests.
    """

    num_blocks: int = static()

    @property
    def is_random(self) -> bool:
        return False

    @property
    def _seats(self) -> np.uint32:
        return u32(self.num_blocks - 1 + self.num_blocks % 2)

    def stream(self, key: Array | None) -> Stream:
        return Stream(jnp.asarray(0, u32), jnp.asarray(0, u32))

    def later(self, state: Array, matchings: Array) -> Array:
        return (state + matchings % self._seats) % self._seats

    def pairs(self, state: Array, slots: Array) -> Drawn:
        apart = slots + u32(self.num_blocks % 2)
        ahead, behind = (
            _wrapped(state + turn, self._seats) for turn in (apart, self._seats - apart)
        )
        return ahead, jnp.where(apart == 0, u32(self.num_blocks - 1), behind)


@struct
class ShuffledDraws(MatchingDraws):
    """Neighbours in a pseudorandom permutation, any entry of which takes O(1) to compute.

    A round turns the blocks by a random amount. It then scrambles the first P of them, and the
    last P, by keyed bijections of the integers modulo P, the largest power of two up to N.
    """

    num_blocks: int = static()

    @property
    def _rounds(self) -> int:
        return _ROUNDS_FOR_FEW if self.num_blocks < _FEW_BLOCKS else _ROUNDS

    def later(self, state: Array, matchings: Array) -> Array:
        return splitmix.skip(state, matchings * u32(_WORDS_PER_ROUND * self._rounds))

    def pairs(self, state: Array, slots: Array) -> Drawn:
        count = self.num_blocks
        bits = count.bit_length() - 1

        def one_round(number: Array, pair: Drawn) -> Drawn:
            first = number * u32(_WORDS_PER_ROUND)
            (turn,), _ = splitmix.words(state, first + u32(1), count)
            pair = tuple(_wrapped(blocks + turn, u32(count)) for blocks in pair)
            for offset, start in enumerate((u32(0), u32(count - 2**bits)), 2):
                _, key = splitmix.words(state, first + u32(offset))
                pair = tuple(_scrambled(blocks - start, key, bits) + start for blocks in pair)
            return pair

        slots = jnp.broadcast_to(slots, state.shape[:-1])
        return count_up(0, u32(self._rounds), one_round, (slots, slots + u32(self.size)))


def _wrapped(values: Array, count: ArrayLike) -> Array:
    return jnp.where(values >= count, values - count, values)


def _scrambled(values: Array, key: splitmix.Word, bits: int) -> Array:
    """Return a bijection below 2**bits, from odd products and shifts.

    Other values stay as they are.
    """
    mask = u32(2**bits - 1)
    shift = u32((bits + 1) // 2)
    mixed = values
    for factor, offset in ((_ODD, key.high), (key.low | u32(1), key.high >> 16)):
        mixed = ((mixed + offset) * factor) & mask
        mixed ^= mixed >> shift
    return jnp.where(values <= mask, mixed, values)
