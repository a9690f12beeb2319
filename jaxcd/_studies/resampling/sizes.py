"""Sizing the islands and stages of `expected_gap`.

The sizes that shape the estimate depend on the problem, the method and the runs alone, so that
the same key gives the same answer on any machine.
"""

import math
from typing import NamedTuple

from jaxcd._execution.binding import batching_for
from jaxcd._execution.method import Method
from jaxcd._problem.problem import Problem, one_block
from jaxcd._studies.resampling.rare_noise import count_probes

# Fewer islands would widen Student's interval; more would be small, and so skewed. With more
# runs both their number and their size grow, in the proportion that 8 of 125 have.
_FEWEST_ISLANDS = 8
_SIZE_PER_ISLAND = 16
# Islands shrink to hold this many entries of x, 1 GB in float64, but not below this many runs.
_ISLAND_ENTRIES = 2**27
_SMALLEST_ISLAND = 64
# At best the mean gap falls by e in (N - 1) / (τ - 1) steps. Three stages in that time have almost
# the least variance, and their O(N) looks at each run cost less than the steps.
_STAGES_PER_E_FOLD = 3
# The least capacity holds the islands of 3,800 runs. Padding stays below this many entries of x.
_LEAST_CAPACITY = 256
_CAPACITY_ENTRIES = 2**20


class Island(NamedTuple):
    number: int  # of such islands
    size: int
    stage: int  # the usual steps between two chances to resample
    cycle: int  # the steps of a pass, at whose end a stage always ends
    capacity: int  # The program has places for this many runs, so that other sizes compile nothing.
    probes: int  # further runs from the optimum, unless the method is known to rest there


def size_islands(problem: Problem, method: Method, runs: int, padded: bool) -> Island:
    """Spare places cost nothing only where runs step in turn, so only then are islands `padded`.

    Runs that step in the lanes of a vector always need whole vectors.
    """
    entries = problem.num_blocks * one_block(problem).size
    largest = max(_ISLAND_ENTRIES // entries, _SMALLEST_ISLAND)
    number = max(_FEWEST_ISLANDS, math.isqrt(runs // _SIZE_PER_ISLAND), -(-runs // largest))
    number = min(number, runs)
    size = -(-runs // number)
    if number * size > 2**32:
        raise ValueError("runs must be at most 2**32, the range of fold_in.")
    partners = max(method.gradients_per_step(problem) - 1, 1)
    # A copy gets new draws, which in the middle of a matching would change the method.
    traits = method._traits(problem)
    whole = traits.steps_per_draw
    cycle = whole * -(-problem.num_blocks // (partners * whole))
    stage = whole * -(-cycle // (_STAGES_PER_E_FOLD * whole))
    power_of_two = max(_LEAST_CAPACITY, 1 << (size - 1).bit_length())
    capacity = max(size, min(power_of_two, _CAPACITY_ENTRIES // entries))
    capacity = capacity if padded else size
    probes = 0
    if not method.monotone and traits.theorems is None:
        probes = count_probes(size, traits.has_own_draws)
        capacity += count_probes(capacity, traits.has_own_draws)
    group = batching_for(problem, method).group
    return Island(number, size, stage, cycle, group * -(-capacity // group), probes)
