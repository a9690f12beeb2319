"""Running a job in short calls on all cores or devices, so that Ctrl-C and progress bars work.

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
from jaxcd._execution.jobs.job import Job, Results, Task, state_shapes
from jaxcd._trees import PyTree, u32

T = TypeVar("T")
CALL_SECONDS = 0.2  # short enough to answer Ctrl-C at once, and long beside the cost of a call
_FIRST_CALL_WORK = 2**12  # in block gradients
MAX_GROWTH = 32  # of the work from one call to the next, since a short call is timed poorly
# Hosts must cut the work alike, so they cannot go by their own clocks.
_SHARED_CALL_WORK = 2**24
# A call returns at most this many bytes and groups, so that its results stay in the cache.
_CALL_BYTES, _CALL_GROUPS = 2**20, 1024
# The number of stops that a call can record is part of the program. So that other `steps` compile
# nothing, a CPU's program has a standard capacity, which the default 200 stops fit.
_USUAL_CAPACITY, _CAPACITY_BYTES = 256, 2**23
# An island has wide records, and takes so long between them that more calls cost little.
_CAPACITY_FOR_ISLANDS = 32
# More stops take several calls. Beyond this many calls it is quicker to compile a larger program.
_MOST_CALLS, _CAPACITY_GROWTH = 4096, 4


class Workload(NamedTuple):
    """How much there is to do for each unit, and where."""

    placement: Placement
    threads: int
    intervals: np.ndarray
    gradients_per_step: int
    record_bytes: int  # at each stop
    ending_bytes: int


@dataclasses.dataclass
class _Program:
    state_shapes: PyTree
    run_groups: Future[Callable[..., tuple[Results, PyTree]]]
    budget: float = 0.0  # the steps that fill `CALL_SECONDS` for one group, or 0 until measured


class _Slice(NamedTuple):
    """The part of a group's work that one call does."""

    intervals: np.ndarray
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
        run_groups = jax.jit(placement.run_groups, donate_argnums=3)
        lowered = run_groups.lower(job, key, task, _blank(placement, shapes))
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


def _capacity_for(job: Job, stops: int, groups: int, bytes_per_stop: int) -> int:
    usual = _USUAL_CAPACITY if job.runs_per_unit == 1 else _CAPACITY_FOR_ISLANDS
    capacity = max(2, min(usual, _CAPACITY_BYTES // bytes_per_stop))
    while capacity < stops and groups * (stops // capacity + 1) > _MOST_CALLS:
        capacity *= _CAPACITY_GROWTH
    return capacity


class Dispatcher:
    """Runs a job from the host.

    After `run`, even an interrupted one, `finished` tells which units have their results.
    """

    def __init__(
        self,
        job: Job,
        key: jax.Array,
        units: Any,  # their numbers, or None for a lone unit with the key itself
        workload: Workload,
        report: Callable[[float], Any],  # is told each call's work, in units
    ) -> None:
        self._placement, self._intervals, self.units = workload.placement, workload.intervals, units
        self._job, self._key = self._placement.gather((job, key))
        self._lanes = job.lane_shape
        self._width = self._placement.size * (job.lanes or 1)  # units a group, over all devices
        self._bursts = job.stepper.schedule.bursts
        count = 1 if units is None else len(units)
        self._groups, stops = -(-count // self._width), len(self._intervals)
        stop_bytes = (job.lanes or 1) * workload.record_bytes
        self._capacity = (
            stops if self._bursts else _capacity_for(job, stops, self._groups, stop_bytes)
        )
        group_bytes = self._capacity * stop_bytes + (job.lanes or 1) * workload.ending_bytes
        fit = max(1, min(_CALL_GROUPS, _CALL_BYTES // group_bytes))
        self._groups_per_call = 1 if units is None or self._bursts else fit
        self._threads, self._report = min(workload.threads, self._groups), report
        self._step_work = workload.gradients_per_step * job.runs_per_unit
        self._record_work = max(1, job.stepper.flat.num_blocks // workload.gradients_per_step)
        self._work_done_by = np.cumsum(self._intervals.astype(np.int64) + self._record_work)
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
        """Begin to compile the program, for which only the shapes of the job matter."""
        idle = self._task(0, 0, _Slice(self._intervals, 0, 0, 0), False)
        return _compile(self._placement, self._job, self._key, idle)

    def run(self) -> None:
        program, threads = self.start_compiling(), self._threads
        program.run_groups.result()  # The timing leaves compilation out.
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
                holds_all_stops = len(self._intervals) <= self._capacity
                fit = int(self._budget(program) // whole_unit) if holds_all_stops else 0
                # Shares shrink towards the end, so that the threads finish together.
                share = left if self._threads == 1 else -(-left // (2 * self._threads))
                count = min(max(fit, 1), self._groups_per_call, share)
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
                results, state = program.run_groups.result()(self._job, self._key, task, state)
                results = jax.tree.map(np.asarray, results)
                speed = count * part.work / (time.perf_counter() - began)
                program.budget = min(speed * CALL_SECONDS, MAX_GROWTH * self._budget(program))
                self._store(rows, part, self._placement.by_unit(results, count, self._lanes))
                self._report(units * part.work / whole_unit)
            self.finished[rows] = True

    def _budget(self, program: _Program) -> float:
        least = 4 * self._record_work  # Each call copies the state, which must not dominate.
        if self._bursts:  # Nor must the masked trips before its last wait.
            least += 4 * self._bursts.length * self._bursts.per_wait * self._bursts.window
        if self._placement.spans_hosts:
            return max(_SHARED_CALL_WORK / self._step_work, least)
        return max(program.budget or _FIRST_CALL_WORK / self._step_work, least)

    def _slices(self, program: _Program, whole: bool) -> Iterator[_Slice]:
        intervals, done_by = self._intervals.copy(), self._work_done_by
        if whole:
            yield _Slice(intervals, 0, len(intervals), int(done_by[-1]))
            return
        start, done = 0, 0
        while start < len(intervals):
            reach = done + int(self._budget(program))
            stop = max(start, int(np.searchsorted(done_by, reach, side="right")))
            stop = min(stop, _Slice.base_for(start) + self._capacity)
            if stop == start:  # The budget ends inside this interval, so a part is taken.
                part, rest = intervals.copy(), min(reach - done, int(intervals[start]))
                part[start], intervals[start] = rest, intervals[start] - rest
                yield _Slice(part, start, start + 1, rest)
                start, done = start + int(intervals[start] == 0), done + rest
            else:
                yield _Slice(intervals, start, stop, int(done_by[stop - 1]) - done)
                start, done = stop, int(done_by[stop - 1])

    def _task(self, first: int, count: int, part: _Slice, resume: bool) -> Task:
        units, placement = None, self._placement
        if self.units is not None:
            mine = self.units[first * self._width : (first + count) * self._width]
            units = placement.send(
                placement.arrange(mine, self._groups_per_call, self._lanes), True
            )
        base, intervals = _Slice.base_for(part.first_stop), np.zeros(self._capacity, u32)
        stops = u32(part.first_stop - base), u32(part.last_stop - base)
        intervals[: len(part.intervals) - base] = part.intervals[base : base + self._capacity]
        return Task(units, *placement.send((u32(count), intervals, *stops, np.bool_(resume))))

    def _store(self, rows: slice, part: _Slice, results: Results) -> None:
        def empty(row: np.ndarray, *stops: int) -> np.ndarray:
            return np.empty((len(self.finished), *stops, *row.shape[1 + len(stops) :]), row.dtype)

        with self._lock:
            if self._results is None:
                records = jax.tree.map(
                    lambda row: empty(row, len(self._intervals)), results.records
                )
                self._results = Results(records, jax.tree.map(empty, results.endings))
        count, base = rows.stop - rows.start, _Slice.base_for(part.first_stop)
        stops = slice(part.first_stop, part.last_stop)
        own = slice(part.first_stop - base, part.last_stop - base)

        def copy(whole: PyTree, target: Any, new: PyTree, source: Any) -> None:
            jax.tree.map(lambda a, b: a.__setitem__(target, b[source]), whole, new)

        copy(self._results.records, np.s_[rows, stops], results.records, np.s_[:count, own])
        copy(self._results.endings, rows, results.endings, np.s_[:count])
