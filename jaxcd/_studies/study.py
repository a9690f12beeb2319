"""Independent runs: what they share, and how each starts, is recorded and ends."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._execution.intervals import State
from jaxcd._execution.jobs.job import Begun, Job
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._results.recording import Record
from jaxcd._sampling.splitmix import folded
from jaxcd._studies.starts import Origin, Recorder, Starts
from jaxcd._trees import PyTree, static, struct


class Ending(NamedTuple):
    """What is noted at the end of a run."""

    noise: Any  # a bound on the rounding error in f, where a rise must be judged
    feasible: Any
    status: Any  # the method's own
    x: PyTree  # None unless it is to be kept


class Launch(NamedTuple):
    key: Array
    run: Array | None
    seed: PyTree


@struct
class Study(Job):
    stepper: Stepper
    starts: Starts
    recorder: Recorder
    keep_x: bool = static()
    monotone: bool = static()
    keeps_feasible: bool = static()

    def on(self, schedule: Schedule) -> "Study":
        return dataclasses.replace(self, stepper=self.stepper.on(schedule))

    def launch(self, key: Array, unit: Array | None) -> Launch:
        key = key if unit is None else folded(key, unit)
        return Launch(key, unit, self.stepper.seed(key))

    def origin_of_run(self, launch: Launch) -> Origin:
        return self.starts.origin(self.stepper, self.recorder, launch.key, launch.run)

    def begin(self, launch: Launch) -> Begun:
        origin = self.stepper.schedule.over_lanes(self.origin_of_run)(launch)
        state = self.stepper.start(origin.prepared, launch.seed)
        repeats = jax.tree.map(jnp.zeros_like, self.stepper.repeats(state))
        return Begun(
            state, origin.record._replace(repeats=repeats), (origin.noise, origin.row_scale)
        )

    def record(self, state: State) -> Record:
        note = self.stepper.schedule.over_lanes(lambda x: self.recorder.at(self.stepper.flat, x))
        return note(self.stepper.position(state))._replace(repeats=self.stepper.repeats(state))

    def end(self, scales: PyTree, state: State) -> Ending:
        flat, over_lanes = self.stepper.flat, self.stepper.schedule.over_lanes
        x = self.stepper.position(state)
        kept = over_lanes(flat.layout.split)(x) if self.keep_x else None
        x, noise, row_scale = lax.stop_gradient((x, *scales))
        if self.monotone:
            noise += lax.stop_gradient(over_lanes(flat.rounding_of_value)(x))
        feasible = jnp.ones(noise.shape, bool)
        if not self.keeps_feasible:
            feasible = over_lanes(flat.is_feasible)(x, row_scale)
        return Ending(noise, feasible, self.stepper.status(state), kept)
