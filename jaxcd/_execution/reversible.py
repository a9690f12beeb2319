"""A study as loops of fixed length, through which `grad` and `jacfwd` can pass.

A run is cut into B pieces of at most c steps. Reverse mode keeps the state at the start of every
√B-th piece, and recomputes the rest as it needs it. So it holds about 2√B states, and what one
piece remembers of its steps: O(n) a step for a block method, and O(N n) for any other.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.indexing import put_tree
from jaxcd._compat import control
from jaxcd._compat.programs import shapes_of
from jaxcd._execution.job import Job, Results
from jaxcd._results.recording import cut_intervals
from jaxcd._trees import PyTree, as_row, even_share, u32

# A piece of a block method copies its O(N) state, so it is about N steps long, within this range.
_BLOCK_PIECE = (256, 4096)
_LANE_BYTES = 2**28  # for the runs that advance together, which spreads the cost of each operation
_MOST_LANES = 1024


class _Piece(NamedTuple):
    phase: Any
    count: Any
    is_stop: Any


def run_reversibly(
    job: Job, key: Array, run_ids: np.ndarray | None, intervals: np.ndarray
) -> Results:
    """Return the results of `run_units`, with a row a run."""
    flat = job.stepper.flat
    local = job.stepper.steps_are_local
    if local:
        most = int(np.clip(flat.num_blocks, *_BLOCK_PIECE))
    else:
        most = math.isqrt(int(intervals.sum())) + 1
    length = even_share(max(int(intervals.max()), 1), most)
    pieces, arrivals = cut_intervals(intervals, length, job.stepper.period)
    width = math.isqrt(len(pieces) - 1) + 1
    pieces = np.pad(pieces, (0, -len(pieces) % width))
    recorded = np.isin(np.arange(len(pieces)), arrivals)
    phases = (np.cumsum(pieces, dtype=np.int64) - pieces) % (job.stepper.period or 1)
    plan = _Piece(*(part.reshape(-1, width) for part in (phases.astype(u32), pieces, recorded)))
    job, key = control.varying((job, key))

    def one_piece(state: PyTree, piece: _Piece) -> tuple[PyTree, PyTree]:
        state = job.stepper.advance_reversibly(state, piece.phase, piece.count, length)
        blank = jax.tree.map(jnp.zeros_like, shapes_of(job.record, state))
        return state, control.cond(piece.is_stop, job.record, lambda _: blank, state)

    def some_pieces(state: PyTree, pieces: _Piece) -> tuple[PyTree, PyTree]:
        return control.scan(jax.checkpoint(one_piece), state, pieces)

    def one_run(launch: PyTree) -> Results:
        start, first_record, scales = job.begin(launch)
        state, records = control.scan(jax.checkpoint(some_pieces), start, plan)
        records = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[arrivals], records)
        records = put_tree(records, 0, first_record)
        return Results(records, job.end(scales, state))

    if run_ids is None:
        return _as_one_lane(one_run, job.launch(key, None))
    kept_states = 2 * width + (1 if local else length)
    fit = _LANE_BYTES // (kept_states * math.prod(flat.shape) * flat.dtype.itemsize)
    lanes = even_share(len(run_ids), int(np.clip(fit, 1, _MOST_LANES)))
    groups = np.pad(run_ids, (0, -len(run_ids) % lanes), mode="edge").reshape(-1, lanes)
    results = lax.map(jax.checkpoint(jax.vmap(lambda run: one_run(job.launch(key, run)))), groups)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(run_ids)], results)


def _as_one_lane(one_run: Callable[[PyTree], Results], launch: PyTree) -> Results:
    """Make a lone run as a batch of one.

    That turns a user's `cond` into a selection before it is differentiated. If only the user's
    `vmap` did so, afterwards, JAX could not transpose the result.
    """
    try:
        return jax.vmap(one_run)(as_row(launch))
    except NotImplementedError:
        # A metric or an update has no rule for `vmap`, so nobody can batch this loop later either.
        return as_row(one_run(launch))
