"""SplitMix64 (Steele, Lea and Flood, 2014; it passes BigCrush), with random access.

A word is a pair of uint32 arrays, since JAX has no uint64 while x64 is off.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcd._arrays.loops import element_by_element
from jaxcd._compat.releases import product_high
from jaxcd._trees import u32

T = TypeVar("T")

Word = tuple[Any, Any]  # its upper and its lower half
_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LOW = 0xFFFFFFFF


def seed(key: Array) -> Array:
    """Return the generator's state as uint32 (high, low)."""
    return _key_by_key(lambda key: jax.random.bits(key, (2,), u32), key)


def folded(key: Array, number: ArrayLike) -> Array:
    """Apply `jax.random.fold_in` so that every kind of key gives the same result under `vmap`."""
    return _key_by_key(jax.random.fold_in, key, number)


def skip(state: Array, count: ArrayLike) -> Array:
    """Return the state after `count` (below 2**32) words."""
    return jnp.stack(_add((state[..., 0], state[..., 1]), _times((u32(0), count), _GAMMA)), -1)


def words(state: Array, offsets: Array) -> Word:
    """Return the words that lie `offsets` ahead of the state. Both broadcast."""
    pair = _add((state[..., 0], state[..., 1]), _times((u32(0), offsets), _GAMMA))
    for shift, factor in _ROUNDS:
        pair = _times(_xor_shifted(pair, shift), factor)
    return _xor_shifted(pair, 31)


def below(word: Word, limit: Any) -> tuple[Array, Word]:
    """Read a word as u in [0, 1). Return floor(u * limit), and the fraction as a word to reuse."""
    limit = limit.astype(u32) if hasattr(limit, "astype") else u32(limit)
    high, low = word
    middle = high * limit + product_high(low, limit)
    return product_high(high, limit) + (middle < high * limit), (middle, low * limit)


def top_bits(word: Word) -> Array:
    return word[0]


def uniform(state: Array, offsets: Array, dtype: DTypeLike) -> Array:
    """Return the word that lies `offsets` ahead as a number in [0, 1).

    It has 24 bits, which any float holds.
    """
    return (top_bits(words(state, offsets)) >> u32(8)).astype(dtype) / 2**24


def halves(word: Word) -> Array:
    """Return the word as uint32 (high, low), on a last axis."""
    return jnp.stack(word, -1)


def _times(word: Word, factor: int) -> Word:
    high, low = word[0], jnp.asarray(word[1], u32)
    factor_high, factor_low = u32(factor >> 32), u32(factor & _LOW)
    return product_high(low, factor_low) + low * factor_high + high * factor_low, low * factor_low


def _add(a: Word, b: Word) -> Word:
    low = a[1] + b[1]
    return a[0] + b[0] + (low < b[1]), low


def _xor_shifted(word: Word, shift: int) -> Word:
    high, low = word
    return high ^ (high >> u32(shift)), low ^ ((low >> u32(shift)) | (high << u32(32 - shift)))


def is_threefry(key: Array) -> bool:
    return "threefry" in str(jax.random.key_impl(key))


def _key_by_key(function: Callable[..., T], key: jax.Array, *args: Any) -> T:
    """Call a random function.

    Under `vmap`, all generators but Threefry would use the first key only.
    """
    if is_threefry(key):
        return function(key, *args)
    return element_by_element(function, key, *args)
