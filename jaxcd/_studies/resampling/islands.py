"""The particle system of `expected_gap`.

An *island* is a population of runs that is resampled by itself, so the islands' estimates are
independent. Its steps fall into *stages*. After each stage it measures the gaps of its runs, and
resamples them if their shares of the mean gap have become uneven.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.floats import tiny
from jaxcd._arrays.indexing import take
from jaxcd._arrays.reductions import anywhere
from jaxcd._execution.intervals import State
from jaxcd._execution.jobs.job import Begun, Job
from jaxcd._execution.population import Population
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.stages import Staged
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.floor import lasting_noise, noise_in_gap
from jaxcd._model.gap import GapReference
from jaxcd._results.expected_gap import Particles
from jaxcd._sampling import splitmix
from jaxcd._studies.resampling.chances import chances_of_copies, emphasis_of_blocks
from jaxcd._studies.resampling.measurement import Measurement, measured, share_of_drift
from jaxcd._studies.resampling.systematic import resample, squared_cv
from jaxcd._studies.study import Ending, Launch, Study
from jaxcd._trees import PyTree, select, static, struct, u32

# Resampling adds noise of its own, so it waits until the effective sample size has fallen by 13%.
_MOST_SQUARED_CV = 0.15
# While a usual stage adds less than this to the weights' squared coefficient of variation, as in a
# large or slow problem whose runs all decay alike, a stage lasts until the end of the pass.
_SLOW_GROWTH = 0.02
# Where a small gap may grow again, this share of the children is dealt out evenly.
_EVEN_SHARE = 0.25
_BELOW_FLOOR = 1 / 16  # an island stops at this share of the floor, so that it is clearly past it
_MOSTLY_NOISE = 1 / 2  # An island also stops once rounding makes up this share of its estimate.


class IslandEnding(NamedTuple):
    runs: Ending  # the worst of each field over the island's runs
    rose: Any
    resampled: Any


class IslandRecord(NamedTuple):
    particles: Particles
    noise: Any  # in the island's estimate, from rounding on the way


class _Stage(NamedTuple):
    """What is noted when a stage begins."""

    number: Array
    end: Array  # in steps since the start of the pass
    # If the squared coefficient of variation ends below this, the next stage is a long one.
    slow_below: Array
    estimate: Array  # of the mean gap
    drift_gap: Array  # the part of that estimate which drift has caused
    lasting_noise: Array  # the largest rounding error in the estimate at the end of any stage
    first_shares: Array  # of each block in the mean gap, after the first stage; 0 until then
    emphasis: Array  # of each block, in the nominations
    at_floor: Array


class _State(NamedTuple):
    """A group of islands. Apart from the first two, each field has a row an island."""

    runs: PyTree  # the population's state
    age: Array  # the steps since the start of the pass
    stage: _Stage
    measurement: Measurement
    weights: Array
    variance: Array
    rose: Array
    generator: Array  # the seed of the numbers that resampling uses
    can_fork: Array
    rounding: Array  # of f, at the worst start


@struct
class Islands(Job, Staged[_State]):
    study: Study
    floor: Array
    size: Any  # The runs in an island.
    capacity: int = static()  # Places beyond the size hold runs of weight 0, which take no steps.
    stage: int = static()  # The usual steps between two chances to resample.
    cycle: int = static()  # The steps of a pass. Records are often at its end, as a stage's end is.
    settles: bool = static()  # whether a run at the optimum is known to stay there

    @property
    def stepper(self) -> Stepper:  # type: ignore[override]
        return self.study.stepper

    @property
    def schedule(self) -> Schedule:  # type: ignore[override]
        return self.stepper.schedule

    @property
    def loop(self) -> "Islands":
        return self

    @property
    def population(self) -> Population:
        return Population.of(self.stepper, self.lanes * self.capacity, self.size * u32(self.lanes))

    @property
    def lanes(self) -> int:
        return (self.schedule.lanes or 1) // self.capacity if self.schedule.side_by_side else 1

    @property
    def runs_per_unit(self) -> int:
        return self.capacity

    @property
    def _reference(self) -> GapReference:
        assert self.study.recorder.reference is not None
        return self.study.recorder.reference

    @property
    def _even(self) -> Array:
        """The weights at the start: equal for the island's runs, and 0 for its spare places."""
        in_use = jnp.arange(self.capacity, dtype=u32) < self.size
        return in_use / self.size.astype(self.floor.dtype)

    def on(self, schedule: Schedule) -> "Islands":
        return dataclasses.replace(self, study=self.study.on(schedule))

    def launch(self, key: Array, unit: Array | None) -> Launch:
        runs = unit * self.size + jnp.minimum(jnp.arange(self.capacity, dtype=u32), self.size - 1)
        return jax.vmap(lambda run: self.study.launch(key, run))(runs)

    def begin(self, launch: Launch) -> Begun:
        study, stepper, population = self.study, self.stepper, self.population
        launches = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), launch)
        origins = jax.vmap(study.origin_of_run)(launches)
        runs = population.start(origins.prepared, launches.seed)
        gaps, zeros = self._by_island(origins.record.gap), jnp.zeros(self.lanes, self.floor.dtype)
        no, by_block = zeros > 0, jnp.zeros((self.lanes, stepper.flat.num_blocks), gaps.dtype)
        weights, first = jnp.broadcast_to(self._even, gaps.shape), population.first_run(runs)
        stage = _Stage(
            number=zeros.astype(u32),
            end=jnp.full(self.lanes, self.stage, u32),
            slow_below=zeros + _SLOW_GROWTH,
            estimate=(weights * gaps).sum(1),
            drift_gap=(weights * self._by_island(origins.record.drift_gap)).sum(1),
            lasting_noise=zeros,
            first_shares=by_block,
            emphasis=by_block,
            at_floor=no,
        )
        repeats = None if stepper.alone().repeats(first) is None else jnp.zeros_like(gaps)
        state = _State(
            runs,
            jnp.asarray(0, u32),
            stage,
            Measurement(gaps, gaps, jnp.zeros_like(gaps), repeats, by_block),
            weights,
            variance=zeros,
            rose=no,
            # Runs draw from hashes of their keys, so the bits of a key itself are not yet used.
            generator=jax.random.key_data(launch.key[:, 0])[:, -2:],
            can_fork=no | stepper.alone().can_fork(first),
            rounding=self._by_island(origins.noise).max(1),
        )
        return Begun(state, self.record(state), origins.row_scale.max(0))

    def runs_of(self, state: _State) -> PyTree:
        return state.runs

    def rest_of_stage(self, state: _State) -> Array:
        return state.stage.end.min() - state.age

    def is_finished(self, state: _State) -> Array:
        return state.stage.at_floor.all()

    def record(self, state: _State) -> IslandRecord:
        """At the floor the gaps count as 0."""
        stage, now = state.stage, state.measurement
        repeats = jnp.zeros_like(state.variance)
        if now.repeats is not None:
            repeats = (self._even * now.repeats).sum(1)
        gaps = jnp.where(stage.at_floor[:, None], 0, now.gaps)
        noise = jnp.fmax(stage.lasting_noise, noise_in_gap(stage.drift_gap, stage.estimate))
        return IslandRecord(Particles(gaps, state.weights, state.variance, repeats), noise)

    def end(self, row_scale: Array, state: _State) -> IslandEnding:
        def judge(stepper: Stepper, run: State) -> tuple[Any, Array]:
            x = stepper.position(run)
            feasible = self.study.keeps_feasible or stepper.flat.is_feasible(x, row_scale)
            return jnp.asarray(feasible), stepper.status(run)

        feasible, status = self._by_island(self.population.read(state.runs, judge))
        # The lowest code that is not SUCCESS, which as an unsigned number less 1 is the highest.
        status = ((status.astype(u32) - 1).min(1) + 1).astype(jnp.int32)
        feasible = self.study.keeps_feasible | (feasible | (self._even == 0)).all(1)
        ending = Ending(state.rounding, feasible, status, None)
        return IslandEnding(ending, state.rose, state.can_fork)

    def moved(self, state: _State, runs: PyTree, steps: Array) -> _State:
        before, stopped = state.measurement, state.stage.at_floor
        now = measured(
            self.population, runs, self._reference, state.weights, state.stage.emphasis, before
        )
        # An island at its floor may go on only for the others' sake, which is not its own work.
        if now.repeats is not None and before.repeats is not None:
            now = now._replace(repeats=jnp.where(stopped[:, None], before.repeats, now.repeats))
        higher = now.gaps > before.gaps + (state.rounding + self.floor)[:, None]
        rose = jax.vmap(anywhere)(higher & (self._even > 0)) & ~stopped & self.study.monotone
        return state._replace(
            runs=runs, age=state.age + steps, measurement=now, rose=state.rose | rose
        )

    def with_next_stage(self, state: _State, wanted: ArrayLike) -> _State:
        """Begin the next stage of each island whose stage has ended, and resample it if due."""
        old, now, size = state.stage, state.measurement, self.size.astype(self.floor.dtype)
        shares = state.weights * now.potentials
        estimate = shares.sum(1)
        drift_gap = estimate * share_of_drift(
            self.population,
            state.runs,
            self._reference,
            state.weights,
            now.potentials,
            self.size,
        )
        noise = noise_in_gap(drift_gap, old.estimate)
        settled = (estimate < _BELOW_FLOOR * self.floor) | (noise > _MOSTLY_NOISE * estimate)
        settled &= self.settles

        chances = chances_of_copies(shares / estimate[:, None], state.weights * now.nominations)
        variation = squared_cv(chances, size)
        uneven = (variation > _MOST_SQUARED_CV) & state.can_fork & ~settled  # false for NaN
        age = jnp.where(wanted, state.age % u32(self.cycle), state.age)
        end = jnp.minimum(age + u32(self.stage), u32(self.cycle))
        end = jnp.where(variation < old.slow_below, u32(self.cycle), end)
        growth = _SLOW_GROWTH / self.stage * (end - age).astype(variation.dtype)
        emphasis, first_shares = emphasis_of_blocks(now.block_gaps, old.first_shares)
        new = _Stage(
            number=old.number + 1,
            end=end,
            slow_below=jnp.where(uneven, 0, variation) + growth,
            estimate=estimate,
            drift_gap=drift_gap,
            lasting_noise=jnp.fmax(old.lasting_noise, lasting_noise(estimate, noise)),
            first_shares=first_shares,
            emphasis=emphasis,
            at_floor=settled,
        )
        ended = (state.age == old.end) & wanted
        stage = jax.vmap(select)(ended & ~old.at_floor, new, old)
        stage = stage._replace(end=jnp.where(ended, end, old.end))
        state, due = state._replace(age=age, stage=stage), ended & ~old.at_floor & uneven
        return self.schedule.skipping_unless(
            due.any(), lambda state: self._resampled(state, chances, variation, due), state
        )

    def _resampled(self, state: _State, chances: Array, variation: Array, due: Array) -> _State:
        even_share = tiny(chances) ** 0.5 if self.settles else _EVEN_SHARE
        chances = (1 - even_share) * chances + even_share * self._even
        uniform = splitmix.uniform(state.generator, state.stage.number, chances.dtype)
        of_island = functools.partial(resample, size=self.size, unrolled=self.schedule.side_by_side)
        parents, weights = jax.vmap(of_island)(state.weights, chances, uniform)
        parents = jnp.where(due[:, None], parents, jnp.arange(self.capacity, dtype=u32))
        first_places = u32(self.capacity) * jnp.arange(self.lanes, dtype=u32)
        parents = (parents + first_places[:, None]).ravel()
        gaps = self._by_island(take(state.measurement.gaps.ravel(), parents))
        return state._replace(
            runs=self.population.descended_from(state.runs, parents),
            measurement=state.measurement._replace(gaps=gaps),
            weights=jnp.where(due[:, None], weights, state.weights),
            variance=state.variance + jnp.where(due, variation / self.size.astype(gaps.dtype), 0),
        )

    def _by_island(self, rows: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: leaf.reshape(self.lanes, self.capacity, *leaf.shape[1:]), rows
        )
