"""A problem near its optimum, where pair steps are linear maps of the error.

There a smooth cost is its quadratic model. An entry that a limit or a kink holds, at a price that
is strictly off its slope, no longer moves. So only the *free* entries have an error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._execution.inputs import check_call
from jaxcd._execution.method import Method
from jaxcd._methods.steps.learned_curvature import CURVATURE_MARGIN
from jaxcd._model.flat import FlatProblem
from jaxcd._model.layout import Layout
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._problem.reading.numbers import first_where
from jaxcd._results.solution import Solution
from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd._solve.optimality.scales import allowed_shift
from jaxcd._trees import PyTree
from jaxcd.theory._analyze import solved

_PROBE = 4  # times the distance within which `solve` knows an entry
_UNRESOLVED = 2  # Curvatures that differ by this factor across a probe have no value at x*.


class LocalModel(NamedTuple):
    """The problem near x*, as NumPy arrays in float64 that always have an axis of goods."""

    hessians: np.ndarray  # (N, n, n), with rows and columns of 0 for entries that are held
    lipschitz: np.ndarray
    weight: np.ndarray
    free: np.ndarray  # (N, n)
    arriving: np.ndarray  # These entries are held at x*, but a run may start with them elsewhere.
    layout: Layout

    @property
    def dimension(self) -> int:
        """The number of independent directions that keep the total."""
        return int(self.free.sum() - (self.free & (self.weight != 0)[:, None]).any(0).sum())


class _Readings(NamedTuple):
    flat: FlatProblem
    distribution: Any
    on_edge: Array  # Whether an entry is on a limit or a kink.
    margin: Array  # By how much its price is off the nearer slope that would let it move.
    slope_error: Array
    hessians: Array  # at x*, just below it and just above it
    rise: Array  # the gradient's change across the probe, over the probe's length


def local_model(
    problem: Problem, method: Method, optimum: Solution | None = None
) -> tuple[LocalModel, ByBlocks | ByEdges]:
    """Return the model of `Pairwise` and the distribution of its pairs, or raise with the cause."""
    problem, method, _ = check_call(problem, method)
    if problem.total is None:
        raise no_rate("it is derived for a fixed total, and this problem has a range")
    best = optimum or solved(problem)
    flat, distribution, on_edge, margin, slope_error, hessians, rise = jax.device_get(
        _read(problem, method, best.x, best.price)
    )
    count = flat.num_blocks
    noise = epsilon(flat) ** 0.5

    def refuse(mask: np.ndarray, cause: str) -> None:
        if (block := first_where(mask)) is not None:
            raise no_rate(cause.format(flat.layout.name_block(block)))

    fixed = np.zeros(flat.shape, bool) if flat.limits.ends is None else np.equal(*flat.limits.ends)
    refuse(
        on_edge & ~fixed & ~(margin > slope_error),
        "there is a tie: {} is on a limit or a kink, and the price equals its slope there",
    )
    free = (~on_edge & ~fixed).reshape(count, -1)
    goods = free.shape[1]
    both_free = free[:, :, None] & free[:, None, :]
    hessians = np.where(both_free, np.asarray(hessians, float).reshape(3, count, goods, goods), 0)
    refuse(~np.isfinite(hessians).all((0, 2, 3)), "{} has no finite curvature at the optimum")
    values = np.linalg.eigvalsh(hessians)
    if flat.lipschitz is not None:
        lipschitz = np.asarray(flat.lipschitz, float)
    elif goods == 1 and free.all():
        lipschitz = CURVATURE_MARGIN * values[0, :, 0]  # That is what the method learns.
    else:
        raise no_rate("with goods, limits or kinks it needs lipschitz for every block")
    refuse(values[0, :, -1] > lipschitz * (1 + noise), "lipschitz is below the curvature of {}")
    if flat.separable:
        steepest = np.where(free, np.reshape(rise, free.shape), 0).max(1)
        refuse(steepest > _UNRESOLVED * lipschitz, "the slope of {} jumps at the optimum")
    unresolved = values.max(0) > _UNRESOLVED * values.min(0) + _rounding(values, flat)
    vanishing = values.max(0) <= noise * lipschitz[:, None]
    refuse(
        unresolved & ~vanishing, "{} has no curvature at the optimum: it vanishes or jumps there"
    )
    own, vectors = np.linalg.eigh(hessians[0])
    own = np.where(unresolved | (own <= _rounding(values, flat)), 0, own)
    cleaned = (vectors * own[:, None, :]) @ vectors.swapaxes(1, 2)
    weight = (
        np.ones(count)
        if flat.constraint.weight is None
        else np.asarray(flat.constraint.weight, float)
    )
    arriving = (on_edge & ~fixed).reshape(free.shape)
    model = LocalModel(cleaned, lipschitz, weight, free, arriving, flat.layout)
    _require_curvature(model, own)
    return model, distribution


def _rounding(values: np.ndarray, flat: FlatProblem) -> np.ndarray:
    """Return the error of each block's eigenvalues. A scalar block has none."""
    return 8 * (values.shape[-1] - 1) * epsilon(flat) * values[0, :, -1:]


def _require_curvature(model: LocalModel, eigenvalues: np.ndarray) -> None:
    if not model.dimension:
        raise no_rate(
            "there is no curvature at the optimum, because limits or kinks hold all blocks but "
            "one. Runs then end exactly there"
        )
    # The total can pin one flat direction for each good, and no more.
    flat_directions = (eigenvalues == 0).sum(1) - (~model.free).sum(1)
    pinned = model.free.sum() - model.dimension
    if flat_directions.sum() > pinned or flat_directions[model.weight == 0].any():
        block = model.layout.name_block(int(np.flatnonzero(flat_directions)[-1]))
        raise no_rate(f"{block} has no curvature at the optimum, so the fall may be a power law")


def no_rate(cause: str) -> ValueError:
    return ValueError(f"There is no asymptotic rate: {cause}.")


def probe_length(flat: FlatProblem, x: Array) -> Array:
    """Return a distance from the x that `solve` gave within which each entry of x* surely lies."""
    return _PROBE * allowed_shift(flat, x, default_tolerance(flat)) + flat.resolution


@jitted_for_one_pass
def _read(problem: Problem, method: Method, best: PyTree, price: Array) -> _Readings:
    flat = flat_of(problem)
    x = flat.layout.join(best)
    tol = default_tolerance(flat)
    probe = probe_length(flat, x)
    target = flat.total.slopes_at(price)
    points = flat.limits.clip(jnp.stack([x, x - probe, x + probe]))
    gradients, hessians = lax.map(lambda y: (flat.gradient(y), flat.hessian(y)), points)
    at_lower, at_upper = flat.limits.reached(x, probe)
    below = flat.slopes_beside(points[1], gradients[0])[0]
    above = flat.slopes_beside(points[2], gradients[0])[1]
    on_edge = at_lower | at_upper | (below < above)
    below = jnp.where(at_lower, -jnp.inf, below)
    above = jnp.where(at_upper, jnp.inf, above)
    rounding = _PROBE * tol * (jnp.abs(target) + jnp.nan_to_num(jnp.abs(gradients[0]), posinf=0))
    change = jnp.nan_to_num(jnp.abs(gradients[2] - gradients[1]), posinf=0)
    margin = jnp.minimum(target - below, above - target)
    rise = (change - rounding) / (2 * probe)
    return _Readings(
        flat,
        method._distribution(flat),
        on_edge,
        margin,
        rounding + change,
        hessians,
        rise,
    )
