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
from jax import Array

from jaxcd._arrays import PyTree, take_tree, u32
from jaxcd._sampling.draws import Drawn, Draws, Stream
from jaxcd._xla import control
from jaxcd._xla import rows as row_access
from jaxcd._xla.resumable import Attempt


class Window(NamedTuple):
    """Each field has a leading axis of lanes. Place p holds the step p + 1 ahead of the stream."""

    waiting: Array  # steps from the stream to the end of the stretch
    finished: Array  # for each place
    paused: PyTree  # for each place, its loops


class Front(NamedTuple):
    rows: PyTree  # the lanes' rows, end to end
    shared: PyTree
    stream: Stream
    misdrawn: Array | None
    window: Window


class Waves(NamedTuple):
    draws: Draws
    attempt: Callable[[PyTree, Drawn, Any, PyTree], Attempt]  # of paused, blocks, rows and shared
    num_blocks: int

    def rounds(self, front: Front, count: int) -> Front:
        lanes, width = front.window.finished.shape

        def one_round(carry: tuple[Front, Array], number: Array) -> Any:
            # Later rounds bid higher, so old claims never need to be cleared.
            return self._round(*carry, (number + u32(1)) * u32(width)), None

        claims = jnp.zeros(lanes * self.num_blocks if width > 1 else 0, u32)
        return control.scan(one_round, (front, claims), jnp.arange(count, dtype=u32))[0][0]

    def _round(self, front: Front, claims: Array, top_bid: Array) -> tuple[Front, Array]:
        window = front.window
        lanes, width = window.finished.shape
        place = jnp.arange(width, dtype=u32)
        drawn = jax.vmap(lambda stream: self.draws.draw(stream, place + u32(1)))(front.stream)
        first_row = jnp.arange(lanes, dtype=u32) * u32(self.num_blocks)
        rows_of = tuple(index + _aligned(first_row, index) for index in drawn)
        ready = ~window.finished & (place < window.waiting[:, None])
        if width > 1:
            wanted = jnp.stack(rows_of, axis=2).reshape(lanes, width, -1)
            bids = jnp.broadcast_to(
                jnp.where(ready, top_bid - place, u32(0))[..., None], wanted.shape
            )
            claims = claims.at[wanted].max(
                bids, mode="promise_in_bounds", wrap_negative_indices=False
            )
            ready &= (row_access.take(claims, wanted) == bids).all(-1)

        each = jax.vmap(jax.vmap(self.attempt, (0, 0, 0, None)))
        old = row_access.read(front.rows, rows_of)
        (new, shared), done, paused = each(window.paused, drawn, old, front.shared)
        taken = ready & done
        places = jnp.stack([row_access.masked(at, _aligned(taken, at)) for at in rows_of])
        rows = row_access.write_stacked(front.rows, places, new)
        misdrawn = front.misdrawn
        if misdrawn is not None:
            misdrawn |= (taken & (drawn[0] == drawn[-1])).any(1)

        finished = window.finished | taken
        passed = jnp.where(finished, u32(width), place).min(1)
        paused = jax.tree.map(
            lambda a, b: jnp.where(_aligned(ready, a), a, b), paused, window.paused
        )
        finished, paused = jax.vmap(_shifted)((finished, paused), passed)
        return Front(
            rows,
            jax.tree.map(lambda old, new: _combined(old, new, taken), front.shared, shared),
            self.draws.skip(front.stream, passed),
            misdrawn,
            Window(window.waiting - passed, finished, paused),
        ), claims


def _combined(old: Array, new: Array, taken: Array) -> Array:
    """With several steps at once the shared part must be a count, to which each of them adds."""
    if taken.shape[1] == 1:
        return jnp.where(taken[:, 0], new[:, 0], old)
    return old + jnp.where(taken, new - old[:, None], 0).sum(1, dtype=old.dtype)


def _shifted(places: PyTree, count: Array) -> PyTree:
    """Each place takes what lay `count` further on, and the new ones at the end are zero."""
    width = len(jax.tree.leaves(places)[0])
    source = jnp.arange(width, dtype=u32) + count
    moved = take_tree(places, jnp.minimum(source, u32(width - 1)))
    return jax.tree.map(
        lambda a: jnp.where(_aligned(source < width, a), a, jnp.zeros_like(a)), moved
    )


def _aligned(leading: Array, array: Array) -> Array:
    return leading.reshape(leading.shape + (1,) * (array.ndim - leading.ndim))
