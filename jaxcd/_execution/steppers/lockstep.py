"""Steps as a `scan` with a gather and a scatter in each trip, for accelerators and reverse mode."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import row_updates as row_access
from jaxcd._arrays.loops import unrolled_on_accelerators
from jaxcd._sampling.draws import Drawn
from jaxcd._trees import PyTree, even_share, select, u32


def take_steps(
    update: Callable[[Drawn, Any, PyTree], Any],
    state: tuple[PyTree, PyTree],
    drawn: Drawn,
    places: Drawn,
    count: Array,
    unroll: int,
) -> tuple[PyTree, PyTree]:
    """Take the first `count` of the drawn steps, on the rows and the shared part.

    `drawn` has axes of steps and of lanes, and `places` are the same blocks among all lanes' rows.
    """
    length = len(drawn[0])
    wanted = jnp.arange(length, dtype=u32) < count
    # The writes of spare steps are masked here, all at once, so that they cost a step nothing.
    targets = row_access.masked(jnp.stack(places, 1), wanted.reshape(-1, *[1] * places[0].ndim))

    def step(state: tuple[PyTree, PyTree], now: tuple[Drawn, Drawn, Array, Array]) -> Any:
        (rows, shared), (blocks, sources, targets, wanted) = state, now
        new, changed = update(blocks, row_access.read(rows, sources), shared)
        return row_access.write_stacked(rows, targets, new), select(wanted, changed, shared)

    steps = (drawn, places, lax.optimization_barrier(targets), wanted)
    return unrolled_on_accelerators(step, state, steps, even_share(length, unroll))
