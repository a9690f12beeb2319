"""Choosing the sizes of a schedule, from the shapes of the problem and the method alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.caches import by_shapes
from jaxcd._compat.inspection.operations import operation_names
from jaxcd._compat.programs import shapes_of, traced
from jaxcd._execution.bursts import UNROLL, size_bursts
from jaxcd._execution.method import Method
from jaxcd._execution.schedule import Bursts, Schedule
from jaxcd._execution.steppers.matching import takes_whole_matchings
from jaxcd._model.family import FEW_FAMILIES
from jaxcd._problem.problem import Problem, flat_of, one_block
from jaxcd._results.recording import cut_intervals
from jaxcd._trees import even_share

_VECTOR_LANES = 8  # the float64s in the widest register
# A search or a key's hash is a loop within each step, and more lanes share its fixed cost.
_LOOPING_LANES = 16
_MATCHED_ENTRIES, _MATCHED_LANES = 2**12, 32  # enough to hide the fixed cost of each operation
_CACHED_BLOCKS = 2**14  # beyond this, several runs no longer fit in a core's cache
_UNCACHED_BLOCKS = 2**17  # beyond this, not even one does
_SLOW_AS_SCALARS = frozenset("cos erf exp exp2 expm1 log log1p logistic pow sin tanh".split())
_LONGEST_CHUNK = 1024
# Each chunk of draws has a fixed cost, so only an interval that is known to be short gets less.
_SHORTEST_CHUNK = 128
# Indices that are drawn at once: on a CPU they must stay in cache, with the rows if prefetched.
_CACHED_INDICES, _PREFETCHED_INDICES, _DEVICE_INDICES = 2**12, 2**9, 2**24

# What follows a burst on an accelerator, in the time of a step's two launches: some launches of
# its own, and a few passes over x at the rate of a modest card.
_BURST_LAUNCHES, _BYTES_PER_STEP = 8, 2**19
_THREADS = 2**16  # that a card keeps busy: a wider round only takes longer
_ROUND_LAUNCHES = 3  # for each launch of a step; so "auto" wants a round to take many more steps:
_NARROWEST_AUTO_WINDOW = 128
_WINDOW_YIELD = 4  # a round takes about one step in this many of a window of N / (2 τ²)
_DRAIN_ROUNDS = 4  # for the last conflicts before a stop
_RETRY_SLACK = 1.25  # trips a step for the slowest lane, if steps may need several attempts


class _RuleFacts(NamedTuple):
    period: int | None
    commutes: bool
    searches: bool
    by_matchings: bool
    is_random: bool


def in_turn(
    problem: Problem, method: Method, lanes: int | None, usual_interval: int | None
) -> Schedule:
    """Draw few enough steps at once to stay in cache, and a number that divides the usual interval.

    If that is None, intervals are taken to be multiples of N, so that other steps compile nothing.
    """
    # With a cheap cost the processor already runs far enough ahead to overlap its cache misses.
    large = problem.num_blocks > _UNCACHED_BLOCKS and not one_block(problem).ndim
    prefetch = large and bool(_operations(problem) & _SLOW_AS_SCALARS)
    indices = _PREFETCHED_INDICES if prefetch else _CACHED_INDICES
    default = problem.num_blocks * -(-_SHORTEST_CHUNK // problem.num_blocks)
    interval = default if usual_interval is None else int(usual_interval)
    chunk = even_share(interval, _most_ahead(problem, method, lanes, indices))
    return Schedule(lanes, chunk, prefetch)


def side_by_side(
    problem: Problem, method: Method, lanes: int, intervals: np.ndarray, name: str
) -> Schedule:
    """Size the bursts of an accelerator. `name` is the schedule that the user asked for."""
    facts, per_step = _rule_facts(problem, method), method.gradients_per_step(problem)
    window = max(1, min(problem.num_blocks // (2 * per_step**2), _THREADS // lanes))
    if name == "waves":
        _check_for_waves(method, facts)
        window = max(window, 2)
    elif name != "auto" or not facts or not facts.commutes or window < _NARROWEST_AUTO_WINDOW:
        window = 1

    # Steps beyond a few refreshes only repeat the pattern, and there may be billions.
    period = facts.period if facts else None
    intervals = np.minimum(intervals, 8 * period + 1).astype(np.uint32) if period else intervals
    steps = cut_intervals(intervals, 2**31, period)[0]
    steps = steps[steps > 0].astype(np.int64)
    trips, exact = steps, window == 1 and not (facts and facts.searches)
    if facts and facts.by_matchings:  # a trip is the rest of a matching
        window = problem.num_blocks // 2
        trips, exact = np.ceil(steps / window) + (steps % window > 0), True
    elif window > 1:
        trips = np.minimum(steps, np.ceil(steps * _WINDOW_YIELD / window) + _DRAIN_ROUNDS)
    if facts and facts.searches:
        trips = np.ceil(_RETRY_SLACK * trips)
    size = lanes * problem.num_blocks * one_block(problem).size * one_block(problem).dtype.itemsize
    overhead = _BURST_LAUNCHES + size / _BYTES_PER_STEP if facts else 1
    length, per_wait = size_bursts(
        steps, trips, overhead / (_ROUND_LAUNCHES if window > 1 else 1), exact
    )

    if facts and facts.by_matchings:
        return Schedule(lanes, bursts=Bursts(length, per_wait, window))
    chunk = even_share(length, _most_ahead(problem, method, lanes * window, _DEVICE_INDICES))
    unroll = even_share(chunk, UNROLL)
    chunk = unroll * math.ceil(chunk / unroll)
    length = chunk * math.ceil(length / chunk)
    return Schedule(lanes, chunk, bursts=Bursts(length, per_wait, window))


def _check_for_waves(method: Method, facts: _RuleFacts | None) -> None:
    if not facts or not facts.commutes:
        raise ValueError(
            f"schedule='waves' takes steps out of turn, which would change the runs of "
            f"{type(method).__name__}: each of its steps depends on all the earlier ones. "
            "Use 'auto'."
        )


def steps_run_by_run(problem: Problem, method: Method) -> bool:
    """Return whether a CPU advances the runs of one state in turn, and can leave some out."""
    return (facts := _rule_facts(problem, method)) is not None and not facts.by_matchings


def _most_ahead(problem: Problem, method: Method, lanes: int | None, indices: int) -> int:
    per_step = method.gradients_per_step(problem) * (lanes or 1)
    return max(1, min(_LONGEST_CHUNK, indices // per_step))


@by_shapes
def _rule_facts(problem: Problem, method: Method) -> _RuleFacts | None:
    found: list[_RuleFacts] = []

    def look(problem: Problem, method: Method) -> None:
        flat = flat_of(problem)
        if (steps := method._block_steps(flat)) is not None:
            rule, matched = steps.rule, takes_whole_matchings(flat, *steps)
            period, searches = rule.period(flat), rule.searches(flat)
            is_random = "key" in rule.asks_for
            found.append(_RuleFacts(period, rule.commutes, searches, matched, is_random))

    shapes_of(look, problem, method)
    return found[0] if found else None


@by_shapes
def vector_lanes(problem: Problem, method: Method) -> int | None:
    """Return how many runs a CPU advances together, or None for one at a time.

    Lanes pay only where they vectorize exponentials or random bits, or fill out short matchings.
    The number of runs plays no part, so that any split of a study gives the same bits.
    """
    if (facts := _rule_facts(problem, method)) and facts.by_matchings:
        entries = problem.num_blocks * one_block(problem).size
        lanes = min(_MATCHED_ENTRIES // entries, _MATCHED_LANES)
        return lanes if lanes > 1 else None
    if facts is None or method.gradients_per_step(problem) != 2 or one_block(problem).ndim:
        return None
    families = shapes_of(flat_of, problem).families
    if problem.num_blocks > _CACHED_BLOCKS or len(families) > FEW_FAMILIES:
        return None
    used = _operations(problem)
    if not (used & _SLOW_AS_SCALARS or facts.is_random) or used & {"cond", "while"}:
        return None
    return _LOOPING_LANES if facts.searches or facts.is_random else _VECTOR_LANES


@by_shapes
def _operations(problem: Problem) -> set[str]:
    def gradient(problem: Problem) -> jax.Array:
        flat = flat_of(problem)
        return flat.gradient(jnp.zeros(flat.shape, flat.dtype))

    return set(operation_names(traced(gradient, problem)[0].jaxpr))
