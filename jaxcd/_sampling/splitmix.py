"""SplitMix64 (Steele, Lea and Flood, 2014; it passes BigCrush), with random access.

The arithmetic is in uint64 where there is such a type: with x64 on, and in a kernel. Elsewhere it
is on pairs of uint32, and gives the same numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcd._arrays.loops import element_by_element
from jaxcd._kernel.wide import with_wide_integers
from jaxcd._trees import u32

T = TypeVar("T")
u64 = np.uint64
_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31
_LOW = 0xFFFFFFFF


class Word(NamedTuple):
    """64 bits."""

    high: Any
    low: Any


def seed(key: Array) -> Array:
    """Return the generator's state as uint32 (high, low)."""
    return _key_by_key(lambda key: jax.random.bits(key, (2,), u32), key)


def folded(key: Array, number: ArrayLike) -> Array:
    """Apply `jax.random.fold_in` so that every kind of key gives the same result under `vmap`."""
    return _key_by_key(jax.random.fold_in, key, number)


def skip(state: Array, count: ArrayLike) -> Array:
    """Return the state after `count` (below 2**32) words."""
    later = with_wide_integers(_skipped, state[..., 0], state[..., 1], count, results=2)
    return jnp.stack(later, -1)


def words(state: Array, offsets: Array, *limits: ArrayLike) -> tuple[list[Array], Word]:
    """Read the words that lie `offsets` ahead of the state. All arguments broadcast.

    A word stands for a u in [0, 1). Each limit in turn takes floor(u · limit) from it, and leaves
    the fraction as the next u. Return those whole numbers, and the last fraction.
    """
    arguments = state[..., 0], state[..., 1], offsets, *limits
    *numbers, high, low = with_wide_integers(_read, *arguments, results=len(limits) + 2)
    return numbers, Word(high, low)


def key_bits(state: Array, offsets: Array) -> Array:
    """Return those words as the data of Threefry keys."""
    return jnp.stack(words(state, offsets)[1], -1)


def uniform(state: Array, offsets: Array, dtype: DTypeLike) -> Array:
    """Return those words as numbers in [0, 1), with 24 bits, which any float holds."""
    return (words(state, offsets)[1].high >> u32(8)).astype(dtype) / 2**24


def _skipped(high: Array, low: Array, count: Array) -> Word:
    if not jax.config.jax_enable_x64:
        step = _times(Word(u32(0), count), _GAMMA)
        return Word(high + step.high + (low + step.low < low), low + step.low)
    return _halves(_whole(Word(high, low)) + count.astype(u64) * u64(_GAMMA))


def _read(high: Array, low: Array, offsets: Array, *limits: Array) -> list[Array]:
    state = _skipped(high, low, offsets)
    return _read_whole(state, limits) if jax.config.jax_enable_x64 else _read_pair(state, limits)


def _read_whole(state: Word, limits: tuple[Array, ...]) -> list[Array]:
    z = _whole(state)
    for shift, factor in _ROUNDS:
        z = (z ^ (z >> u64(shift))) * u64(factor)
    z ^= z >> u64(_LAST_SHIFT)
    numbers = []
    for limit in (limit.astype(u64) for limit in limits):
        lower = (z & u64(_LOW)) * limit
        upper = (z >> u64(32)) * limit + (lower >> u64(32))
        numbers.append(_halves(upper).high)
        z = (upper << u64(32)) | (lower & u64(_LOW))
    return [*numbers, *_halves(z)]


def _whole(word: Word) -> Array:
    return (word.high.astype(u64) << u64(32)) | word.low.astype(u64)


def _halves(z: Array) -> Word:
    return Word((z >> u64(32)).astype(u32), z.astype(u32))


def _read_pair(z: Word, limits: tuple[Array, ...]) -> list[Array]:
    for shift, factor in _ROUNDS:
        z = _times(_xor_shifted(z, shift), factor)
    z = _xor_shifted(z, _LAST_SHIFT)
    numbers = []
    for limit in limits:
        middle = z.high * limit + _product_high(z.low, limit)
        numbers.append(_product_high(z.high, limit) + (middle < z.high * limit))
        z = Word(middle, z.low * limit)
    return [*numbers, *z]


def _times(z: Word, factor: int) -> Word:
    high = u32(factor >> 32)
    low = u32(factor & _LOW)
    return Word(_product_high(z.low, low) + z.low * high + z.high * low, z.low * low)


def _product_high(a: Array, b: Any) -> Array:
    """Return the upper half of a product, from the products of 16 bits."""
    half = u32(16)
    mask = u32(0xFFFF)
    cross = (a >> half) * (b & mask) + (((a & mask) * (b & mask)) >> half)
    other = (a & mask) * (b >> half) + (cross & mask)
    return (a >> half) * (b >> half) + (cross >> half) + (other >> half)


def _xor_shifted(z: Word, shift: int) -> Word:
    moved = (z.low >> u32(shift)) | (z.high << u32(32 - shift))
    return Word(z.high ^ (z.high >> u32(shift)), z.low ^ moved)


def is_threefry(key: Array) -> bool:
    return "threefry" in str(jax.random.key_impl(key))


def _key_by_key(function: Callable[..., T], key: jax.Array, *args: Any) -> T:
    """Call a random function.

    Under `vmap`, all generators but Threefry would use the first key only.
    """
    if is_threefry(key):
        return function(key, *args)
    return element_by_element(function, key, *args)
