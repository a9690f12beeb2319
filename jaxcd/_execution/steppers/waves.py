"""Many steps of one run at once, with the trajectory of one step at a time.

Steps that share no block commute. So keep a window of the next steps. In a round, each that is
still waiting claims its blocks, and the earliest claim wins a block. A step that wins all its
blocks follows every earlier step that touches them, so all such steps are taken together, and
the others wait. The window then moves past the steps that are done. These are the deterministic
reservations of Blelloch, Fineman, Gibbons and Shun (2012).

A step that holds a loop may also need several rounds, and keeps its claims until it is done. With
a window of one, that alone lets each lane take as many attempts as it needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import row_updates as row_access
from jaxcd._arrays.indexing import take_tree
from jaxcd._arrays.loops import unrolled_on_accelerators
from jaxcd._compat.resumable import Attempt
from jaxcd._execution.bursts import UNROLL
from jaxcd._sampling.draws import Drawn, Draws, Stream
from jaxcd._trees import PyTree, along_leading_axes, even_share, u32


class Window(NamedTuple):
    """The next steps of each lane, which is the leading axis of each field.

    Place p holds the step p + 1 ahead of the stream.
    """

    waiting: Array  # steps from the stream to the next stop
    finished: Array  # for each place
    paused: PyTree  # for each place, its loops


class Front(NamedTuple):
    rows: PyTree  # the lanes' rows, end to end
    shared: PyTree
    stream: Stream
    misdrawn: Array | None
    window: Window


class _Chunk(NamedTuple):
    """Some rounds in progress. Slot s holds, in turn, the steps s, s + W, s + 2W, ... ahead."""

    rows: PyTree
    shared: PyTree
    held: Array  # each slot's present step
    paused: PyTree
    claims: Array  # the highest bid for each block so far


class Waves(NamedTuple):
    draws: Draws
    attempt: Callable[[PyTree, Drawn, Any, PyTree], Attempt]  # of paused, blocks, rows and shared
    num_blocks: int

    def rounds(self, front: Front, count: int) -> Front:
        """All that does not change from round to round is done before or after them."""
        window = front.window
        lanes, width = window.finished.shape
        place, ahead = jnp.arange(width, dtype=u32), jnp.arange(count * width, dtype=u32)
        drawn = jax.vmap(lambda stream: self.draws.draw(stream, ahead + u32(1)))(front.stream)
        drawn = lax.optimization_barrier(drawn)
        held = place + u32(width) * window.finished.astype(u32)
        claims = jnp.zeros(lanes * self.num_blocks if width > 1 else 0, u32)

        def one_round(chunk: _Chunk, number: Array) -> _Chunk:
            # Later rounds bid higher, so old claims never need to be cleared.
            return self._round(chunk, drawn, window.waiting, (number + u32(1)) * u32(width))

        first = _Chunk(front.rows, front.shared, held, window.paused, claims)
        unroll = 1 if window.paused else even_share(count, UNROLL)  # such steps are large already
        last = unrolled_on_accelerators(one_round, first, jnp.arange(count, dtype=u32), unroll)

        passed = jnp.minimum(last.held.min(1), window.waiting)
        steps = passed[:, None] + place
        held, paused = jax.vmap(take_tree)((last.held, last.paused), steps % u32(width))
        misdrawn = front.misdrawn
        if misdrawn is not None:
            misdrawn |= ((ahead < passed[:, None]) & (drawn[0] == drawn[-1])).any(1)
        stream = self.draws.skip(front.stream, passed)
        window = Window(window.waiting - passed, held > steps, paused)
        return Front(last.rows, last.shared, stream, misdrawn, window)

    def _round(self, chunk: _Chunk, all_drawn: Drawn, waiting: Array, top_bid: Array) -> _Chunk:
        held, claims = chunk.held, chunk.claims
        lanes, width = held.shape
        drawn = jax.vmap(take_tree)(all_drawn, jnp.minimum(held, u32(all_drawn[0].shape[1] - 1)))
        first_row = jnp.arange(lanes, dtype=u32) * u32(self.num_blocks)
        rows_of = tuple(index + along_leading_axes(first_row, index) for index in drawn)
        # Within the window, every earlier step is either done or held by some slot.
        place = held - held.min(1, keepdims=True)
        ready = (place < width) & (held < waiting[:, None])
        if width > 1:
            wanted = jnp.stack(rows_of).reshape(len(rows_of), lanes, width, -1)
            bids = jnp.where(ready, top_bid - place, u32(0))[..., None]
            claims = claims.at[wanted].max(
                jnp.broadcast_to(bids, wanted.shape),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
            for blocks in rows_of:
                ready &= (row_access.take(claims, blocks).reshape(lanes, width, -1) == bids).all(-1)

        each = jax.vmap(jax.vmap(self.attempt, (0, 0, 0, None)))
        (new, shared), done, paused = each(
            chunk.paused, drawn, row_access.read(chunk.rows, rows_of), chunk.shared
        )
        taken = ready & done
        places = tuple(row_access.masked(at, along_leading_axes(taken, at)) for at in rows_of)
        places, new, held = lax.optimization_barrier(
            (places, new, held + u32(width) * taken.astype(u32))
        )
        return _Chunk(
            row_access.write_stacked(chunk.rows, jnp.stack(places), new),
            jax.tree.map(lambda old, new: _combined(old, new, taken), chunk.shared, shared),
            held,
            jax.tree.map(
                lambda a, b: jnp.where(along_leading_axes(ready, a), a, b), paused, chunk.paused
            ),
            claims,
        )


def _combined(old: Array, new: Array, taken: Array) -> Array:
    """With several steps at once the shared part must be a count, to which each of them adds."""
    if taken.shape[1] == 1:
        return jnp.where(along_leading_axes(taken[:, 0], old), new[:, 0], old)
    return old + jnp.where(taken, new - old[:, None], 0).sum(1, dtype=old.dtype)
