"""The loop for pairs that come in matchings: all the steps of one are a single update of arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import row_updates as row_access
from jaxcd._compat import control
from jaxcd._execution.block_rule import BlockRule
from jaxcd._execution.bursts import Remaining
from jaxcd._execution.steppers.block import BlockStepper, Runs
from jaxcd._model.family import FEW_FAMILIES
from jaxcd._model.flat import FlatProblem
from jaxcd._sampling.distributions import ByMatchings, Distribution
from jaxcd._sampling.draws import Stream
from jaxcd._trees import PyTree, struct, u32


def takes_whole_matchings(flat: FlatProblem, distribution: Distribution, rule: BlockRule) -> bool:
    """Return whether a matching's steps can be taken at once, and not one by one or in waves.

    Steps that search would all wait for the slowest, and each step would evaluate every cost.
    """
    simple = rule.commutes and not rule.searches(flat) and len(flat.families) <= FEW_FAMILIES
    return simple and not rule.asks_for and isinstance(distribution, ByMatchings)


@struct
class MatchingStepper(BlockStepper):
    draws: Any

    @property
    def scatters(self) -> bool:
        return True

    def none_remaining(self, state: Runs) -> Remaining:
        return Remaining.none(())

    def burst(self, state: Runs, remaining: Remaining) -> tuple[Runs, Remaining]:
        assert self.schedule.bursts is not None
        steps = remaining.next_steps(self._until_refresh(state))
        (state, left), _ = control.scan(
            lambda carry, _: (self._rest_of_matching(carry), None),
            (state, steps),
            length=self.schedule.bursts.length,
        )
        remaining = remaining.toward(remaining.unassigned - steps + left)
        return self._refreshed_if_due(state, jnp.asarray(True)), remaining

    def _in_turns(self, state: Runs, count: Array, in_use: Array | None) -> Runs:
        return self._in_chunks(state, count)

    def _in_chunks(self, state: Runs, count: Array, first_row: Array | None = None) -> Runs:
        return control.while_loop(
            lambda carry: carry[1] > 0, self._rest_of_matching, (state, count)
        )[0]

    def _rest_of_matching(self, carry: tuple[Runs, Array]) -> tuple[Runs, Array]:
        """Take the rest of the present matching, or the steps that are left if they are fewer.

        All lanes are at the same place in theirs.
        """
        (runs, left), slots = carry, jnp.arange(self.draws.size, dtype=u32)
        done = runs.stream.taken.ravel()[0]
        now = jnp.minimum(left, u32(self.draws.size) - done)

        def one_run(rows: PyTree, shared: PyTree, stream: Stream) -> PyTree:
            drawn = self.draws.pairs(stream.state, slots)
            update = functools.partial(self._update, shared=shared, branch=False)
            new, _ = jax.vmap(update)(drawn, row_access.read(rows, drawn))
            return row_access.write_stacked(
                rows, row_access.masked(jnp.stack(drawn), slots - done < now), new
            )

        rows = self.schedule.over_lanes(one_run)(self._by_lane(runs.rows), runs.shared, runs.stream)
        stream, phase = self.draws.skip(runs.stream, now), runs.phase + now
        return runs._replace(rows=self._end_to_end(rows), stream=stream, phase=phase), left - now
