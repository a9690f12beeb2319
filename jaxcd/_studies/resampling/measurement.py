"""The gaps of a population's runs. One pass over them serves both records and resampling."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import ratio
from jaxcd._arrays.indexing import put, take, take_span
from jaxcd._compat.barriers import unfused
from jaxcd._compat.settings import with_highest_precision
from jaxcd._execution.intervals import State
from jaxcd._execution.population import Population
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.floor import gap_of_drift
from jaxcd._model.gap import GapReference
from jaxcd._trees import u32

# Drift is measured on this many runs of an island. On all of them it would double the cost.
_DRIFT_SAMPLE = 8


class Measurement(NamedTuple):
    """Each field has a row for each island. All but the last have a column for each run."""

    gaps: Array
    potentials: Array  # the size of the gap, and any that the state holds apart from x
    nominations: Array  # the run's terms, each times its block's emphasis
    repeats: Array | None
    block_gaps: Array  # each block's term in the island's estimate


@with_highest_precision
def measured(
    population: Population,
    runs: State,
    reference: GapReference,
    weights: Array,
    emphasis: Array,
    before: Measurement,
) -> Measurement:
    """Measure the runs. Spare places may keep the numbers that they had `before`."""
    islands, blocks = emphasis.shape

    def of_run(stepper: Stepper, run: State) -> tuple[Any, ...]:
        flat, x = stepper.flat, stepper.position(run)
        terms = unfused(reference.terms(flat, x, flat.costs(x)))
        gap = reference.sum_of(flat, x, terms)
        potential = jnp.abs(gap) + stepper.lyapunov_term(run, reference.x)
        return terms, gap, potential, stepper.repeats(run)

    def add(found: Measurement, first: Array, is_new: Array, rows: Any) -> Measurement:
        terms, gaps, potentials, repeats = rows
        terms = terms.reshape(islands, -1, blocks)
        own_weights = (take_span(weights.ravel(), first, len(gaps)) * is_new).reshape(islands, -1)

        def written(whole: Array, span: Array) -> Array:
            return put(whole.ravel(), first, span.ravel().astype(whole.dtype)).reshape(whole.shape)

        return Measurement(
            written(found.gaps, gaps),
            written(found.potentials, potentials),
            written(found.nominations, jnp.einsum("irb,ib->ir", terms, emphasis)),
            None if found.repeats is None else written(found.repeats, repeats),
            found.block_gaps + jnp.einsum("ir,irb->ib", own_weights, terms),
        )

    return population.fold(runs, of_run, add, before._replace(block_gaps=jnp.zeros_like(emphasis)))


def share_of_drift(
    population: Population,
    runs: State,
    reference: GapReference,
    weights: Array,
    potentials: Array,
    size: Array,
) -> Array:
    """Return the share of each island's estimate that is drift, from a few of its `size` runs."""
    islands, capacity = weights.shape
    # Neighbours are often copies of one run, so the sample is spread out.
    sample = jnp.arange(_DRIFT_SAMPLE, dtype=u32) * size // u32(_DRIFT_SAMPLE)
    sample = (sample + u32(capacity) * jnp.arange(islands, dtype=u32)[:, None]).ravel()

    def of_run(stepper: Stepper, run: State) -> Array:
        return gap_of_drift(stepper.flat, reference, stepper.position(run))

    def mean(gaps: Array) -> Array:
        return (take(weights.ravel(), sample) * gaps).reshape(islands, -1).sum(1)

    drift = mean(population.read(runs, of_run, sample))
    return jnp.fmin(ratio(drift, mean(take(potentials.ravel(), sample))), 1)
