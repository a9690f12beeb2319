"""Islands: populations of runs, each resampled by itself, whose estimates are independent."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import ratio, tiny
from jaxcd._arrays.indexing import take
from jaxcd._arrays.reductions import block_sum, long_sum
from jaxcd._compat import control
from jaxcd._execution.bursts import Backlog
from jaxcd._execution.jobs.tile import Begun, Job
from jaxcd._execution.legs import Loop
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.floor import gap_of_drift, lasting_noise, noise_in_gap
from jaxcd._model.gap import GapReference
from jaxcd._results.expected_gap import Particles
from jaxcd._sampling import splitmix
from jaxcd._studies.resampling.chances import chances_of_copies
from jaxcd._studies.resampling.population import Population
from jaxcd._studies.resampling.systematic import resample, squared_cv
from jaxcd._studies.study import Ending, Launch, Study
from jaxcd._trees import PyTree, select, static, struct, u32

_RESAMPLING_TAG = 0xC03B  # folded into the key of an island's first run, for its resampling
# Resampling adds noise of its own, so it waits until the effective sample size has fallen by 13%.
_MOST_SQUARED_CV = 0.15
# While a shortest stage adds less than this to the weights' squared coefficient of variation, as in
# a large or slow problem whose runs all decay alike, stages are this many times longer.
_SLOW_GROWTH, _LONG_STAGE = 0.02, 3
# Where a small gap may grow again, this share of the children is dealt out evenly.
_EVEN_SHARE = 0.25
_BELOW_FLOOR = 1 / 16  # an island stops at this share of the floor, so that it is clearly past it
_MOSTLY_NOISE = 1 / 2  # It also stops once this share of its estimate is rounding from the way.
# Drift is measured on this many runs of an island. On all of them it would double a look's cost.
_DRIFT_SAMPLE = 8


class IslandEnding(NamedTuple):
    runs: Ending  # the worst of each field over the island's runs
    rose: Any
    resampled: Any


class IslandRecord(NamedTuple):
    particles: Particles
    noise: Any  # in the island's estimate, from rounding on the way


class _State(NamedTuple):
    """A group of islands. Apart from the population, each field has a row an island."""

    population: Population
    record: IslandRecord
    generator: Array  # the state of the generator that resampling uses
    stage: Array  # the length of the present stage
    left: Array  # of its steps
    squared_cv: Array  # at its start
    estimate: Array  # of the mean gap, at its start
    drift_gap: Array  # the part of that estimate which drift has caused
    first_shares: Array  # of each block in the mean gap, after the first stage; 0 until then
    lasting_noise: Array  # the most that has reached the estimate at the end of any stage
    can_fork: Array
    at_floor: Array
    rose: Array
    rounding: Array  # of f, at the worst start


@struct
class Islands(Job, Loop):
    study: Study
    floor: Array
    size: Any  # It is the number of runs in an island.
    room: int = static()  # Any places beyond the size hold runs of weight 0, which take no steps.
    stage: int = static()  # the fewest steps between looks at the runs' gaps
    settles: bool = static()  # whether a run at the optimum is known to stay there

    @property
    def stepper(self) -> Stepper:  # type: ignore[override]
        return self.study.stepper

    @property
    def schedule(self) -> Schedule:  # type: ignore[override]
        return self.stepper.schedule

    @property
    def loop(self) -> Loop:
        return self

    @property
    def lanes(self) -> int:
        return (self.schedule.lanes or 1) // self.room if self.schedule.side_by_side else 1

    @property
    def runs_per_unit(self) -> int:
        return self.room

    @property
    def _reference(self) -> GapReference:
        assert self.study.recorder.reference is not None
        return self.study.recorder.reference

    @property
    def _even(self) -> Array:
        """The weights at the start: equal for the island's runs, and 0 for its spare places."""
        return (jnp.arange(self.room, dtype=u32) < self.size) / self.size.astype(self.floor.dtype)

    def on(self, schedule: Schedule) -> "Islands":
        return dataclasses.replace(self, study=self.study.on(schedule))

    def launch(self, key: Array, unit: Any) -> Launch:
        runs = unit * self.size + jnp.minimum(jnp.arange(self.room, dtype=u32), self.size - 1)
        return jax.vmap(lambda run: self.study.launch(key, run))(runs)

    def begin(self, launch: Launch) -> Begun:
        study, stepper = self.study, self.stepper
        runs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), launch)
        origins = jax.vmap(study.origin_of_run)(runs)
        population = Population.start(
            stepper, origins.prepared, runs.seed, self.size * u32(self.lanes)
        )
        gaps, zeros = self._by_island(origins.record.gap), jnp.zeros(self.lanes, self.floor.dtype)
        no, stage = jnp.zeros(self.lanes, bool), jnp.full(self.lanes, self.stage, u32)
        particles = Particles(gaps, jnp.broadcast_to(self._even, gaps.shape), zeros, zeros)
        noise = (self._even * self._by_island(origins.record.drift_gap)).sum(1)
        state = _State(
            population,
            IslandRecord(particles, noise),
            generator=jax.vmap(lambda k: splitmix.seed(splitmix.folded(k, _RESAMPLING_TAG)))(
                launch.key[:, 0]
            ),
            stage=stage,
            left=stage,
            squared_cv=zeros,
            estimate=(self._even * gaps).sum(1),
            drift_gap=noise,
            first_shares=jnp.zeros((self.lanes, stepper.flat.num_blocks), gaps.dtype),
            lasting_noise=zeros,
            can_fork=no | stepper.alone().can_fork(population.first_run(stepper)),
            at_floor=no,
            rose=no,
            rounding=self._by_island(origins.noise).max(1),
        )
        return Begun(state, state.record, origins.row_scale.max(0))

    def advance(self, state: _State, count: Array) -> _State:
        def one_stage(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, left = carry
            # A stage is closed only when the next begins, so that records come before resampling.
            state = control.while_loop(
                lambda state: state.left.min() == 0, self._close_stage, state
            )
            now = jnp.minimum(left, state.left.min())
            population = state.population.advance(self.stepper, now)
            return state._replace(population=population, left=state.left - now), left - now

        def unfinished(carry: tuple[_State, Array]) -> Array:
            return (carry[1] > 0) & ~carry[0].at_floor.all()

        return self._counted(control.while_loop(unfinished, one_stage, (state, count))[0])

    def empty_backlog(self, state: _State) -> Backlog:
        return Backlog.empty(state.population.empty_backlog(self.stepper))

    def burst(self, state: _State, backlog: Backlog) -> tuple[_State, Backlog]:
        backlog = backlog.toward(jnp.asarray(0, u32), state.at_floor.all())
        state = self._close_stage(state, ~backlog.busy & (backlog.unassigned > 0))
        stretch = backlog.next_stretch(state.left.min())
        population, inner = state.population.burst(
            self.stepper, backlog.inner.toward(stretch, ~backlog.busy)
        )
        state = state._replace(population=population, left=state.left - stretch)
        backlog = Backlog(backlog.unassigned - stretch, ~inner.arrived, inner)
        counted = self._counted(state)
        record, rose = select(
            backlog.arrived, (counted.record, counted.rose), (state.record, state.rose)
        )
        return state._replace(record=record, rose=rose), backlog

    def record(self, state: _State) -> IslandRecord:
        return state.record

    def end(
        self, row_scale: Array, state: _State, records: IslandRecord, resumed: Any
    ) -> IslandEnding:
        def judge(stepper: Stepper, run: Any) -> tuple[Any, Array]:
            x = stepper.position(run)
            feasible = self.study.keeps_feasible or stepper.flat.is_feasible(x, row_scale)
            return jnp.asarray(feasible), stepper.status(run)

        feasible, status = self._by_island(state.population.read(self.stepper, judge))
        # The lowest code that is not SUCCESS, which as an unsigned number less 1 is the highest.
        status = ((status.astype(u32) - 1).min(1) + 1).astype(jnp.int32)
        return IslandEnding(
            Ending(state.rounding, (feasible | (self._even == 0)).all(1), status, None),
            state.rose,
            state.can_fork,
        )

    def _close_stage(self, state: _State, wanted: Any = True) -> _State:
        particles, size, room = (
            state.record.particles,
            self.size.astype(self.floor.dtype),
            self.room,
        )
        reference, closing = self._reference, (state.left == 0) & wanted

        def look(stepper: Stepper, run: Any) -> tuple[Array, Array]:
            flat, x = stepper.flat, stepper.position(run)
            terms = block_sum(reference.trapezoids(flat, x))
            potential = jnp.abs(long_sum(terms)) + reference.unused(flat, x)
            potential += stepper.lyapunov_term(run, reference.x)
            return potential, jnp.where(jnp.isfinite(terms), jnp.abs(terms), 0)

        sizes, terms = self._by_island(state.population.read(self.stepper, look))
        shares = particles.weights * jnp.where(jnp.isfinite(sizes), sizes, particles.gaps)
        estimate = shares.sum(1)
        drift_gap = estimate * self._share_of_drift(state, shares)
        noise = noise_in_gap(drift_gap, state.estimate)
        chances, first_shares = jax.vmap(chances_of_copies)(
            shares / estimate[:, None], particles.weights, terms, state.first_shares
        )
        variation = squared_cv(chances, size)
        settled = (estimate < _BELOW_FLOOR * self.floor) | (noise > _MOSTLY_NOISE * estimate)
        at_floor = state.at_floor | (closing & settled & self.settles)
        looked = closing & ~state.at_floor
        due = closing & (variation > _MOST_SQUARED_CV) & state.can_fork & ~at_floor  # false for NaN
        slow = variation - state.squared_cv < _SLOW_GROWTH * (state.stage // self.stage).astype(
            variation.dtype
        )
        stage = jnp.where(slow, u32(_LONG_STAGE * self.stage), u32(self.stage))
        even_share = tiny(chances) ** 0.5 if self.settles else _EVEN_SHARE
        chances = (1 - even_share) * chances + even_share * self._even
        generator = splitmix.skip(state.generator, closing.astype(u32))
        state = state._replace(
            generator=generator,
            at_floor=at_floor,
            stage=jnp.where(closing, stage, state.stage),
            left=jnp.where(closing, stage, state.left),
            squared_cv=jnp.where(closing, jnp.where(due, 0, variation), state.squared_cv),
            estimate=jnp.where(looked, estimate, state.estimate),
            drift_gap=jnp.where(looked, drift_gap, state.drift_gap),
            first_shares=jnp.where(closing[:, None], first_shares, state.first_shares),
            lasting_noise=jnp.fmax(state.lasting_noise, looked * lasting_noise(estimate, noise)),
        )

        def resampled(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, _ = carry
            uniform = splitmix.uniform(generator, chances.dtype)
            parents, weights = jax.vmap(resample, (0, 0, 0, None))(
                particles.weights, chances, uniform, self.size
            )
            parents = jnp.where(due[:, None], parents, jnp.arange(room, dtype=u32))
            parents = (parents + u32(room) * jnp.arange(self.lanes, dtype=u32)[:, None]).ravel()
            after = particles._replace(
                gaps=self._by_island(take(particles.gaps.ravel(), parents)),
                weights=jnp.where(due[:, None], weights, particles.weights),
                variance=particles.variance + jnp.where(due, variation / size, 0),
            )
            population = state.population.descended_from(self.stepper, parents)
            return state._replace(
                population=population, record=state.record._replace(particles=after)
            ), jnp.asarray(False)

        if self.stepper.schedule.side_by_side:
            return resampled((state, due))[0]
        return control.while_loop(lambda carry: carry[1], resampled, (state, due.any()))[0]

    def _counted(self, state: _State) -> _State:
        """Return the state with its particles brought up to date. At the floor the gaps are 0."""

        def measure(stepper: Stepper, run: Any) -> tuple[Array, Array]:
            repeats = stepper.repeats(run)
            gap = self.study.recorder.at(stepper.flat, stepper.position(run)).gap
            return gap, jnp.asarray(0 if repeats is None else repeats, gap.dtype)

        gaps, repeats = self._by_island(state.population.read(self.stepper, measure))
        before, stopped = state.record.particles, state.at_floor
        rose = (gaps > before.gaps + (state.rounding + self.floor)[:, None]).any(1)
        rose &= ~stopped & self.study.monotone
        particles = before._replace(
            gaps=jnp.where(stopped[:, None], 0, gaps),
            repeats=jnp.where(stopped, before.repeats, (self._even * repeats).sum(1)),
        )
        noise = jnp.fmax(state.lasting_noise, noise_in_gap(state.drift_gap, state.estimate))
        return state._replace(record=IslandRecord(particles, noise), rose=state.rose | rose)

    def _share_of_drift(self, state: _State, shares: Array) -> Array:
        """Return the share of each island's estimate that is drift, from a few of its runs."""

        def measure(stepper: Stepper, run: Any) -> Array:
            return gap_of_drift(stepper.flat, self._reference, stepper.position(run))

        sample = np.arange(self.lanes * self.room).reshape(self.lanes, -1)[:, :_DRIFT_SAMPLE]
        gaps = state.population.read_some(self.stepper, measure, sample.ravel().astype(u32))
        weighted = state.record.particles.weights[:, :_DRIFT_SAMPLE] * gaps.reshape(sample.shape)
        return jnp.fmin(ratio(weighted.sum(1), shares[:, :_DRIFT_SAMPLE].sum(1)), 1)

    def _by_island(self, rows: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(self.lanes, self.room, *leaf.shape[1:]), rows)
