"""A function of one run as a function of many: a loop over *tiles*, each of which is a `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._compat.control import count_up
from jaxcd._trees import along_leading_axes, as_row, u32


class Advanced(NamedTuple):
    """What a function returns for one run, and the same for all of them."""

    state: Any  # It replaces the state that was given.
    outputs: Any
    sums: Any  # These are added up over the runs.


def in_tiles(
    function: Callable[[list[Array], list[Array]], Advanced],
    state: list[Array],
    rows: list[Array],
    like: Advanced,
    width: int,
    count: ArrayLike | None,
) -> Advanced:
    """Apply `function(state, rows)` to each run, `width` at a time. `like` has one run's types.

    Tiles beyond the first `count` runs keep their states, and their outputs are 0.
    """
    size = len((state + rows)[0])
    if size == width and not like.sums:
        return (
            jax.vmap(function)(state, rows) if width > 1 else as_row(function(*_only(state, rows)))
        )
    if spare := -size % width:
        padded = ([_with_spare(array, spare) for array in part] for part in (state, rows))
        found = in_tiles(function, *padded, like, width, size if count is None else count)  # type: ignore[call-arg,arg-type]
        return found._replace(state=_first(found.state, size), outputs=_first(found.outputs, size))

    def one_tile(number: Array, done: Advanced) -> Advanced:
        first = number * u32(width)
        own = ([_tile_of(array, first, width) for array in part] for part in (done.state, rows))
        new = (function if width == 1 else jax.vmap(function))(*own)
        in_use = first + jnp.arange(width, dtype=u32) < wanted
        sums = new.sums if width == 1 else [_sum_where(in_use, array) for array in new.sums]
        return Advanced(
            _with_tile(done.state, first, new.state),
            _with_tile(done.outputs, first, new.outputs),
            [total.at[:].add(part) for total, part in zip(done.sums, sums, strict=True)],
        )

    wanted = jnp.asarray(size if count is None else count, u32)
    outputs = [jnp.zeros((size, *aval.shape), aval.dtype) for aval in like.outputs]
    start = Advanced(state, outputs, [jnp.zeros(aval.shape, aval.dtype) for aval in like.sums])
    return count_up(0, (wanted + u32(width - 1)) // u32(width), one_tile, start)


def _with_spare(array: Array, spare: int) -> Array:
    """Spare runs repeat the last, so that they do nothing that a real one would not."""
    return lax.concatenate([array, lax.broadcast(array[-1], (spare,))], 0)


def _only(*parts: list[Array]) -> list[list[Array]]:
    return [[lax.squeeze(array, [0]) for array in part] for part in parts]


def _first(arrays: Sequence[Array], size: int) -> list[Array]:
    return [array[:size] for array in arrays]


def _tile_of(array: Array, first: Array, width: int) -> Array:
    tile = lax.dynamic_slice_in_dim(array, first, width)
    return lax.squeeze(tile, [0]) if width == 1 else tile


def _with_tile(arrays: Sequence[Array], first: Array, tiles: Sequence[Array]) -> list[Array]:
    return [
        lax.dynamic_update_index_in_dim(*pair, first, 0) for pair in zip(arrays, tiles, strict=True)
    ]


def _sum_where(wanted: Array, rows: Array) -> Array:
    return jnp.where(along_leading_axes(wanted, rows), rows, 0).sum(0)
