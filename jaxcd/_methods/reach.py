"""Whether steps on a few blocks can reach the optimum within several constraints.

A feasible direction that lowers f is a sum of circuits that respect the same limits, one of which
lowers f too. A circuit is a direction of least support among those that keep the rows, and so
moves at most rank + 1 entries. For groups within a plain total it moves two.
"""

import math

import jax

from jaxcd._model.constraints.columns import rank_of
from jaxcd._model.constraints.matrix import Sparse
from jaxcd._problem.blocks import families_of
from jaxcd._problem.problem import Problem, flat_of, layout_of, sum_bounds
from jaxcd._problem.reading.constraints import mixes_goods
from jaxcd._trees import is_traced


def blocks_needed(problem: Problem, enough: int = 2) -> int:
    """A τ that always suffices. The rank is worked out only if the rows alone ask over `enough`."""
    layout, goods = layout_of(problem), math.prod(layout_of(problem).shape)
    leaves = [
        (leaf, count or 1)
        for given in problem.constraints.values()
        for leaf, count in zip(
            layout.structure.flatten_up_to(given.matrix), layout.counts, strict=True
        )
        if leaf is not None
    ]
    weighted = sum_bounds(problem) and any(
        f.weight is not None for _, f in families_of(problem.blocks)
    )
    grouped = all(isinstance(leaf, Sparse) and leaf.partitions for leaf, _ in leaves)
    if len(problem.constraints) <= 1 and grouped and not weighted:
        return 2
    copies = 1 if any(mixes_goods(*each, layout.shape) for each in leaves) else goods
    rank = jax.eval_shape(flat_of, problem).rows.matrix.shape[0]
    if rank // copies >= enough and not is_traced(problem):
        with jax.ensure_compile_time_eval():
            rank = rank_of(flat_of(problem).rows)
    return max(2, min(rank // copies + 1, problem.num_blocks))
