"""Independent runs: what they share, and how each starts, is recorded and ends."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._execution.job import Begun, Job
from jaxcd._execution.stepper import State, Stepper
from jaxcd._kernel.runs import Batching, alone
from jaxcd._results.recording import Record
from jaxcd._sampling.splitmix import folded
from jaxcd._studies.starts import Origin, Recorder, Starts
from jaxcd._trees import PyTree, static, struct


class Ending(NamedTuple):
    """What is noted at the end of a run."""

    noise: Any  # a bound on the rounding error in f, where a rise must be judged
    roundings_lost: Any  # by which it misses the constraints
    status: Any  # the method's own
    x: PyTree  # None unless it is to be kept


class Launch(NamedTuple):
    """All that a run takes from its key."""

    start: PyTree  # what picks its own start, if it has one
    seed: PyTree


@struct
class Study(Job):
    stepper: Stepper
    starts: Starts
    recorder: Recorder
    keep_x: bool = static()
    monotone: bool = static()
    keeps_feasible: bool = static()
    is_random: bool = static()  # whether its runs can differ

    def on(self, batching: Batching) -> "Study":
        return dataclasses.replace(self, stepper=self.stepper.on(batching))

    def launch(self, key: Array, unit: Array | None) -> Launch:
        key = key if unit is None else folded(key, unit)
        return Launch(self.starts.launch(key, unit), self.stepper.seed(key))

    def origin_of_run(self, launch: Launch) -> Origin:
        return self.starts.origin(self.stepper, self.recorder, launch.start)

    def begin(self, launch: Launch) -> Begun:
        return self.begin_at(self.origin_of_run(launch), launch)

    def begin_at(self, origin: Origin, launch: Launch) -> Begun:
        state = self.stepper.start(origin.prepared, launch.seed)
        repeats = jax.tree.map(jnp.zeros_like, self.stepper.repeats(state))
        scales = origin.noise, origin.row_scale
        return Begun(state, origin.record._replace(repeats=repeats), scales)

    def advance(self, state: State, phase: Array, count: Array) -> State:
        """The steps are still a kernel where a metric or a start keeps the whole from being one."""
        return alone(lambda: self.stepper.advance(state, phase, count), self.batching)

    def record(self, state: State) -> Record:
        stepper = self.stepper
        record = self.recorder.at(stepper.flat, stepper.position(state), stepper.memory(state))
        return record._replace(repeats=stepper.repeats(state))

    def end(self, scales: PyTree, state: State) -> Ending:
        flat = self.stepper.flat
        x = self.stepper.position(state)
        kept = flat.layout.split(x) if self.keep_x else None
        x, noise, row_scale = lax.stop_gradient((x, *scales))
        if self.monotone:
            noise += lax.stop_gradient(flat.rounding_of_value(x))
        return Ending(noise, self.roundings_lost(x, row_scale), self.stepper.status(state), kept)

    def roundings_lost(self, x: Array, row_scale: Array) -> Array:
        if self.keeps_feasible:
            return jnp.zeros((), x.dtype)
        return self.stepper.flat.roundings_lost(x, row_scale)
