"""The search for the optimum within several constraints, by the steps of `newton_step.py`.

Near the end, entries are put exactly on their limits and kinks, the point is certified, and the
best such point is kept. If no x is feasible, the prices run off along a proof of that. If f is
unbounded, x runs off along a ray. After a ray, or a stall, elastic steps settle whether any x is
feasible, for that comes first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import (
    anywhere,
    control,
    default_tolerance,
    epsilon,
    huge,
    select,
    u32,
    usable_scale,
)
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.certificate import Certificate
from jaxcd._solve.infeasibility import as_weights, prove_clash, prove_ray
from jaxcd._solve.interior_point.barriers import Barriers, complementarity
from jaxcd._solve.interior_point.found_kinks import FoundKinks
from jaxcd._solve.interior_point.step import (
    MAX_HALVINGS,
    Caution,
    Iterate,
    Step,
    apart,
    newton_step,
)
from jaxcd._solve.row_certificate import Sizes, certify_at_prices
from jaxcd._status import Status

# Steps from near a limit are short. So the start keeps inside each by this many times its distance
# from meeting the rows, and by this share of its size, but by no more than this share of the box.
_COLD_MARGIN, _WARM_MARGIN, _BOX_MARGIN = 4, 0.01, 0.25
_FIRST_CARE, _GROWTH = 2, 16  # in units of ε; and the growth of either caution after trouble
_GOOD_SOLVE, _POOR_SOLVE = 1e-3, 0.1  # a step's error, relative to what it was to remove
_MOST_DAMPING_EXPONENT = 0.45  # that leaves ρ well below the curvature of a barrier
# A point is certified once the barrier and the step are below ε to this power. The next step or
# two then get to the tolerance.
_NEAR_EXPONENT = 0.4
_ACTIVE_EXPONENT = 0.7  # a slack below ε to this power counts as 0; that is within the tolerance
_PATIENCE, _PROGRESS = 12, 0.9  # steps without the residual falling to this share
_MOST_STEPS, _MOST_ELASTIC_STEPS = 200, 80  # several times what any solvable problem has taken
# Proofs are looked for after a step that falls short of this length, but not in the first few.
_SHORT_STEP, _OPENING_STEPS = 0.5, 4
_LONG_MOVE = 100  # times the size of x, which may be along a ray


class Interior(NamedTuple):
    x: Array  # the best point that has been certified, or else the latest
    certificate: Certificate
    iterate: Iterate
    found: FoundKinks | None
    first: Sizes
    caution: Caution
    idle: Array  # steps since the best point, or since the elastic steps began
    pending: Array  # the status to report if elastic steps find a feasible x; SUCCESS before them
    steps: Array
    repeats: Array
    status: Array


def begin(flat: FlatProblem, x0: Array) -> Interior:
    point, margin, inset = _inside(flat, x0)
    x, (lower, upper) = apart(flat, point)[0], flat.limits.box
    slope = jnp.abs(flat.gradient(x))
    if flat.kinks is not None:
        slope += jnp.abs(flat.kinks.slopes).max(-1)
    units = flat.constraint.units
    slope = jnp.where((lower < upper) & jnp.isfinite(slope), slope, 0)
    barrier = usable_scale((slope * apart(flat, inset)[0]).mean())
    size = (jnp.abs(x) / units).mean() + margin
    price, zero = jnp.zeros_like(flat.constraint.lower), jnp.asarray(0, u32)
    fine, found = jnp.asarray(Status.SUCCESS, jnp.int32), FoundKinks.none_yet(flat)
    return Interior(
        x=x,
        certificate=Certificate.of_nothing(x, price),
        iterate=Iterate(point, price, Barriers.of(flat, found).centered(point, inset, barrier)),
        found=found,
        first=Sizes(size, barrier * (size / margin)),
        caution=_first_caution(x),
        idle=zero,
        pending=fine,
        steps=zero,
        repeats=zero,
        status=fine,
    )


def _inside(flat: FlatProblem, x0: Array) -> tuple[Array, Array, Array]:
    """A v near x0, the margin of its entries, and how far each part of it is kept from a limit."""
    rows, barriers, x = flat.constraint, Barriers.of(flat, None), flat.limits.clip(x0)
    margin = (
        _COLD_MARGIN * (jnp.abs(rows.excess(x)) / rows.lengths).max()
        + _WARM_MARGIN * (jnp.abs(x) / rows.units).mean()
    )
    margin = usable_scale(margin)
    margins = margin * jnp.concatenate([rows.units.ravel(), rows.lengths])
    inset = jnp.minimum(_BOX_MARGIN * (barriers.upper - barriers.lower), margins)
    low, high = barriers.lower + inset, barriers.upper - inset
    x = jnp.clip(x.ravel(), low[: x.size], high[: x.size])
    return jnp.clip(jnp.concatenate([x, rows.of(x)]), low, high), margin, inset


@jax.jit  # one trace then serves the schedules of all platforms
def advance(flat: FlatProblem, state: Interior) -> Interior:
    elastic, eps = state.pending != Status.SUCCESS, epsilon(state.x)
    step = newton_step(flat, state.iterate, state.found, state.first, state.caution, elastic)
    finite = jnp.isfinite(step.decrement + step.direction.price.sum())
    failed = ~finite | (step.halvings >= MAX_HALVINGS)
    before = apart(flat, state.iterate.point)[0]
    hessian_work = 1 if flat.separable else flat.shape[1]
    state = state._replace(
        iterate=select(failed, state.iterate, step.reached),
        caution=_adapted(state.caution, failed, step.error),
        steps=state.steps + 1,
        repeats=state.repeats + step.halvings + u32(hessian_work),
    )
    state = _with_new_kinks(flat, state, before, step, ~elastic & ~failed)
    x, tol = apart(flat, state.iterate.point)[0], default_tolerance(state.x)
    work = step.sizes.work * x.size
    unsettled = complementarity(state.iterate.pairs) / work + (step.decrement / work) ** 2
    near = (unsettled <= eps**_NEAR_EXPONENT) & ~elastic & ~failed
    state = control.cond(
        near, lambda: _certified(flat, state, step.sizes), lambda: _uncertified(x, state)
    )

    worn_out = (state.caution.care * eps > 1) | (step.sizes.x > huge(x) / _LONG_MOVE)
    worn_out |= jnp.where(
        elastic,
        state.idle >= _MOST_ELASTIC_STEPS,
        (state.idle >= _PATIENCE) | (state.steps >= _MOST_STEPS),
    )
    move = apart(flat, step.direction.point)[0] / flat.constraint.units
    far = jnp.abs(move).max() > _LONG_MOVE * state.first.x
    odd = (step.length < _SHORT_STEP) | far | (state.idle > 0)
    suspect = ((odd & (state.steps > _OPENING_STEPS)) | worn_out) & ~(
        state.certificate.residual <= tol
    )
    state = state._replace(status=jnp.where(worn_out, jnp.int32(Status.STALLED), state.status))
    return control.cond(suspect, lambda: _examined(flat, state, step), lambda: state)


def _with_new_kinks(
    flat: FlatProblem, state: Interior, before: Array, step: Step, wanted: Array
) -> Interior:
    """Those that the step crossed or stopped short of. Their pairs start at the present barrier."""
    if state.found is None:
        return state
    typical, (point, _, pairs) = step.sizes.x * flat.constraint.units, state.iterate
    found, new, work = state.found.with_those_between(flat, before, step.farthest, typical, wanted)
    barriers = Barriers.of(flat, found)
    barrier = (
        complementarity(pairs) + jnp.minimum(step.decrement, step.sizes.work)
    ) / barriers.num_pairs
    fresh = barriers.terms[1].centered(point[: before.size], barrier)
    new = new.reshape(before.size, -1)
    new = jnp.pad(new, ((0, 0), (fresh.slack.shape[-1] - new.shape[-1], 0)))
    iterate = state.iterate._replace(pairs=(pairs[0], select(new, fresh, pairs[1])))
    idle = jnp.where(anywhere(new), 0, state.idle)
    return state._replace(iterate=iterate, found=found, idle=idle, repeats=state.repeats + work)


def _first_caution(x: Array) -> Caution:
    return Caution(jnp.asarray(_FIRST_CARE, x.dtype), jnp.ones((), x.dtype))


def _adapted(caution: Caution, failed: Array, error: Array) -> Caution:
    """Free entries with flat costs swamp the rest of the system, unless ρ is large enough."""
    factor = jnp.where(error > _POOR_SOLVE, _GROWTH, jnp.where(error < _GOOD_SOLVE, 0.5, 1))
    damping = jnp.clip(factor * caution.damping, 1, epsilon(error) ** -_MOST_DAMPING_EXPONENT)
    return Caution(jnp.where(failed, _GROWTH * caution.care, caution.care), damping)


def _uncertified(x: Array, state: Interior) -> Interior:
    keeps = jnp.isfinite(state.certificate.residual) | (state.pending != Status.SUCCESS)
    latest = state._replace(x=x, certificate=Certificate.of_nothing(x, state.iterate.price))
    return select(keeps, state._replace(idle=state.idle + 1), latest)


def _certified(flat: FlatProblem, state: Interior, sizes: Sizes) -> Interior:
    """An entry is on a limit if its slack is negligible, and has fallen below its multiplier."""
    x, (lower, upper) = apart(flat, state.iterate.point)[0], flat.limits.box
    size = sizes.x * flat.constraint.units
    near, slope = epsilon(x) ** _ACTIVE_EXPONENT * size, sizes.work / size
    slack, multiplier = (a[:, : x.size].reshape(2, *x.shape) for a in state.iterate.pairs[0])
    reached = (slack <= near) & (slack / size <= multiplier / slope)
    on_limits = jnp.where(reached[0], lower, jnp.where(reached[1], upper, x))
    gradient = flat.gradient(x)
    # Not onto a limit from which the cost falls steeply, as x log x does.
    gentle = jnp.abs(flat.gradient(on_limits) - gradient) <= (jnp.abs(gradient) + slope) / 2
    placed = x
    for kinks in Barriers.of(flat, state.found).terms[1:]:
        knot = flat.limits.clip(kinks.nearest_knot(x.ravel()).reshape(x.shape))
        placed = jnp.where(
            jnp.abs(knot - x) <= near + default_tolerance(x) / 2 * jnp.abs(x), knot, x
        )
    placed = jnp.where((reached[0] | reached[1]) & gentle, on_limits, placed)
    latest = certify_at_prices(flat, placed, state.iterate.price, state.first)
    best = state.certificate
    x, certificate = select(latest.residual < best.residual, (placed, latest), (state.x, best))
    idle = jnp.where(latest.residual < _PROGRESS * best.residual, 0, state.idle + 1)
    return state._replace(x=x, certificate=certificate, idle=idle)


def _examined(flat: FlatProblem, state: Interior, step: Step) -> Interior:
    """Look for a proof that there is no optimum, and begin or end the elastic steps."""
    rows, elastic = flat.constraint, state.pending != Status.SUCCESS
    x, price = apart(flat, state.iterate.point)[0], state.iterate.price
    weights = jax.vmap(as_weights, (None, 0))(rows, jnp.stack([step.direction.price, price]))
    size = jnp.minimum(step.sizes.x, _LONG_MOVE * state.first.x)
    clash = jax.vmap(prove_clash, (None, 0, None))(flat, weights, size)
    proof = Certificate.of_nothing(x, jnp.where(clash[0], weights[0], weights[1]))
    refuted = state._replace(status=jnp.int32(Status.INFEASIBLE), certificate=proof)

    feasible = (jnp.abs(rows.excess(x)) <= default_tolerance(x) * rows.volume(x)).all()
    settled = state._replace(status=jnp.where(feasible, state.pending, state.status))

    moves = jnp.stack([apart(flat, step.direction.point)[0], x])
    ray = jax.vmap(prove_ray, (None, None, 0))(flat, x, moves).any()
    pending = jnp.where(ray, jnp.int32(Status.UNBOUNDED), state.status)
    point, _, inset = _inside(flat, jnp.zeros_like(x))
    pairs = Barriers.of(flat, state.found, False).centered(point, inset, state.first.work)
    afresh = state._replace(
        iterate=Iterate(point, jnp.zeros_like(price), pairs),
        caution=_first_caution(x),
        idle=jnp.zeros_like(state.idle),
        pending=pending,
        status=jnp.int32(Status.SUCCESS),
    )
    going_on = select(elastic, settled, select(pending != Status.SUCCESS, afresh, state))
    return select(clash.any(), refuted, going_on)
