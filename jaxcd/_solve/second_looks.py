"""Verdicts that few searches need. A plain call compiles them only then."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance
from jaxcd._compat.caches import jitted
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._model.flat import FlatProblem
from jaxcd._model.slack import and_its_slack, with_slack
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._results.diagnosis import first_of
from jaxcd._results.solution import Solution
from jaxcd._solve.optimality.convexity import is_visibly_nonconvex
from jaxcd._solve.optimality.placement import placement_of
from jaxcd._solve.optimality.rays import is_ray, keeping_total
from jaxcd._status import Imprecision, Status
from jaxcd._trees import PyTree

MAY_BE_UNBOUNDED = (Status.STALLED, Status.MAX_STEPS, Status.NOT_CONVEX)


@jitted_for_one_pass
def with_placement_checked(problem: Problem, x0: PyTree, tol: Array, found: Solution) -> Solution:
    """Withdraw a success whose x the precision cannot place."""
    flat = flat_of(problem)
    x = flat.layout.join(found.x)
    price = flat.constraint.join_prices(found.price, found.prices)
    residual, cause = placement_of(flat, x, price, _near(flat, x0))
    unplaced = found.converged & (residual > jnp.maximum(tol, default_tolerance(x)))
    return dataclasses.replace(
        found,
        status=jnp.where(unplaced, jnp.int32(Status.STALLED), found.status),
        residual=jnp.where(unplaced, residual, found.residual),
        _imprecision=jnp.where(unplaced, cause, jnp.int32(Imprecision.NONE)),
    )


@jitted
def with_rays_probed(problem: Problem, x0: PyTree, found: Solution) -> Solution:
    """Tell an unbounded problem from a search that failed.

    Far out along a ray, rounding can also make a convex cost look as if it were not.
    """
    if (flat := flat_of(problem)).has_rows:
        return found  # the search within several constraints looks for rays itself
    x = flat.layout.join(found.x)
    x = and_its_slack(flat, x)
    near = and_its_slack(flat, _near(flat, x0))
    flat = with_slack(flat)
    start = flat.total.fill(near, *flat.limits.box)
    failed = jnp.isin(found.status, jnp.array(MAY_BE_UNBOUNDED, jnp.int32))
    failed &= found._imprecision == Imprecision.NONE
    ray = is_ray(flat.in_rows(), x, keeping_total(flat, x - start))
    unbounded = failed & ray & ~is_visibly_nonconvex(flat, start)
    return dataclasses.replace(
        found,
        status=first_of((unbounded, Status.UNBOUNDED), (True, found.status)),
        gap=jnp.where(unbounded, jnp.inf, found.gap),
    )


def _near(flat: FlatProblem, x0: PyTree) -> Array:
    """Return the point from which the search set out."""
    return flat.limits.nearest_to_zero if x0 is None else flat.limits.clip(flat.layout.join(x0))
