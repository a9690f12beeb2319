"""What an island measures of its runs: their gaps, and the share of those that is drift."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import ratio
from jaxcd._arrays.indexing import take, take_tree
from jaxcd._execution.stepper import State, Stepper
from jaxcd._kernel.runs import map_each
from jaxcd._model.floor import gap_of_drift
from jaxcd._model.gap import GapReference
from jaxcd._trees import u32

# Drift is measured on this many runs of an island. On all of them it would double the cost.
_DRIFT_SAMPLE = 8


class Measurement(NamedTuple):
    """What is noted of a run for the records and for resampling, or of all an island's runs."""

    gaps: Array
    potentials: Array  # the size of the gap, and any that the state holds apart from x
    nominations: Array  # the run's terms, each times its block's emphasis
    repeats: Array | None


def measured(
    stepper: Stepper, run: State, reference: GapReference, emphasis: Array
) -> tuple[Measurement, Array]:
    """Return a run's measurement, and each block's term in its gap."""
    flat = stepper.flat
    x = stepper.position(run)
    terms = reference.terms(flat, x, flat.costs(x))
    gap = reference.sum_of(flat, x, terms)
    potential = jnp.abs(gap) + stepper.lyapunov_term(run, reference.x)
    repeats = jax.tree.map(lambda count: count.astype(gap.dtype), stepper.repeats(run))
    return Measurement(gap, potential, (terms * emphasis).sum(), repeats), terms


def share_of_drift(
    stepper: Stepper,
    runs: State,
    reference: GapReference,
    weights: Array,
    potentials: Array,
    size: Array,
) -> Array:
    """Return the share of an island's estimate that is drift, from a few of its `size` runs."""
    sample = jnp.arange(_DRIFT_SAMPLE, dtype=u32) * size // u32(_DRIFT_SAMPLE)

    def of_run(run: Array) -> Array:
        return gap_of_drift(stepper.flat, reference, stepper.position(take_tree(runs, run)))

    def mean(gaps: Array) -> Array:
        return (take(weights, sample) * gaps).sum()

    drift_gaps = map_each(of_run, sample, dataclasses.replace(stepper.batching, lanes=False))
    return jnp.fmin(ratio(mean(drift_gaps), mean(take(potentials, sample))), 1)
