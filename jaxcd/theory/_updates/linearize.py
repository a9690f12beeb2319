"""Linearizing a pair method's update where it rests, and checking that this is sound."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import default_tolerance, epsilon, usable_scale
from jaxcd._compat.internals import under_transformation
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._compat.settings import with_highest_precision
from jaxcd._execution.method import Method
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._results.solution import Solution
from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd._sampling.network.connectivity import shares_of
from jaxcd._solve.projection.feasible import start_of
from jaxcd._solve.solve import solve
from jaxcd._trees import PyTree, is_traced, u32
from jaxcd.theory._analyze import solved
from jaxcd.theory._local import probe_length
from jaxcd.theory._quadratic import is_quadratic
from jaxcd.theory._updates.state import StateVector
from jaxcd.theory._updates.steps import LinearSteps
from jaxcd.theory._updates.trials import JACOBIAN_ROUNDINGS, Probes, Trials

MOST_JACOBIAN_ENTRIES = 2 * 10**7  # of all pairs together, which is about 1 GB at work
_FAR_PROBES = 4.0 ** np.arange(-5, 15)  # times the size of each entry
_NEAR_PROBES = np.full(4, 4.0)  # times the distance within which the point of rest is known
_SMOOTH_ERROR = 1 / 8  # of the step at a near probe. A kink makes an error of about a half.


class Faults(NamedTuple):
    """What would make the linearization wrong."""

    bad_input: Any
    held: Any
    not_quadratic: Any
    no_curvature: Any
    not_finite: Any
    changes_data: Any
    moves: Any
    loses_total: Any
    not_affine: Any
    not_smooth: Any


_CAUSES = Faults(
    "the optimum was not found, x0 is not feasible, or the sampling is not valid",
    "a limit or a kink can hold a block, which is not linear",
    "a cost is not quadratic",
    "some direction has no curvature at the optimum, so the fall may be a power law",
    "the update or its derivative is not finite at the optimum",
    "its memory changes by itself, whatever x is. For a schedule, let update name step",
    "the update does not rest at the optimum, with any memory",
    "the update does not keep the total",
    "the update is not affine in x and in its memory",
    "the update has a kink or a jump at the optimum",
)


class Linearized(NamedTuple):
    """A method near its point of rest. The memory is in units that make it as large as x."""

    steps: LinearSteps  # If the update names `step`, its changes have a leading axis of steps.
    hessians: Array  # (N, n, n)
    starts: Array  # Its columns span the errors z with which a run near x* can start.
    start: Array  # the error at x0


class Refused(ValueError):
    """There is no theory for this method. The text is the cause."""


def linearize(
    problem: Problem,
    method: Method,
    x0: PyTree,
    optimum: Solution | None,
    horizon: int | None,
    most: int,
) -> tuple[Linearized, Array]:
    """Return the model and whether it is sound. If it is known not to be, raise `Refused`.

    With a `horizon`, it must hold everywhere for so many steps, and else only near x*. `most` is
    the largest size of z.
    """
    best = optimum or (solve(problem) if under_transformation() else solved(problem))
    model, faults = _linearized(
        problem, method, best.x, best.converged, x0, horizon=horizon, most=most
    )
    for cause, found in zip(_CAUSES, faults, strict=True):
        if not is_traced(found) and found:
            raise Refused(cause)
    return model, ~jnp.array(faults).any()


@jitted_for_one_pass
@with_highest_precision
def _linearized(
    problem: Problem,
    method: Method,
    best: PyTree,
    converged: Array,
    x0: PyTree,
    *,
    horizon: int | None,
    most: int,
) -> tuple[Linearized, Faults]:
    flat = flat_of(problem)
    x = flat.layout.join(best)
    first_x = start_of(flat, x0)
    rule = method._pair_rule(problem)
    distribution = method._distribution(flat)
    assert isinstance(distribution, ByBlocks | ByEdges)
    if rule is None:
        raise Refused(f"under jit, vmap and grad it takes no {type(method).__name__}")
    if problem.total is None:
        raise Refused("it is derived for a fixed total, and this problem has a range")
    if "key" in rule.asks_for:
        raise Refused("the update names key, so it is random")
    if "step" in rule.asks_for and horizon is None:
        raise Refused("the update names step, so it changes with time")
    vector = StateVector(rule, flat, x)
    if not vector.holds_only_floats:
        raise Refused("x depends on memory that is not floats")
    if (size := len(vector.first)) > most:
        raise Refused(f"x and the memory have {size:,} entries, and the limit is {most:,}")
    pairs, chances = _pairs_of(distribution, flat)
    places = jax.vmap(vector.places)(pairs)
    times = jnp.arange(max(horizon or 1, 1) if "step" in rule.asks_for else 1, dtype=u32)
    if (entries := len(times) * places.size * places.shape[1]) > MOST_JACOBIAN_ENTRIES:
        raise Refused(
            f"the Jacobians of all pairs have {entries:,} entries, and the limit is "
            f"{MOST_JACOBIAN_ENTRIES:,}"
        )

    goods = math.prod(flat.layout.shape)
    update = Trials(vector, pairs, places, chances > 0, _weights_of_total(flat), goods)
    doubt = lax.stop_gradient(probe_length(flat, x)).ravel()
    from_x = jax.jacfwd(lambda entries: vector.start(entries.reshape(x.shape)))(x.ravel())

    def uncertainty(z: Array) -> Array:
        return jnp.abs(from_x) @ doubt + default_tolerance(z) * jnp.abs(z)

    rest = update.rest_from(vector.first, uncertainty)
    changes = lax.map(functools.partial(update.changes, rest), times)
    extent = usable_scale(jnp.maximum(flat.scale(x), flat.scale(first_x))).max()
    units = _units(changes, update, jnp.abs(from_x).sum(1) + jnp.abs(vector.first - rest) / extent)
    if horizon is None:
        near = jnp.maximum(uncertainty(rest), units * doubt.min())
        probes = Probes(near, _NEAR_PROBES, _SMOOTH_ERROR)
    else:
        probes = Probes(units * extent, _FAR_PROBES, JACOBIAN_ROUNDINGS * epsilon(x))

    def check(now: tuple[Array, Array]) -> tuple[Array, ...]:
        step, jacobians = now
        return (
            update.anywhere(~jnp.isfinite(jacobians)),
            update.changes_data(at, step),
            update.moves(at, jacobians, uncertainty(at), step),
            update.loses_total(jacobians),
            update.bends(at, jacobians, probes, step),
        )

    at = lax.stop_gradient(rest)
    seen = lax.map(check, (times, lax.stop_gradient(changes)))
    not_finite, changes_data, moves, loses_total, bends = (flags.any() for flags in seen)
    faults = Faults(
        bad_input=~(converged & flat.can_start_at(first_x) & distribution.is_valid()),
        held=_is_held(flat, x, doubt.reshape(x.shape) if horizon is None else jnp.inf),
        not_quadratic=horizon is not None and ~is_quadratic(flat, x, first_x).all(),
        no_curvature=horizon is None and _lacks_curvature(flat, x, doubt.reshape(x.shape)),
        not_finite=not_finite,
        changes_data=changes_data,
        moves=moves,
        loses_total=loses_total,
        not_affine=bends & (horizon is not None),
        not_smooth=bends & (horizon is None),
    )
    changes = jax.vmap(update.keeping_total)(changes)
    changes *= units[places][:, None, :] / units[places][:, :, None]
    along = jax.vmap(lambda row: flat.total.tangent(row.reshape(x.shape)).ravel())(from_x)
    starts = jnp.column_stack([along, (vector.first - rest) / extent]) / units[:, None]
    return Linearized(
        LinearSteps(changes if "step" in rule.asks_for else changes[0], places, chances),
        flat.hessian(x).reshape(-1, goods, goods),
        starts,
        (vector.start(x + flat.total.tangent(first_x - x)) - rest) / units,
    ), faults


def _pairs_of(distribution: ByBlocks | ByEdges, flat: FlatProblem) -> tuple[Array, Array]:
    """Return each (i, j, edge) with its chance. An update may treat i and j differently."""
    count = flat.num_blocks
    shares = shares_of(distribution, count, jnp).astype(flat.dtype)
    if isinstance(distribution, ByEdges):
        numbers = jnp.arange(len(shares), dtype=u32)
        return jnp.column_stack([distribution.edges, numbers]).astype(u32), shares
    first, other = jnp.divmod(jnp.arange(count * (count - 1), dtype=u32), u32(count - 1))
    pairs = jnp.column_stack([first, other + (other >= first), 0 * first])
    return pairs.astype(u32), shares[first] / (count - 1)


def _weights_of_total(flat: FlatProblem) -> Array:
    weight = flat.constraint.weight
    return jnp.ones(flat.num_blocks, flat.dtype) if weight is None else weight


def _units(changes: Array, update: Trials, known: Array) -> Array:
    """Return the size that an error of 1 in x gives each entry of z, along its shortest way."""
    couplings = lax.stop_gradient(jnp.abs(changes).max(0))
    places = update.places

    def spread(_: Array, units: Array) -> Array:
        reached = jnp.zeros_like(units).at[places].max((couplings * units[places][:, None]).sum(2))
        return jnp.where(units > 0, units, reached)

    known = lax.stop_gradient(known).at[: update.size_of_x].set(1)
    return usable_scale(lax.fori_loop(0, places.shape[1], spread, known))


def _is_held(flat: FlatProblem, x: Array, reach: Any) -> Array:
    """Return whether a limit or a kink lies within this reach of x."""
    lower, upper = flat.limits.box
    held = jnp.isfinite(lower) & (x - lower <= reach) | jnp.isfinite(upper) & (upper - x <= reach)
    if flat.kinks is not None:
        held |= flat.kinks.slope_below(x - reach) < flat.kinks.slope_above(x + reach)
    return held.any()


def _lacks_curvature(flat: FlatProblem, x: Array, doubt: Array) -> Array:
    """The total pins one block, so it takes two whose curvature vanishes or is not resolved."""
    goods = math.prod(flat.layout.shape)
    hessians = lax.map(flat.hessian, lax.stop_gradient(jnp.stack([x, x - doubt, x + doubt])))
    hessians = lax.stop_gradient(hessians).reshape(3, -1, goods, goods)
    values = hessians[..., 0] if goods == 1 else jnp.linalg.eigvalsh(hessians)
    least = values[..., 0]
    rounding = 8 * (goods - 1) * epsilon(x) * values[0, :, -1]
    return (2 * least.min(0) <= least.max(0) + rounding).sum() > 1
