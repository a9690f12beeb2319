"""Running a job in short calls on all cores or devices, so that Ctrl-C and progress bars work.

Every call runs the same compiled program, so the results do not depend on how work is cut. Inside
a trace the same program runs in one piece.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcd._compat.caches import by_shapes, jitted
from jaxcd._compat.inspection.stamps import reads_tracer
from jaxcd._compat.internals import current_settings, settings_as
from jaxcd._compat.programs import shapes_of
from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.job import Job, Results, Task, first_state
from jaxcd._trees import PyTree, is_traced, u32

CALL_SECONDS = 0.2  # short enough to answer Ctrl-C at once, and long beside the cost of a call
_FIRST_CALL_WORK = 2**12  # in block gradients
MAX_GROWTH = 32  # of the work from one call to the next, since a short call is timed poorly
# Hosts must cut the work alike, so they cannot go by their own clocks.
_SHARED_CALL_WORK = 2**24
# A call on a CPU returns at most this many bytes and units, so that its results stay in the cache.
_CALL_BYTES = 2**20
_CALL_UNITS = 1024
# The number of stops that a call can record is part of the program. So that other `steps` compile
# nothing, a program has a standard capacity, which the default 200 stops fit.
_USUAL_CAPACITY = 256
_CAPACITY_BYTES = 2**23
# An island has wide records, and takes so long between them that more calls cost little.
_CAPACITY_FOR_ISLANDS = 32
# More stops take several calls. Beyond this many calls it is quicker to compile a larger program.
_MOST_CALLS = 4096
_CAPACITY_GROWTH = 4


class Workload(NamedTuple):
    """How much there is to do for each unit, and where."""

    placement: Placement
    threads: int
    width: int  # The units that advance together on a device are a *group*.
    intervals: np.ndarray
    gradients_per_step: int
    record_bytes: int  # at each stop
    ending_bytes: int


@dataclasses.dataclass
class _Program:
    state_shapes: PyTree
    run_units: Callable[..., tuple[Results, PyTree]]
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


def must_trace(inputs: PyTree) -> bool:
    """Return whether an input is traced, or the method among them closes over a value that is."""
    return is_traced(inputs) or reads_tracer(inputs)


def run_in_one_piece(job: Job, key: jax.Array, units: Any, workload: Workload) -> Results:
    """Run a job as part of the caller's program, which needs no states between calls."""
    return _whole(job, key, units, workload.intervals, workload.placement)


@jitted
def _whole(job: Job, key: jax.Array, units: Any, intervals: Any, placement: Placement) -> Results:
    count = 1 if units is None else len(units)
    share = -(-count // placement.size)
    arranged = None if units is None else placement.arrange(units, share, 1)
    task = Task(arranged, u32(share), intervals, u32(0), u32(len(intervals)), u32(0))
    results, _ = placement.run_units(job, key, task, None)
    return jax.tree.map(lambda rows: rows[:count], placement.by_unit(results, 1))


@by_shapes
def _compile(placement: Placement, job: Job, key: jax.Array, task: Task, *, width: int) -> _Program:
    shapes = shapes_of(first_state, job, key, task)
    with jax.default_device(placement.device):
        lowered = jax.jit(placement.run_units).lower(
            job, key, task, placement.blank_states(shapes, width)
        )
        return _Program(shapes, lowered.compile())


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
        self.units = units
        self.finished = np.zeros(1 if units is None else len(units), bool)
        self.seconds = 0.0
        self._placement = workload.placement
        self._intervals = workload.intervals
        self._job, self._key = self._placement.gather((job, key))
        self._report = report

        width = self._width = workload.width
        self._group = self._placement.size * width  # units, over all devices
        self._groups = -(-len(self.finished) // self._group)
        self._threads = min(workload.threads, self._groups)
        stop_bytes = width * workload.record_bytes
        self._capacity = _capacity_for(job, len(self._intervals), self._groups, stop_bytes)
        group_bytes = self._capacity * stop_bytes + width * workload.ending_bytes
        fit = max(1, min(_CALL_UNITS // width, _CALL_BYTES // group_bytes))
        self._groups_per_call = fit if self._placement.on_cpu and units is not None else 1

        self._step_work = workload.gradients_per_step * job.runs_per_unit
        self._record_work = max(1, job.stepper.flat.num_blocks // workload.gradients_per_step)
        self._work_done_by = np.cumsum(self._intervals.astype(np.int64) + self._record_work)
        self._next_group = 0
        self._lock = threading.Lock()
        self._stop = threading.Event()
        self._results: Any = None

    @property
    def results(self) -> Results:
        """A row for each finished unit."""
        done = self.finished
        return jax.tree.map(lambda rows: rows if done.all() else rows[done], self._results)

    def run(self) -> None:
        idle = self._task(0, 0, _Slice(self._intervals, 0, 0, 0), 0)
        program = _compile(self._placement, self._job, self._key, idle, width=self._width)
        started = time.perf_counter()
        try:
            if self._threads == 1:
                self._work(program)
            else:
                self._work_in_threads(program)
        finally:
            self.seconds = time.perf_counter() - started

    def _work_in_threads(self, program: _Program) -> None:
        settings = current_settings()

        def work() -> None:
            with settings_as(settings):
                self._work(program)

        with ThreadPoolExecutor(self._threads) as pool:
            try:
                workers = {pool.submit(work) for _ in range(self._threads)}
                while workers:
                    # On Windows before Python 3.14, Ctrl-C does not end a wait.
                    done, workers = wait(workers, CALL_SECONDS, FIRST_EXCEPTION)
                    for worker in done:
                        worker.result()
            finally:
                self._stop.set()

    def _work(self, program: _Program) -> None:
        whole_unit = int(self._work_done_by[-1])
        states = self._placement.blank_states(program.state_shapes, self._width)
        while not self._stop.is_set():
            with self._lock:
                first = self._next_group
                left = self._groups - first
                holds_all_stops = len(self._intervals) <= self._capacity
                fit = int(self._budget(program) // whole_unit) if holds_all_stops else 0
                # Shares shrink towards the end, so that the threads finish together.
                share = left if self._threads == 1 else -(-left // (2 * self._threads))
                count = min(max(fit, 1), self._groups_per_call, share)
                self._next_group += count
            if not count:
                return
            units = min(count * self._group, len(self.finished) - first * self._group)
            rows = slice(first * self._group, first * self._group + units)
            steps = 0
            for part in self._slices(program, fit > 0):
                if self._stop.is_set():
                    return
                task = self._task(first, count, part, steps)
                began = time.perf_counter()
                results, states = program.run_units(self._job, self._key, task, states)
                results = jax.tree.map(np.asarray, results)
                speed = count * part.work / (time.perf_counter() - began)
                program.budget = min(speed * CALL_SECONDS, MAX_GROWTH * self._budget(program))
                self._store(rows, part, self._placement.by_unit(results, self._width))
                self._report(units * part.work / whole_unit)
                steps += int(part.intervals[part.first_stop : part.last_stop].sum(dtype=np.int64))
            self.finished[rows] = True

    def _budget(self, program: _Program) -> float:
        least = 4 * self._record_work  # Each call copies the state, which must not dominate.
        if self._placement.spans_hosts:
            return max(_SHARED_CALL_WORK / self._step_work, least)
        return max(program.budget or _FIRST_CALL_WORK / self._step_work, least)

    def _slices(self, program: _Program, whole: bool) -> Iterator[_Slice]:
        intervals = self._intervals.copy()
        done_by = self._work_done_by
        if whole:
            yield _Slice(intervals, 0, len(intervals), int(done_by[-1]))
            return
        start = 0
        done = 0
        while start < len(intervals):
            reach = done + int(self._budget(program))
            stop = max(start, int(np.searchsorted(done_by, reach, side="right")))
            stop = min(stop, _Slice.base_for(start) + self._capacity)
            if stop == start:  # The budget ends inside this interval, so a part is taken.
                part = intervals.copy()
                rest = min(reach - done, int(intervals[start]))
                part[start], intervals[start] = rest, intervals[start] - rest
                yield _Slice(part, start, start + 1, rest)
                start = start + int(intervals[start] == 0)
                done = done + rest
            else:
                yield _Slice(intervals, start, stop, int(done_by[stop - 1]) - done)
                start = stop
                done = int(done_by[stop - 1])

    def _task(self, first: int, count: int, part: _Slice, steps: int) -> Task:
        """Return the task of `count` groups from the `first` on, which have taken so many steps."""
        placement = self._placement
        units = None
        wanted = count * self._width
        if self.units is not None:
            mine = self.units[first * self._group : (first + count) * self._group]
            arranged = placement.arrange(mine, self._groups_per_call * self._width, self._width)
            units = placement.send(arranged, True)
            wanted = min(wanted, len(mine))
        base = _Slice.base_for(part.first_stop)
        intervals = np.zeros(self._capacity, u32)
        intervals[: len(part.intervals) - base] = part.intervals[base : base + self._capacity]
        stops = u32(part.first_stop - base), u32(part.last_stop - base)
        phase = u32(steps % (self._job.stepper.period or 1))
        return Task(units, *placement.send((u32(wanted), intervals, *stops, phase)))

    def _store(self, rows: slice, part: _Slice, results: Results) -> None:
        def empty(row: np.ndarray, *stops: int) -> np.ndarray:
            return np.empty((len(self.finished), *stops, *row.shape[1 + len(stops) :]), row.dtype)

        with self._lock:
            if self._results is None:
                records = jax.tree.map(
                    lambda row: empty(row, len(self._intervals)), results.records
                )
                self._results = Results(records, jax.tree.map(empty, results.endings))
        count = rows.stop - rows.start
        base = _Slice.base_for(part.first_stop)
        stops = slice(part.first_stop, part.last_stop)
        own = slice(part.first_stop - base, part.last_stop - base)

        def copy(whole: PyTree, target: Any, new: PyTree, source: Any) -> None:
            jax.tree.map(lambda a, b: a.__setitem__(target, b[source]), whole, new)

        copy(self._results.records, np.s_[rows, stops], results.records, np.s_[:count, own])
        copy(self._results.endings, rows, results.endings, np.s_[:count])
