"""Feeding tiles to cores and devices in short calls, so that Ctrl-C and progress bars work.

Every call runs the same compiled program, so the results do not depend on how work is cut.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcd._compat.caches import by_shapes
from jaxcd._compat.internals import current_settings, settings_as
from jaxcd._compat.options import options_for
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.jobs.tile import Job, Results, Task, state_shapes
from jaxcd._trees import PyTree, u32

T = TypeVar("T")
CALL_SECONDS = 0.2  # short enough to answer Ctrl-C at once, and long beside the cost of a call
_FIRST_CALL_WORK = 2**12  # in block gradients
MAX_GROWTH = 32  # of the work from one call to the next, since a short call is timed poorly
# Hosts must cut the work alike, so they cannot go by their own clocks.
_SHARED_CALL_WORK = 2**24
# A call's results stay in cache, and cost little to clear when it has few groups to do.
_TILE_BYTES, _TILE_GROUPS = 2**20, 1024
# On a CPU a program has room for this many stops, or bytes of them, whatever the steps. The default
# recording has at most 200. More stops take several calls a group, unless those would be so many
# that it is quicker to compile a program with four times the room.
_USUAL_ROOM, _ROOM_BYTES, _MOST_CALLS, _ROOM_GROWTH = 256, 2**23, 4096, 4
# A unit of many runs has wide records, and takes so long between them that more calls cost little.
_ROOM_FOR_MANY_RUNS = 32


class Workload(NamedTuple):
    """How much there is to do for each unit, and where."""

    placement: Placement
    threads: int
    legs: np.ndarray
    gradients_per_step: int
    record_bytes: int  # at each stop
    ending_bytes: int


@dataclasses.dataclass
class _Program:
    state_shapes: PyTree
    run_tile: Future[Callable[..., tuple[Results, PyTree]]]
    budget: float = 0.0  # the steps that one group can take in a call, once that is measured


class _Slice(NamedTuple):
    """The part of a group's work that one call does."""

    legs: np.ndarray
    first_stop: int
    last_stop: int
    work: int

    @staticmethod
    def base_for(first_stop: int) -> int:
        """Return the stop that is the program's row 0. In a later call that row is not used."""
        return max(first_stop - 1, 0)


@by_shapes
def _compile(placement: Placement, job: Job, key: jax.Array, task: Task) -> _Program:
    """Trace the program now, and compile it on a thread, so that the caller can go on."""
    shapes = state_shapes(job, key, task)
    with jax.default_device(placement.device):
        # Each call writes its state over the last one's, since new memory is slow to touch.
        run_tile = jax.jit(placement.run_tile, donate_argnums=3)
        lowered = run_tile.lower(job, key, task, _blank(placement, shapes))
        options = options_for(job, long_loops=True, scatters=job.stepper.scatters)
        compiler = ThreadPoolExecutor(1)
        compiled: Future[Any] = compiler.submit(_with_present_settings(lowered.compile), options)
    compiler.shutdown(wait=False)
    return _Program(shapes, compiled)


def _with_present_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Return the function, for another thread to call under JAX's settings in this one."""
    settings = current_settings()

    def call(*args: Any) -> T:
        with settings_as(settings):
            return function(*args)

    return call


def _blank(placement: Placement, shapes: PyTree) -> PyTree:
    return placement.send(placement.blank_state(shapes, np), split=True)


def _room_for(job: Job, stops: int, groups: int, bytes_per_stop: int) -> int:
    usual = _USUAL_ROOM if job.runs_per_unit == 1 else _ROOM_FOR_MANY_RUNS
    room = max(2, min(usual, _ROOM_BYTES // bytes_per_stop))
    while room < stops and groups * (stops // room + 1) > _MOST_CALLS:
        room *= _ROOM_GROWTH
    return room


class Dispatcher:
    """The dispatcher runs a job.

    After `run`, even an interrupted one, `finished` tells which units are in.
    """

    def __init__(
        self,
        job: Job,
        key: jax.Array,
        units: Any,  # their numbers, or None for a lone unit with the key itself
        workload: Workload,
        report: Callable[[float], Any],  # is told the units' worth of work in each call
    ) -> None:
        self._placement, self._legs, self.units = workload.placement, workload.legs, units
        self._job, self._key = self._placement.gather((job, key))
        self._lanes = job.lane_shape
        self._width = self._placement.size * (job.lanes or 1)  # units a group, over all devices
        self._bursts = job.stepper.schedule.bursts
        count = 1 if units is None else len(units)
        self._groups, stops = -(-count // self._width), len(self._legs)
        stop_bytes = (job.lanes or 1) * workload.record_bytes
        self._room = stops if self._bursts else _room_for(job, stops, self._groups, stop_bytes)
        fit = _TILE_BYTES // (self._room * stop_bytes + (job.lanes or 1) * workload.ending_bytes)
        self._capacity = 1 if units is None or self._bursts else max(1, min(_TILE_GROUPS, fit))
        self._threads, self._report = min(workload.threads, self._groups), report
        self._step_work = workload.gradients_per_step * job.runs_per_unit
        self._record_work = max(1, job.stepper.flat.num_blocks // workload.gradients_per_step)
        self._work_done_by = np.cumsum(self._legs.astype(np.int64) + self._record_work)
        self._next_group, self._lock, self._stop = 0, threading.Lock(), threading.Event()
        self.finished = np.zeros(count, bool)
        self._results: Any = None
        self.seconds = 0.0

    @property
    def results(self) -> Results:
        """A row for each finished unit."""
        done = self.finished
        return jax.tree.map(lambda rows: rows if done.all() else rows[done], self._results)

    def start_compiling(self) -> _Program:
        """Only the shapes of the job matter here."""
        idle = self._task(0, 0, _Slice(self._legs, 0, 0, 0), False)
        return _compile(self._placement, self._job, self._key, idle)

    def run(self) -> None:
        program, threads = self.start_compiling(), self._threads
        program.run_tile.result()  # The timing leaves compilation out.
        started = time.perf_counter()
        try:
            if threads == 1:
                return self._work(program)
            with ThreadPoolExecutor(threads) as pool:
                try:
                    work = _with_present_settings(self._work)
                    jobs = {pool.submit(work, program) for _ in range(threads)}
                    while jobs:
                        # On Windows before Python 3.14, Ctrl-C does not end a wait.
                        done, jobs = wait(jobs, CALL_SECONDS, FIRST_EXCEPTION)
                        for job in done:
                            job.result()
                finally:
                    self._stop.set()
        finally:
            self.seconds = time.perf_counter() - started

    def _work(self, program: _Program) -> None:
        whole_unit = int(self._work_done_by[-1])
        state = _blank(self._placement, program.state_shapes)
        while not self._stop.is_set():
            with self._lock:
                first, left = self._next_group, self._groups - self._next_group
                fit = int(self._budget(program) // whole_unit) * (len(self._legs) <= self._room)
                # Shares shrink towards the end, so that the threads finish together.
                share = left if self._threads == 1 else -(-left // (2 * self._threads))
                count = min(max(fit, 1), self._capacity, share)
                self._next_group += count
            if not count:
                return
            units = min(count * self._width, len(self.finished) - first * self._width)
            rows = slice(first * self._width, first * self._width + units)
            for number, part in enumerate(self._slices(program, fit > 0)):
                if self._stop.is_set():
                    return
                task = self._task(first, count, part, number > 0)
                began = time.perf_counter()
                results, state = program.run_tile.result()(self._job, self._key, task, state)
                results = jax.tree.map(np.asarray, results)
                speed = count * part.work / (time.perf_counter() - began)
                program.budget = min(speed * CALL_SECONDS, MAX_GROWTH * self._budget(program))
                self._store(rows, part, self._placement.by_unit(results, count, self._lanes))
                self._report(units * part.work / whole_unit)
            self.finished[rows] = True

    def _budget(self, program: _Program) -> float:
        least = 4 * self._record_work  # each call also copies the state
        if self._bursts:  # and fills its last batch with masked slots
            least += 4 * self._bursts.slots * self._bursts.per_batch * self._bursts.window
        if self._placement.spans_hosts:
            return max(_SHARED_CALL_WORK / self._step_work, least)
        return max(program.budget or _FIRST_CALL_WORK / self._step_work, least)

    def _slices(self, program: _Program, whole: bool) -> Iterator[_Slice]:
        legs, done_by = self._legs.copy(), self._work_done_by
        if whole:
            yield _Slice(legs, 0, len(legs), int(done_by[-1]))
            return
        start, done = 0, 0
        while start < len(legs):
            reach = done + int(self._budget(program))
            stop = max(start, int(np.searchsorted(done_by, reach, side="right")))
            stop = min(stop, _Slice.base_for(start) + self._room)
            if stop == start:  # the budget ends inside this leg: do a part of it
                part, rest = legs.copy(), min(reach - done, int(legs[start]))
                part[start], legs[start] = rest, legs[start] - rest
                yield _Slice(part, start, start + 1, rest)
                start, done = start + int(legs[start] == 0), done + rest
            else:
                yield _Slice(legs, start, stop, int(done_by[stop - 1]) - done)
                start, done = stop, int(done_by[stop - 1])

    def _task(self, first: int, count: int, part: _Slice, resume: bool) -> Task:
        units, placement = None, self._placement
        if self.units is not None:
            mine = self.units[first * self._width : (first + count) * self._width]
            units = placement.send(placement.arrange(mine, self._capacity, self._lanes), True)
        base, legs = _Slice.base_for(part.first_stop), np.zeros(self._room, u32)
        stops = u32(part.first_stop - base), u32(part.last_stop - base)
        legs[: len(part.legs) - base] = part.legs[base : base + self._room]
        return Task(units, *placement.send((u32(count), legs, *stops, np.bool_(resume))))

    def _store(self, rows: slice, part: _Slice, results: Results) -> None:
        def empty(row: Any, *stops: int) -> np.ndarray:
            return np.empty((len(self.finished), *stops, *row.shape[1 + len(stops) :]), row.dtype)

        with self._lock:
            if self._results is None:
                records = jax.tree.map(lambda row: empty(row, len(self._legs)), results.records)
                self._results = Results(records, jax.tree.map(empty, results.endings))
        count, base = rows.stop - rows.start, _Slice.base_for(part.first_stop)
        stops = slice(part.first_stop, part.last_stop)
        own = slice(part.first_stop - base, part.last_stop - base)

        def copy(whole: PyTree, target: Any, new: PyTree, source: Any) -> None:
            jax.tree.map(lambda a, b: a.__setitem__(target, b[source]), whole, new)

        copy(self._results.records, np.s_[rows, stops], results.records, np.s_[:count, own])
        copy(self._results.endings, rows, results.endings, np.s_[:count])
