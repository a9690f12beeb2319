"""The particle system of `expected_gap`.

An *island* is a population of runs that is resampled by itself, so the islands' estimates are
independent. Its steps fall into *stages*. After each stage it measures the gaps of its runs, and
resamples them if their shares of the mean gap have become uneven.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import tiny
from jaxcd._arrays.indexing import put_tree, take, take_tree
from jaxcd._arrays.loops import least_in_batch
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._execution.job import Begun, Job
from jaxcd._execution.stepper import State, Stepper
from jaxcd._kernel.runs import Batching, advance_each, map_each
from jaxcd._kernel.tiles import Advanced
from jaxcd._model.floor import lasting_noise, noise_in_gap
from jaxcd._model.gap import GapReference
from jaxcd._results.expected_gap import Particles
from jaxcd._sampling import splitmix
from jaxcd._status import Status
from jaxcd._studies.resampling.chances import chances_of_copies, emphasis_of_blocks
from jaxcd._studies.resampling.measurement import Measurement, measured, share_of_drift
from jaxcd._studies.resampling.rare_noise import rare_part
from jaxcd._studies.resampling.systematic import resample, squared_cv
from jaxcd._studies.study import Ending, Launch, Study
from jaxcd._trees import select, static, struct, u32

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
    rare_noise: Any  # the level at which it keeps the mean gap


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
    rare_noise: Array  # summed over the ends of the stages so far


class _State(NamedTuple):
    runs: State  # with a row for each place
    age: Array  # the steps since the start of the pass
    stage: _Stage
    measurement: Measurement
    block_gaps: Array  # each block's term in the island's estimate
    weights: Array
    variance: Array
    rare_noise: Array  # at the last measurement
    rose: Array
    generator: Array  # the seed of the numbers that resampling uses
    can_fork: Array
    rounding: Array  # of f, at the worst start


class _Launch(NamedTuple):
    runs: Launch
    generator: Array


@struct
class Islands(Job):
    study: Study
    floor: Array
    size: Any  # The runs in an island.
    probes: Any  # They have the next places, and the weight 0.
    capacity: int = static()  # Any places beyond those hold runs that need take no steps.
    stage: int = static()  # The usual steps between two chances to resample.
    cycle: int = static()  # The steps of a pass. Records are often at its end, as a stage's end is.
    settles: bool = static()  # whether a run at the optimum is known to stay there

    @property
    def stepper(self) -> Stepper:  # type: ignore[override]
        return self.study.stepper

    @property
    def batching(self) -> Batching:
        """An island takes a core, or a team of a card's threads. Only its runs share vectors."""
        of_runs = self.stepper.batching
        islands = of_runs.device_tile // self.capacity
        return dataclasses.replace(
            of_runs, lanes=False, sweeps=False, cpu_tile=1, device_tile=islands
        )

    @property
    def runs_per_unit(self) -> int:
        return self.capacity

    @property
    def _reference(self) -> GapReference:
        assert self.study.recorder.reference is not None
        return self.study.recorder.reference

    @property
    def _in_use(self) -> Array:
        return jnp.arange(self.capacity, dtype=u32) < self.size

    @property
    def _is_probe(self) -> Array:
        return ~self._in_use & (jnp.arange(self.capacity, dtype=u32) < self.size + self.probes)

    @property
    def _even(self) -> Array:
        """The weights at the start: equal for the island's runs, and 0 for its spare places."""
        return self._in_use / self.size.astype(self.floor.dtype)

    def launch(self, key: Array, unit: Array | None) -> _Launch:
        runs = unit * self.size + jnp.arange(self.capacity, dtype=u32) % self.size
        # Runs draw from hashes of their keys, so the bits of a key itself are not yet used.
        generator = jax.random.key_data(splitmix.folded(key, runs[0]))[-2:]
        return _Launch(jax.vmap(lambda run: self.study.launch(key, run))(runs), generator)

    def begin(self, launch: _Launch) -> Begun:
        stepper = self.stepper
        begun = self._begun(launch.runs)
        gaps = begun.record.gap
        noise, row_scale = begun.scales
        zero = jnp.zeros((), self.floor.dtype)
        by_block = jnp.zeros(stepper.flat.num_blocks, gaps.dtype)
        stage = _Stage(
            number=jnp.asarray(0, u32),
            end=jnp.asarray(self.stage, u32),
            slow_below=zero + _SLOW_GROWTH,
            estimate=(self._even * gaps).sum(),
            drift_gap=(self._even * begun.record.drift_gap).sum(),
            lasting_noise=zero,
            first_shares=by_block,
            emphasis=by_block,
            at_floor=jnp.asarray(False),
            rare_noise=zero,
        )
        repeats = None if begun.record.repeats is None else jnp.zeros_like(gaps)
        state = _State(
            runs=begun.state,
            age=jnp.asarray(0, u32),
            stage=stage,
            measurement=Measurement(gaps, gaps, jnp.zeros_like(gaps), repeats),
            block_gaps=by_block,
            weights=self._even,
            variance=zero,
            rare_noise=zero,
            rose=jnp.asarray(False),
            generator=launch.generator,
            can_fork=jnp.asarray(stepper.can_fork(take_tree(begun.state, 0))),
            rounding=noise.max(),
        )
        return Begun(state, self.record(state), row_scale.max(0))

    def advance(self, state: _State, phase: Array, count: Array) -> _State:
        """A stage is closed only when more steps are wanted, so a record at its end comes first.

        Islands that a device takes side by side all stop whenever one of them does.
        """

        def to_end_of_stage(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
            state, phase, left = carry
            ended = state.age == state.stage.end
            state = control.cond(ended, self._with_next_stage, lambda state: state, state)
            now = jnp.minimum(left, least_in_batch(state.stage.end - state.age))
            return self._moved(state, phase, now), self.stepper.phase_after(phase, now), left - now

        def going(carry: tuple[_State, Array, Array]) -> Array:
            return (carry[2] > 0) & ~least_in_batch(carry[0].stage.at_floor)

        return control.while_loop(going, to_end_of_stage, (state, phase, count))[0]

    def record(self, state: _State) -> IslandRecord:
        """At the floor the gaps count as 0."""
        stage = state.stage
        now = state.measurement
        repeats = jnp.zeros_like(state.variance)
        if now.repeats is not None:
            repeats = (self._even * now.repeats).sum()
        gaps = jnp.where(stage.at_floor, 0, now.gaps)
        noise = jnp.fmax(stage.lasting_noise, noise_in_gap(stage.drift_gap, stage.estimate))
        return IslandRecord(Particles(gaps, state.weights, state.variance, repeats), noise)

    def end(self, row_scale: Array, state: _State) -> IslandEnding:
        stepper = self.stepper

        def judge(run: State) -> tuple[Array, Array]:
            return self.study.roundings_lost(stepper.position(run), row_scale), stepper.status(run)

        lost, codes = map_each(judge, state.runs, stepper.batching, self.size)
        troubled = self._in_use & (codes != Status.SUCCESS)
        lowest = jnp.where(troubled, codes, jnp.iinfo(codes.dtype).max).min()
        status = jnp.where(troubled.any(), lowest, jnp.int32(Status.SUCCESS))
        ending = Ending(state.rounding, jnp.where(self._in_use, lost, 0).max(), status, None)
        stages = (state.stage.number + 1).astype(self.floor.dtype)
        rare_noise = (state.stage.rare_noise + state.rare_noise) / stages
        return IslandEnding(ending, state.rose, state.can_fork, rare_noise)

    def _begun(self, launches: Launch) -> Begun:
        """Return the runs at their start, and any probes at the optimum."""
        study = self.study
        at_optimum = None if self.settles else self.stepper.prepare(self._reference.x)

        def one_run(row: tuple[Launch, Array]) -> Begun:
            launch, is_probe = row
            origin = study.origin_of_run(launch)
            if not self.settles:
                origin = origin._replace(prepared=select(is_probe, at_optimum, origin.prepared))
            return study.begin_at(origin, launch)

        rows = launches, self._is_probe
        return map_each(one_run, rows, self.stepper.batching, self.size + self.probes)

    def _moved(self, state: _State, phase: Array, count: Array) -> _State:
        """Return the island with its runs some steps further, and measured there."""
        stepper = self.stepper

        def one_run(run: State, weight: Array) -> Advanced:
            run = stepper.advance(run, phase, count)
            found, terms = measured(stepper, run, self._reference, state.stage.emphasis)
            # A probe has no weight, and must add nothing even if it has diverged.
            terms = terms if self.settles else jnp.where(weight > 0, terms, 0)
            return Advanced(run, found, weight * terms)

        runs, now, block_gaps = advance_each(
            one_run, state.runs, state.weights, stepper.batching, self.size + self.probes
        )
        rare_noise = state.rare_noise if self.settles else rare_part(now.gaps, self._is_probe)
        now = jax.tree.map(lambda found: jnp.where(self._in_use, found, 0), now)
        before = state.measurement
        stopped = state.stage.at_floor
        # An island at its floor may go on only for the others' sake, which is not its own work.
        now = now._replace(repeats=select(stopped, before.repeats, now.repeats))
        higher = self._in_use & (now.gaps > before.gaps + (state.rounding + self.floor))
        return state._replace(
            runs=runs,
            age=state.age + count,
            measurement=now,
            block_gaps=block_gaps,
            rare_noise=rare_noise,
            rose=state.rose | (higher.any() & ~stopped & self.study.monotone),
        )

    def _with_next_stage(self, state: _State) -> _State:
        """Begin the next stage, and resample if the runs' shares have become uneven."""
        old = state.stage
        now = state.measurement
        shares = state.weights * now.potentials
        estimate = shares.sum()
        drift_gap = estimate * share_of_drift(
            self.stepper, state.runs, self._reference, state.weights, now.potentials, self.size
        )
        noise = noise_in_gap(drift_gap, old.estimate)
        settled = (estimate < _BELOW_FLOOR * self.floor) | (noise > _MOSTLY_NOISE * estimate)
        settled &= self.settles

        chances = chances_of_copies(shares / estimate, state.weights * now.nominations)
        variation = squared_cv(chances, self.size.astype(chances.dtype))
        uneven = (variation > _MOST_SQUARED_CV) & state.can_fork & ~settled  # false for NaN
        age = state.age % u32(self.cycle)
        end = jnp.minimum(age + u32(self.stage), u32(self.cycle))
        end = jnp.where(variation < old.slow_below, u32(self.cycle), end)
        growth = _SLOW_GROWTH / self.stage * (end - age).astype(variation.dtype)
        emphasis, first_shares = emphasis_of_blocks(state.block_gaps, old.first_shares)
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
            rare_noise=old.rare_noise + state.rare_noise,
        )
        return control.cond(
            uneven & ~old.at_floor,
            lambda state: self._resampled(state, chances, variation),
            lambda state: state,
            state._replace(age=age, stage=select(old.at_floor, old, new)._replace(end=end)),
        )

    def _resampled(self, state: _State, chances: Array, variation: Array) -> _State:
        even_share = tiny(chances) ** 0.5 if self.settles else _EVEN_SHARE
        chances = (1 - even_share) * chances + even_share * self._even
        uniform = splitmix.uniform(state.generator, state.stage.number, chances.dtype)
        parents, weights = resample(state.weights, chances, uniform, self.size)
        return state._replace(
            runs=self._descended(state.runs, parents),
            measurement=state.measurement._replace(gaps=take(state.measurement.gaps, parents)),
            weights=weights,
            variance=state.variance + variation / self.size.astype(variation.dtype),
        )

    def _descended(self, runs: State, parents: Array) -> State:
        """Each run takes the state of its parent, but keeps its own future draws.

        A core copies only the runs that change. On any other device all are gathered at once.
        """
        inherit = self.stepper.inherit

        def copy(place: Array, runs: State) -> State:
            parent = take(parents, place)

            def replaced(runs: State) -> State:
                child = inherit(take_tree(runs, place), take_tree(runs, parent))
                return put_tree(runs, place, child)

            return control.cond(parent != place, replaced, lambda runs: runs, runs)

        return control.platform_dependent(
            runs,
            cpu=lambda runs: count_up(0, self.size, copy, runs),
            default=lambda runs: inherit(runs, take_tree(runs, parents)),
        )
