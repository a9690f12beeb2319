"""The floor: the gap below which a mean is rounding noise.

It has two parts. Rounding at x* is known before any run. Rounding on the way from x⁰ moves the
total by some δ, its *drift*, which no pair step takes back. A run then converges to the optimum for
the wrong total, however small x* is. Drift depends on the path, and float32 runs restore the total
from time to time, so a bound from x⁰ alone would give up decades. It is therefore measured.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcd._arrays.floats import default_tolerance, epsilon, ratio, tiny
from jaxcd._arrays.reductions import per_block
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._model.gap import GapReference

# A floor is this many times the measured noise, so that noise is at most 6% of a mean above it.
MARGIN = 16
_ROUNDING = 4  # in units of ε: that of x, of a gradient and of their sum, with some to spare
_BISECTIONS = 9  # These find a distance to 7% among the digits of float64.


def floor_at_optimum(flat: FlatProblem, reference: GapReference) -> Array:
    """Return the gap that rounding in x and in the gradients can cause or hide near x*.

    A step is a slope over L, and is lost if it is below the rounding of x. So an entry may stop
    wherever its slope is within ε (L |x| + |g|) of the optimal one. Bisection finds the
    distance t at which the slope has changed by that much, and the gap there is t times the
    change at t/2. For a quadratic that is the slope's error squared over twice the curvature,
    and for a cost that is flat at x* it follows the cost itself. The rounding of the slopes
    adds to it, over that distance. So does any slope that an inexact x* has left, on the side
    where the cost still falls.
    """
    flat, reference = lax.stop_gradient((flat, reference))
    x = reference.x
    scale = flat.scale(reference.x)
    gradient, curvature = flat.curvature_guess(x)
    size = jnp.abs(gradient)
    if reference.penalty_slope is not None:
        size += jnp.abs(reference.penalty_slope)
    # Within several constraints the optimum and the start are known only to the tolerance.
    eps = _ROUNDING * epsilon(x)
    known_to = default_tolerance(x) if flat.has_rows else eps
    bound = per_block(curvature if flat.lipschitz is None else flat.lipschitz, x)
    sides = jnp.stack([-scale, scale])
    rounding = known_to * (size + bound * scale)
    downhill = jnp.maximum(-jnp.sign(sides) * reference.slope - rounding, 0)
    slope_error = rounding + MARGIN**0.5 * downhill

    def probe(logarithm: Array) -> tuple[Array, Array]:
        there = flat.limits.clip(x + sides * jnp.exp(logarithm))
        return jnp.abs(there - x), jnp.abs(jax.vmap(flat.gradient)(there) - gradient)

    def bisect(reach: Array, width: Array) -> tuple[Array, None]:
        return jnp.where(probe(reach - width)[1] <= slope_error, reach, reach - width), None

    widths = (-math.log(known_to) / 2.0 ** np.arange(1, _BISECTIONS + 1)).astype(x.dtype)
    reach, _ = control.scan(bisect, jnp.zeros_like(sides), widths)
    half, change = probe(reach - math.log(2))
    gaps = (2 * half * (change + known_to * size + downhill)).max(0)
    gaps += eps * jnp.abs(reference.slope) * scale
    # A term that underflows is lost. Half of the digits above that leave room for a run's weight.
    return (jnp.nan_to_num(gaps, posinf=0) + tiny(x) / epsilon(x) ** 0.5).sum()


def gap_of_drift(flat: FlatProblem, reference: GapReference, x: Array) -> Array:
    """Return the part of the gap at x that would remain if a run converged with its drift δ.

    If entry i has the gap e²/κ_i at the distance e from x*, the least gap with Σ c_i e_i = δ is
    δ² / Σ c_i² κ_i. Here κ_i is the secant's, from x* to x. That is exact for quadratics. For any
    convex cost it gives the trapezoid rule's whole gap once the slopes have evened out. An entry
    that a limit holds has e = 0, and so takes none of the drift. Several rows are taken one by one.
    """
    flat, reference, x = lax.stop_gradient((flat, reference, x))
    move = x - reference.x
    constraint = flat.constraint
    # These are added by size, because rounding could cancel them and make an entry look flat.
    slope = jnp.abs(flat.gradient(x) - reference.target - reference.slope) / 2
    slope += jnp.abs(reference.slope) + epsilon(x) * jnp.abs(reference.target)
    if flat.kinks is not None:
        slope += ratio(reference.penalty_terms(flat, x), jnp.abs(move))
    drift = constraint.drift(reference.price, x, move, reference.row_scale)
    gaps = drift * ratio(drift, constraint.of_squares(ratio(jnp.abs(move), slope)))
    return jnp.where(jnp.isfinite(gaps), gaps, 0).sum()


def noise_in_gap(drift_gap: Any, earlier_gap: Any) -> Any:
    """Add the rounding of the last steps: even exact ones leave ε² of the gap that they remove."""
    return drift_gap + epsilon(earlier_gap) ** 2 * abs(earlier_gap)


def lasting_noise(gap: Any, noise: ArrayLike) -> Any:
    """Return the noise if it has reached the gap, and else 0.

    A gap that has once been noise stays wrong, even if it falls again when the total is restored.
    """
    return (MARGIN * noise >= gap) * noise


def floor_of_way(gaps: Any, noise: Any, xp: Any) -> Any:
    """Return the floor that a run's way has set, from its records along the last axis."""
    floor = MARGIN * xp.maximum(lasting_noise(gaps, noise).max(-1), noise[..., -1])
    return xp.where(xp.isfinite(floor), floor, 0)
