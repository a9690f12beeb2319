"""The loop for block methods: draws are made a chunk ahead, and rows are updated in place."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays import row_updates as row_access
from jaxcd._arrays.indexing import put_tree, take_span, take_tree
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._compat.native import native
from jaxcd._compat.programs import shapes_of
from jaxcd._compat.resumable import Resumable
from jaxcd._execution.block_rule import BlockRule, Updated
from jaxcd._execution.bursts import UNROLL, Remaining
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.lockstep import take_steps
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._execution.steppers.waves import Front, Waves, Window
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._sampling.draws import Drawn, Draws, Stream
from jaxcd._sampling.ticks import tick_of
from jaxcd._status import Status
from jaxcd._trees import PyTree, select, static, struct, u32, zeros_like_rows

_SUBSET_TRIPS = 4  # in an attempt at a step on a subset, whose knapsack takes two or three


class Runs(NamedTuple):
    rows: PyTree  # the lanes' rows, end to end
    shared: PyTree
    stream: Stream
    misdrawn: Array | None  # whether a user's sampler has given something that is not a pair
    phase: Array  # steps since the last refresh, which are the same for all lanes


class _Carry(NamedTuple):
    runs: Runs
    left: Array


@struct
class BlockStepper(Stepper):
    rule: BlockRule
    table: BlockTable
    draws: Draws
    schedule: Schedule = static()

    steps_are_local = True

    @property
    def flat(self) -> FlatProblem:
        return self.table.flat

    @property
    def period(self) -> int | None:
        return self.rule.period(self.flat)

    def seed(self, key: Array | None) -> Stream:
        return self.draws.stream(key)

    def prepare(self, x0: Array) -> tuple[PyTree, PyTree]:
        return self.rule.begin(self.flat, x0)

    def start(self, prepared: tuple[PyTree, PyTree], seeds: Stream) -> Runs:
        misdrawn = jnp.zeros(self.schedule.lane_shape, bool) if self.draws.may_fail else None
        rows, shared = prepared
        return Runs(self._end_to_end(rows), shared, seeds, misdrawn, jnp.asarray(0, u32))

    def position(self, state: Runs) -> Array:
        return self.schedule.over_lanes(self.rule.iterate)(self._by_lane(state.rows), state.shared)

    def repeats(self, state: Runs) -> Array | None:
        return self.rule.repeats(state.shared)

    def status(self, state: Runs) -> Array:
        fine = jnp.full(self.schedule.lane_shape, Status.SUCCESS, jnp.int32)
        if state.misdrawn is None:
            return fine
        return jnp.where(state.misdrawn, jnp.int32(Status.INVALID_INPUT), fine)

    def by_run(self, state: Runs) -> Runs:
        phase = jnp.broadcast_to(state.phase, self.schedule.lane_shape)
        return state._replace(rows=self._by_lane(state.rows), phase=phase)

    def from_runs(self, runs: Runs) -> Runs:
        return runs._replace(rows=self._end_to_end(runs.rows), phase=runs.phase.ravel()[0])

    def inherit(self, own: Runs, parent: Runs) -> Runs:
        return parent._replace(stream=own.stream)

    def can_fork(self, state: Runs) -> bool:
        return True

    def lyapunov_term(self, state: Runs, optimum: Array) -> ArrayLike:
        return self.rule.lyapunov_term(self.flat, state.rows, state.shared, optimum)

    def advance(self, state: Runs, count: Array, in_use: Array | None = None) -> Runs:
        period, has_turns = self.period, self.schedule.turns > 1
        stepped = native(
            functools.partial(self._in_turns, in_use=in_use) if has_turns else self._in_chunks
        )
        if period is None:
            return stepped(state, count)

        def refreshed(runs: Runs) -> Runs:
            return self._refreshed_in_turns(runs, in_use) if has_turns else self._refreshed(runs)

        def until_refresh(carry: _Carry) -> _Carry:
            now = jnp.minimum(carry.left, u32(period) - carry.runs.phase)
            runs = stepped(carry.runs, now)
            # A `while` of at most one trip, because a `cond` would copy the rows.
            runs = control.while_loop(lambda runs: runs.phase == period, refreshed, runs)
            return _Carry(runs, carry.left - now)

        return control.while_loop(
            lambda carry: carry.left > 0, until_refresh, _Carry(state, count)
        ).runs

    def none_remaining(self, state: Runs) -> Remaining:
        assert self.schedule.bursts is not None
        lanes, width = self.schedule.lane_shape, self.schedule.bursts.window
        places = zeros_like_rows(width, (jnp.asarray(False), self._resumable(state).fresh()))
        return Remaining.none(Window(jnp.zeros(lanes, u32), *zeros_like_rows(lanes[0], places)))

    def burst(self, state: Runs, remaining: Remaining) -> tuple[Runs, Remaining]:
        assert self.schedule.bursts is not None
        trips, _, width = dataclasses.astuple(self.schedule.bursts)
        steps = remaining.next_steps(self._until_refresh(state))
        step, window = self._resumable(state), remaining.inner
        if width == 1 and not window.paused:
            steps = jnp.minimum(steps, u32(trips))
            state, busy = self._in_lockstep(state, steps, step), remaining.busy
        else:
            front = Front(*state[:-1], window._replace(waiting=window.waiting + steps))
            waves = Waves(self.draws, step.attempt, self.flat.num_blocks)
            rounds = self.schedule.chunk
            (*runs, window), _ = control.scan(
                lambda front, _: (waves.rounds(front, rounds), None), front, length=trips // rounds
            )
            state, busy = Runs._make([*runs, state.phase + steps]), window.waiting.max() > 0
        remaining = Remaining(remaining.unassigned - steps, busy, window)
        return self._refreshed_if_due(state, ~busy), remaining

    def _until_refresh(self, state: Runs) -> ArrayLike:
        return u32(2**32 - 1) if self.period is None else u32(self.period) - state.phase

    def _refreshed_if_due(self, state: Runs, arrived: Array) -> Runs:
        if self.period is None:
            return state
        refreshed = Resumable.of(self._refreshed, state, trips=1).attempt([], state).result
        return select(arrived & (state.phase == self.period), refreshed, state)

    def advance_reversibly(self, state: Runs, count: Array, length: int) -> Runs:
        ahead = jnp.arange(1, length + 1, dtype=u32)
        drawn = self.draws.draw(state.stream, ahead)
        update = functools.partial(self._update, branch=False)
        rows, shared = take_steps(update, (state.rows, state.shared), drawn, drawn, count, unroll=1)
        state = self._after(state._replace(rows=rows, shared=shared), drawn, ahead, count)
        if self.period is None:
            return state
        return control.cond(state.phase == self.period, self._refreshed, lambda state: state, state)

    def _resumable(self, state: Runs) -> Resumable:
        """Return one step of one run, in a form that never waits for the host."""

        def arguments(state: Runs) -> Any:
            one = take_tree(self.by_run(state), 0)
            drawn = self.draws.draw(one.stream, jnp.asarray(0, u32))
            return drawn, row_access.read(one.rows, drawn), one.shared

        shapes = jax.tree.map(jnp.zeros_like, shapes_of(arguments, state))
        trips = _SUBSET_TRIPS if shapes[0][0].ndim else 1
        return Resumable.of(functools.partial(self._update, branch=False), *shapes, trips=trips)

    def _in_lockstep(self, state: Runs, count: Array, step: Resumable) -> Runs:
        assert self.schedule.bursts is not None
        length = self.schedule.chunk
        ahead = jnp.arange(1, length + 1, dtype=u32)[:, None]
        update = jax.vmap(lambda *args: step.attempt([], *args).result)

        def chunk(carry: _Carry, _: None) -> tuple[_Carry, None]:
            runs, now = carry.runs, jnp.minimum(carry.left, u32(length))
            drawn = self.draws.draw(runs.stream, ahead)
            places = jax.vmap(lambda drawn: self._places(drawn, None))(drawn)
            rows, shared = take_steps(update, (runs.rows, runs.shared), drawn, places, now, UNROLL)
            runs = self._after(runs._replace(rows=rows, shared=shared), drawn, ahead, now)
            return _Carry(runs, carry.left - now), None

        chunks = self.schedule.bursts.length // length
        return control.scan(chunk, _Carry(state, count), length=chunks)[0].runs

    def _in_turns(self, state: Runs, count: Array, in_use: Array | None) -> Runs:
        group, blocks = self.on(self.schedule.one_turn), u32(self.flat.num_blocks)
        lanes = group.schedule.lanes

        def one_turn(turn: Array, runs: Runs) -> Runs:
            # The rows stay where they are: to copy them would take as long as a stage's steps.
            first, small = turn * u32(lanes or 1), (runs.shared, runs.stream, runs.misdrawn)
            own = Runs(runs.rows, *take_span(small, first, lanes), runs.phase)
            rows, *own_small, _ = group._in_chunks(own, count, first * blocks)
            return Runs(rows, *put_tree(small, first, tuple(own_small)), runs.phase)

        runs = count_up(0, self.schedule.turns_for(in_use), one_turn, state)
        return runs._replace(phase=runs.phase + count)

    def _in_chunks(self, state: Runs, count: Array, first_row: Array | None = None) -> Runs:
        schedule = self.schedule
        ahead = jnp.arange(schedule.chunk + 1, dtype=u32)
        ahead = ahead if schedule.lanes is None else ahead[:, None]
        scalar = schedule.lanes is None

        def chunk(carry: _Carry) -> _Carry:
            runs, now = carry.runs, jnp.minimum(carry.left, u32(schedule.chunk))
            drawn = self.draws.draw(runs.stream, ahead)
            if schedule.prefetch:
                now += row_access.prefetch(self.table.packed, drawn)
                now += row_access.prefetch(runs.rows, self._places(drawn, first_row))

            def update(step: Array, rows: tuple[PyTree, ...], shared: PyTree) -> Updated:
                one_run = schedule.over_lanes(functools.partial(self._update, branch=scalar))
                return one_run(take_tree(drawn, step), rows, shared)

            rows, shared = row_access.update_in_place(
                update,
                lambda step: self._places(take_tree(drawn, step), first_row),
                (runs.rows, runs.shared),
                count=now,
                most=schedule.chunk,
                scalar=scalar,
            )
            runs = self._after(runs._replace(rows=rows, shared=shared), drawn, ahead, now)
            return _Carry(runs, carry.left - now)

        return control.while_loop(lambda carry: carry.left > 0, chunk, _Carry(state, count)).runs

    def _update(
        self, drawn: Drawn, rows: tuple[PyTree, ...], shared: PyTree, branch: bool
    ) -> Updated:
        blocks = tuple(Block(self.table, index, branch) for index in drawn)
        return self.rule.at(tick_of(drawn)).update(blocks, rows, shared)

    def _after(self, runs: Runs, drawn: Drawn, ahead: Array, count: Array) -> Runs:
        """Move the counters past `count` of the drawn steps."""
        if runs.misdrawn is not None:
            failed = (drawn[0] == drawn[1]) & (ahead > 0) & (ahead <= count)
            runs = runs._replace(misdrawn=runs.misdrawn | failed.any(0))
        return runs._replace(stream=self.draws.skip(runs.stream, count), phase=runs.phase + count)

    def _refreshed(self, runs: Runs) -> Runs:
        refresh = self.schedule.over_lanes(lambda *parts: self.rule.refresh(self.flat, *parts))
        rows, shared = refresh(self._by_lane(runs.rows), runs.shared)
        phase = jnp.zeros_like(runs.phase)
        return runs._replace(rows=self._end_to_end(rows), shared=shared, phase=phase)

    def _refreshed_in_turns(self, runs: Runs, in_use: Array | None) -> Runs:
        """Refresh a group of lanes at a time, so that the temporaries stay in the cache."""
        group = self.on(self.schedule.one_turn)
        lanes = group.schedule.lanes

        def one_turn(turn: Array, runs: Runs) -> Runs:
            first = turn * u32(lanes or 1)
            own = group._refreshed(group.from_runs(take_span(runs, first, lanes)))
            return put_tree(runs, first, group.by_run(own))

        turns = self.schedule.turns_for(in_use)
        return self.from_runs(count_up(0, turns, one_turn, self.by_run(runs)))

    def _places(self, drawn: Drawn, first_row: Array | None) -> Drawn:
        drawn = drawn if first_row is None else tuple(index + first_row for index in drawn)
        if self.schedule.lanes is None:
            return drawn
        first = jnp.arange(self.schedule.lanes, dtype=u32) * u32(self.flat.num_blocks)
        return tuple(index + first.reshape(-1, *[1] * (index.ndim - 1)) for index in drawn)

    def _by_lane(self, rows: PyTree) -> PyTree:
        if self.schedule.lanes is None:
            return rows
        return jax.tree.map(lambda a: a.reshape(self.schedule.lanes, -1, *a.shape[1:]), rows)

    def _end_to_end(self, rows: PyTree) -> PyTree:
        if self.schedule.lanes is None:
            return rows
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), rows)
