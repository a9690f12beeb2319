"""The recurrence for the mean gap of an affine update.

Two kinds of mode never decay. A *conserved* quantity, such as the total, is 0 in every true error,
but rounding would fill it. A *fixed* direction of the memory, such as a shift of all potentials,
never acts on x, but would soon dwarf it. So each step projects both out.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcd._compat.settings import with_highest_precision
from jaxcd._trees import is_traced
from jaxcd.theory._updates.linearize import Linearized
from jaxcd.theory._updates.steps import LinearSteps, in_float64, resolution_of


@with_highest_precision
def recurrence(model: Linearized, xp: ModuleType) -> tuple[Any, Callable[[Any, Any], Any]]:
    """Return the first moment, and what maps a moment and a step's number to the next moment.

    The next one is divided by this one's trace, which is returned with the gap's share of it.
    """
    resolution = resolution_of(model.start.dtype)
    steps, hessians, starts, start = in_float64(model) if xp is np else model
    size = len(start)
    count, goods, _ = hessians.shape
    length = xp.sqrt(start @ start + ~start.any())
    projector = _projector(
        steps, xp.column_stack([starts, start / length]), count * goods, resolution, xp
    )
    own = np.arange(count)
    constant_mean = steps.mean(size) if steps.changes.ndim == 3 else None

    @with_highest_precision
    def advance(moment: Any, step: Any) -> tuple[Any, tuple[Any, Any]]:
        now = steps
        mean = constant_mean
        if mean is None:
            now = steps._replace(changes=steps.changes[xp.minimum(step, len(steps.changes) - 1)])
            mean = now.mean(size)
        trace = xp.trace(moment)
        moment = moment / xp.where(trace == 0, 1, trace)
        of_x = moment[: count * goods, : count * goods].reshape(count, goods, count, goods)
        share = (of_x[own, :, own] * hessians).sum() / 2
        half = moment / 2 + mean @ moment + now.noise(moment) / 2
        half = projector @ half @ projector.T
        return half + half.T, (trace, share)

    return xp.outer(start, start), advance


def _projector(
    steps: LinearSteps, starts: Any, size_of_x: int, resolution: float, xp: ModuleType
) -> Any:
    """Return the map that takes the conserved and the fixed part out of an error."""
    repeats = len(steps.changes) if steps.changes.ndim == 4 else 1
    every = LinearSteps(
        steps.changes.reshape(-1, *steps.changes.shape[-2:]),
        xp.tile(steps.places, (repeats, 1)),
        xp.tile(steps.evenly.chances, repeats) / repeats,
    )
    identity = xp.eye(len(starts), dtype=starts.dtype)
    on_conserved, conserved = _null_space(every, starts, resolution)
    # A direction that changes a conserved quantity is never taken, so it must not count as fixed.
    seen = xp.column_stack([identity[:, :size_of_x], conserved])
    on_fixed, fixed = _null_space(every.transposed, seen, resolution)
    return (identity - fixed @ on_fixed) @ (identity - on_conserved @ conserved.T)


def _null_space(steps: LinearSteps, columns: Any, resolution: float) -> tuple[Any, Any]:
    """Return the projector on the vectors that are orthogonal to these columns and to all changes.

    It comes twice: as a constant, and as a matrix whose columns stay in that space as it turns.
    The second has its derivatives from two chord steps on N v = 0, with N the Gram matrix.
    """
    decompose = functools.partial(_null_projector_and_inverse, resolution=resolution)
    if not is_traced(steps, columns):
        projector, _ = decompose(steps, columns)
        return projector, projector
    square = jax.ShapeDtypeStruct((len(columns),) * 2, columns.dtype)
    # A Gram matrix squares the condition number, so it needs the host's float64.
    projector, inverse = jax.pure_callback(
        decompose, (square, square), *lax.stop_gradient((steps, columns)), vmap_method="sequential"
    )
    gram = _gram(steps, columns, jnp)
    turning = projector
    for _ in range(2):
        residual = gram @ turning
        turning -= inverse @ (residual - lax.stop_gradient(residual))
    return projector, turning


def _null_projector_and_inverse(
    steps: LinearSteps, columns: Any, resolution: float
) -> tuple[Any, Any]:
    gram = _gram(*in_float64((steps, columns)), np)
    # Steps that are not finite are refused elsewhere, and must not raise inside a callback.
    values, vectors = np.linalg.eigh(np.where(np.isfinite(gram), gram, 0))
    null = values <= resolution**2
    projector = vectors[:, null] @ vectors[:, null].T
    inverse = (vectors[:, ~null] / values[~null]) @ vectors[:, ~null].T
    return projector.astype(columns.dtype), inverse.astype(columns.dtype)


def _gram(steps: LinearSteps, columns: Any, xp: ModuleType) -> Any:
    return steps.noise(xp.eye(len(columns), dtype=columns.dtype)) + columns @ columns.T
