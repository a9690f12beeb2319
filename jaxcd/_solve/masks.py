"""Entries that an infinite param keeps out, as a logit of -∞ does in a softmax.

The cost x log x - s x with s = -∞ is 0 at the limit x = 0, by the rule that 0 · ∞ = 0, and infinite
beyond it. Floats make that NaN. So such an entry gets equal limits, and the param a finite
stand-in. Params near the largest float, the other common way to write a mask, count as infinite.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import epsilon, huge, tiny
from jaxcd._compat.caches import jitted
from jaxcd._problem.blocks import Blocks, TracedCost, cost_of, families_of, has_limits
from jaxcd._problem.problem import Problem, flat_of, layout_of
from jaxcd._trees import PyTree, along_leading_axes, is_traced, select

# The stand-in is the least float to minus this power. Its product with the distance from a limit at
# which costs are evaluated is then below ε.
_STAND_IN_EXPONENT = 0.2


def without_masked_entries(problem: Problem) -> Problem:
    """Return a problem with the same optimum and finite costs. Any other is returned as it is."""
    families = [family for _, family in families_of(problem.blocks)]
    if not any(map(has_limits, families)):
        return problem
    numbers = jax.tree.leaves([(family.params, cost_of(family).closure) for family in families])
    if is_traced(numbers) or any(_is_infinite(np.asarray(array)).any() for array in numbers):
        return _unmasked(problem)
    return problem


@jitted
def _unmasked(problem: Problem) -> Problem:
    still = lax.stop_gradient(problem)
    flat = flat_of(still)
    lower, upper = flat.limits.box
    anywhere = flat.limits.nearest_to_zero
    # Slopes rise with x, so one that is +∞ at the lower limit is so everywhere.
    down, up = (
        jnp.isfinite(limit)
        & (side * flat.gradient(jnp.where(jnp.isfinite(limit), limit, anywhere)) >= huge(limit))
        for limit, side in ((lower, 1), (upper, -1))
    )
    blocks = (down | up).reshape(flat.num_blocks, -1).any(1) & _read_infinity(still)
    stand_in = jnp.asarray(tiny(lower) ** -_STAND_IN_EXPONENT, flat.dtype)

    # Unless the cost on the limit is the same for any stand-in, it really is infinite.
    x = jnp.where(down, lower, jnp.where(up, upper, anywhere))
    costs, change = jax.jvp(
        lambda size: flat_of(_with_stand_in(still, blocks, size)).costs(x), (stand_in,), (stand_in,)
    )
    blocks &= jnp.abs(change) <= epsilon(x) ** 0.5 * (1 + jnp.abs(costs))

    lower, upper = flat_of(problem).limits.box
    masked = blocks.reshape(-1, *[1] * len(flat.layout.shape))
    limits = jnp.where(masked & up, upper, lower), jnp.where(masked & down, lower, upper)
    finite = _with_stand_in(problem, blocks, stand_in)
    for family, own in _with_rows(finite, limits):
        family.lower, family.upper = own
    return finite


def _is_infinite(array: Any) -> Any:
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return abs(array) >= huge(array) if floating else np.zeros(array.shape, bool)


def _read_infinity(problem: Problem) -> Array:
    """Return, for each block, whether anything that its cost reads holds an infinity."""
    parts = []
    for _, family in families_of(problem.blocks):
        found = jnp.zeros(family.count, bool)
        for leaf in jax.tree.leaves(family.params):
            found |= _is_infinite(leaf).reshape(family.count, -1).any(1)
        for array in cost_of(family).closure:
            found |= _is_infinite(array).any()
        parts.append(found)
    return jnp.concatenate(parts)


def _with_stand_in(problem: Problem, blocks: Array, size: Array) -> Problem:
    """Return a copy, in which these blocks read ±size for each infinity."""

    def replaced(array: Array, wanted: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        wanted = along_leading_axes(wanted, array)
        stand_in = jnp.where(array > 0, size, -size).astype(array.dtype)
        return select(wanted & _is_infinite(array), stand_in, array)

    problem = jax.tree.map(lambda leaf: leaf, problem)
    for family, own in _with_rows(problem, blocks):
        family.params = jax.tree.map(lambda leaf, own=own: replaced(leaf, own), family.params)
        assert family._traced is not None
        cost, repeated = family._traced
        family._traced = TracedCost(
            jax.tree.map(lambda a: replaced(a, blocks.any()), cost), repeated
        )
    return problem


def _with_rows(problem: Problem, rows: PyTree) -> list[tuple[Blocks, PyTree]]:
    """Return each family, with its part of arrays that have a row for every block."""
    starts = layout_of(problem).starts
    return [
        (family, jax.tree.map(lambda array, a=first, b=end: array[a:b], rows))
        for (_, family), first, end in zip(
            families_of(problem.blocks), starts, starts[1:], strict=False
        )
    ]
