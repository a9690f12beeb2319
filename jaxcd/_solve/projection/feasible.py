"""Feasible points: the nearest one, the start of a run, and one that is cleared of drift."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.floats import epsilon, tiny
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.kkt.system import Vector, factor, join, split
from jaxcd._solve.projection.knapsack import Model, minimize_model
from jaxcd._solve.projection.within_rows import nearest_within_rows
from jaxcd._trees import PyTree

_ROUNDINGS = 16  # in δ: enough for the factorization of redundant rows to succeed


def project(flat: FlatProblem, x: Array) -> Array:
    """Return the nearest feasible point. Within rows it is NaN if none is found."""
    if flat.has_rows:
        return nearest_within_rows(flat, x)
    # If clipping alone leaves a range, the nearer bound binds.
    total = flat.sum.fixed_near(flat.limits.clip(x))
    return minimize_model(Model.distance_to(x), total, flat.limits)[0]


def start_of(flat: FlatProblem, x0: PyTree = None) -> Array:
    """Return the user's x0 as an array, or else the feasible point nearest to zero."""
    return project(flat, jnp.zeros(flat.shape, flat.dtype)) if x0 is None else flat.layout.join(x0)


def rebalance(flat: FlatProblem, x: Array, levels: Array | None = None) -> Array:
    """Undo rounding drift in the constraints, without moving a block off a limit or a kink.

    `levels` are the values that inequalities should have; by default, any that they allow.
    """
    held, still = lax.stop_gradient((flat, x))
    levels = held.constraint.levels(still) if levels is None else lax.stop_gradient(levels)
    # In exact arithmetic this does nothing, so derivatives pass straight through.
    corrected = jax.custom_jvp(_without_drift)
    corrected.defjvp(lambda primals, tangents: (corrected(*primals), tangents[0]))
    return corrected(x, held, levels)


def _without_drift(x: Array, flat: FlatProblem, levels: Array) -> Array:
    room = jnp.minimum(jnp.abs(x), flat.limits.room(x))
    if flat.kinks is not None:
        room = jnp.minimum(room, jnp.abs(flat.kinks.nearest_kink(x) - x))
    if flat.has_rows:
        return flat.limits.clip(x + _least_move(flat.rows, x, levels, room))
    return flat.limits.clip(flat.sum.fixed_at(levels).fill(x, x - room, x + room))


def _least_move(rows: LinearRows, x: Array, levels: Array, room: Array) -> Array:
    """Return the move to these levels that is least, relative to each entry's room."""
    allowed = (epsilon(x) * rows.scale(x)) ** 2 + tiny(x) ** 0.5  # A row may keep its rounding.
    weights = jnp.where(room > 0, 1 / (room**2 + tiny(x) ** 0.5), jnp.inf)
    diagonal = join(weights, jnp.full_like(levels, jnp.inf))
    solve = factor(rows, jnp.zeros_like(x), diagonal, _ROUNDINGS, elasticity=allowed).solve
    move, _ = split(rows, solve(Vector(jnp.zeros_like(diagonal), levels - rows.of(x))).v)
    return jnp.clip(jnp.nan_to_num(move), -room, room)
