"""Using several cores from inside one compiled program.

A loop runs on one core, but XLA runs loops that do not depend on each other at the same time. Each
of them is compiled by itself, so work is split only where there is enough of it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._arrays.indexing import take_tree
from jaxcd._machine import usable_cores
from jaxcd._trees import PyTree

T = TypeVar("T")
_LEAST_WORK = 2**20  # for each part, in pair steps: some milliseconds
_MOST_PARTS = 8


def count_parts(units: int, work: int) -> int:
    """Return into how many parts to split these units, each of which is this much work."""
    return max(1, min(usable_cores(), _MOST_PARTS, units, units * work // _LEAST_WORK))


def in_parts(function: Callable[[Any], T], rows: PyTree, parts: int) -> T:
    """Apply a function from rows to rows to equal parts of them, which may run at the same time."""
    if parts == 1:
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    numbers = np.minimum(np.arange(parts * -(-count // parts)), count - 1).reshape(parts, -1)
    traced_once = jax.jit(function)
    results = [traced_once(take_tree(rows, own)) for own in numbers]
    return jax.tree.map(lambda *each: jnp.concatenate(each)[:count], *results)
