"""Operations that are written in JAX itself, from those that have rules.

An expansion takes the operands and the parameters that it names, and is traced in their place.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_prng_impl as threefry

from jaxcd._compat.control import count_up
from jaxcd._compat.internals import call_closed, scan_counts
from jaxcd._kernel.ir import Unsupported
from jaxcd._trees import along_leading_axes, u32

Shape = tuple[int, ...]


def _scan(*operands: Array, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Array]:
    fixed, carried = scan_counts(params)
    constants = operands[:fixed]
    rows = operands[fixed + carried :]

    def trip(number: Array, state: list[Array]) -> list[Array]:
        place = u32(length - 1) - number if reverse else number
        own = (lax.dynamic_index_in_dim(array, place, keepdims=False) for array in rows)
        new = call_closed(jaxpr, *constants, *state[:carried], *own)
        stacks = zip(state[carried:], new[carried:], strict=True)
        return new[:carried] + [lax.dynamic_update_index_in_dim(*s, place, 0) for s in stacks]

    stacks = [jnp.zeros((length, *row.shape), row.dtype) for row in jaxpr.out_avals[carried:]]
    first = [*operands[fixed : fixed + carried], *stacks]
    return count_up(0, u32(length), trip, first) if length else first


def batched_while(
    *operands: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    """Under `vmap` a loop goes on while any lane wants it to, and the others keep their states."""
    tested = operands[:cond_nconsts]
    used = operands[cond_nconsts : cond_nconsts + body_nconsts]

    def with_test(state: Sequence[Array]) -> tuple[Array, list[Array]]:
        return call_closed(cond_jaxpr, *tested, *state)[0], list(state)

    def trip(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, state = carry
        pairs = zip(call_closed(body_jaxpr, *used, *state), state, strict=True)
        return with_test([jnp.where(along_leading_axes(going, a), a, b) for a, b in pairs])

    first = with_test(operands[cond_nconsts + body_nconsts :])
    return lax.while_loop(lambda carry: carry[0].any(), trip, first)[1]


def _dot(a: Array, b: Array, dimension_numbers: Any, preferred_element_type: Any) -> Array:
    """The products keep the order of the larger factor's axes, so that it is read as it lies."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_names = list(range(a.ndim))
    shared = dict(zip((*b_summed, *b_batch), (*a_summed, *a_batch), strict=True))
    b_names = [shared.get(axis, a.ndim + axis) for axis in range(b.ndim)]
    smaller, larger = (a_names, b_names) if a.size < b.size else (b_names, a_names)
    names = [name for name in smaller if name not in larger] + larger
    lengths = dict(zip(a_names + b_names, a.shape + b.shape, strict=True))
    dtype = preferred_element_type or jnp.promote_types(a.dtype, b.dtype)

    def spread(x: Array, own: list[int]) -> Array:
        places = [names.index(name) for name in own]
        ordered = lax.transpose(lax.convert_element_type(x, dtype), np.argsort(places))
        return lax.broadcast_in_dim(ordered, [lengths[name] for name in names], sorted(places))

    products = spread(a, a_names) * spread(b, b_names)
    sums = products.sum([names.index(name) for name in a_summed], dtype)
    left = [name for name in names if name not in a_summed]
    free = [name for name in a_names + b_names if name not in shared.values()]
    return lax.transpose(sums, [left.index(name) for name in (*a_batch, *free)])


def _place_of(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def expansion(x: Array, axes: Shape, index_dtype: np.dtype) -> Array:
        (axis,) = axes
        found = (x == extreme(x, axis, keepdims=True)) | (x != x)
        places = lax.broadcasted_iota(index_dtype, x.shape, axis)
        return jnp.where(found, places, index_dtype.type(x.shape[axis] - 1)).min(axis)

    return expansion


def _cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def expansion(x: Array, axis: int, reverse: bool) -> Array:
        last = u32(max(x.shape[axis] - 1, 0))

        def trip(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            place = last - number if reverse else number
            total = combine(state[1], lax.dynamic_slice_in_dim(state[0], place, 1, axis))
            return lax.dynamic_update_slice_in_dim(state[0], total, place, axis), total

        if not last:
            return x
        first = lax.index_in_dim(x, -1 if reverse else 0, axis)
        return count_up(1, last + u32(1), trip, (x, first))[0]

    return expansion


def _by_doubling(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Hillis and Steele's scan, whose log₂ n passes are each parallel.

    After a pass with the distance d, an entry holds the total of the 2d that end with it.
    """

    def expansion(x: Array, axis: int, reverse: bool) -> Array:
        x = lax.rev(x, [axis] * reverse)
        length = x.shape[axis]
        places = jnp.arange(length, dtype=u32)

        def one_pass(number: Array, x: Array) -> Array:
            distance = u32(1) << number
            earlier = jnp.take(x, places - jnp.minimum(places, distance), axis, mode="clip")
            has_earlier = lax.broadcasted_iota(u32, x.shape, axis) >= distance
            return jnp.where(has_earlier, combine(earlier, x), x)

        x = count_up(0, u32((length - 1).bit_length()), one_pass, x) if length else x
        return lax.rev(x, [axis] * reverse)

    return expansion


def _sort(*arrays: Array, dimension: int, num_keys: int) -> list[Array]:
    """Batcher's bitonic network, in the form whose comparisons all point one way.

    So it needs no padding to a power of two. Ties are settled by the first places, which makes it
    stable, and NaN comes last.
    """
    length = arrays[0].shape[dimension]
    places = lax.broadcasted_iota(u32, arrays[0].shape, dimension)
    masks = [
        2 ** (stage + 1) - 1 if level == stage else 2**level
        for stage in range(max(length - 1, 0).bit_length())
        for level in range(stage, -1, -1)
    ]

    def moved(x: Array, sources: Array) -> Array:
        options: Any = {"mode": "clip", "wrap_negative_indices": False}
        return jnp.moveaxis(jnp.moveaxis(x, dimension, 0).at[sources].get(**options), 0, dimension)

    def exchange(state: list[Array], mask: Array) -> tuple[list[Array], None]:
        partners = [moved(x, jnp.arange(length, dtype=u32) ^ mask) for x in state]
        is_before = state[-1] < partners[-1]
        for own, other in reversed(list(zip(state[:num_keys], partners, strict=False))):
            tied = (own == other) | ((own != own) & (other != other))
            is_before = jnp.where(tied, is_before, (own < other) | (other != other))
        stays = (is_before == (places < places ^ mask)) | (places ^ mask >= length)
        return [jnp.where(stays, *pair) for pair in zip(state, partners, strict=True)], None

    return lax.scan(exchange, [*arrays, places], jnp.array(masks, u32))[0][:-1]


def _top(x: Array, k: int, axis: int = -1) -> list[Array]:
    axis %= x.ndim
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    ascending = lax.sort([x, -places], axis, num_keys=2)
    values, negated = (lax.slice_in_dim(lax.rev(a, [axis]), 0, k, axis=axis) for a in ascending)
    return [values, -negated]


def _split(x: Array, sizes: Shape, axis: int) -> list[Array]:
    ends = [0, *itertools.accumulate(map(int, sizes))]
    return [lax.slice_in_dim(x, *span, axis=axis) for span in itertools.pairwise(ends)]


def _tile(x: Array, reps: Shape) -> Array:
    shape = list(itertools.chain(*zip(reps, x.shape, strict=True)))
    copies = lax.broadcast_in_dim(x, shape, range(1, len(shape), 2))
    return copies.reshape([count * length for count, length in zip(reps, x.shape, strict=True)])


def _counters(shape: Shape) -> list[Array]:
    """Return the upper and the lower word of each entry's number. No array here needs the first."""
    lower = jnp.zeros(shape, u32)
    for axis in range(len(shape)):
        lower += lax.broadcasted_iota(u32, shape, axis) * u32(math.prod(shape[axis + 1 :]))
    return [jnp.zeros(shape, u32), lower]


def as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _for_each(function: Callable[..., Array], axes: int) -> Callable[..., Array]:
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(axes), function)


def _seed(seeds: Array, impl: Any) -> Array:
    if impl is not threefry:
        raise Unsupported(f"keys of the generator {impl.name}")
    return as_keys(_for_each(threefry.seed, seeds.ndim)(seeds))


def _fold_in(keys: Array, numbers: Array) -> Array:
    keys, numbers = jnp.broadcast_arrays(keys, numbers) if keys.ndim else (keys, numbers)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*numbers.shape, 2))
    return as_keys(_for_each(threefry.fold_in, numbers.ndim)(words, numbers))


def _split_keys(keys: Array, shape: Shape) -> Array:
    return as_keys(
        _for_each(lambda key: threefry.split(key, shape), keys.ndim)(jax.random.key_data(keys))
    )


def _bits(keys: Array, bit_width: int, shape: Shape) -> Array:
    bits = _for_each(lambda key: threefry.random_bits(key, bit_width, shape), keys.ndim)
    return bits(jax.random.key_data(keys))


_CUMULATIVE: dict[str, Callable[[Array, Array], Array]] = {
    "cumlogsumexp": jnp.logaddexp,
    "cummax": lax.max,
    "cummin": lax.min,
    "cumprod": lax.mul,
    "cumsum": lax.add,
}
# These take the place of rules below where the threads of a team share the work.
TEAM_RULES = {name: _by_doubling(combine) for name, combine in _CUMULATIVE.items()}
RULES: dict[str, Callable[..., Any]] = {
    **{name: _cumulative(combine) for name, combine in _CUMULATIVE.items()},
    "argmax": _place_of(jnp.max),
    "argmin": _place_of(jnp.min),
    "dot_general": _dot,
    "empty": lambda shape, dtype: jnp.zeros(shape, dtype),
    "empty2": lambda dtype: jnp.zeros((), dtype),
    "iota_2x32_shape": _counters,
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_seed": _seed,
    "random_split": _split_keys,
    "scan": _scan,
    "sort": _sort,
    "split": _split,
    "stack": lambda *parts, axis: lax.concatenate(
        [lax.expand_dims(p, [axis]) for p in parts], axis
    ),
    "tile": _tile,
    "top_k": _top,
    "unstack": lambda x, axis: [lax.index_in_dim(x, k, axis, False) for k in range(x.shape[axis])],
}
