"""Solving the KKT system with the factor of a nearby one, by a Krylov method.

The factor holds the proximal terms ρ and δ. Plain iterative refinement, z ← z + solve(r(z)), undoes
them at once in most directions, and hardly at all in a few. So before each solve, z takes the
combination of its last few moves that leaves the least residual. The moves are kept with the
changes that they made in the residual, and those changes are kept orthonormal, so the combination
needs only their products with r. This is the generalized conjugate residual method (Eisenstat,
Elman and Schultz, 1983), preconditioned by the factor.

Residuals are measured anew at each point, not updated. So the equations may be mildly nonlinear,
and the last residual is the true one.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._compat import control
from jaxcd._solve import tuning
from jaxcd._solve.kkt.system import Vector
from jaxcd._trees import u32


class Measured(Protocol):
    """A point with its residual, and whatever else the caller wants to know of it."""

    @property
    def point(self) -> Vector: ...

    @property
    def missed(self) -> Vector: ...

    @property
    def unsolved(self) -> Array:
        """Whether another solve is wanted."""


M = TypeVar("M", bound=Measured)


class _Basis(NamedTuple):
    """A row for each of the last moves, with the newest first."""

    moves: Array
    changes: Array  # of the weighted residual
    residual: Array  # where the last move ended, and NaN before the first
    point: Array

    def extended_to(self, residual: Array, point: Array) -> "_Basis":
        """Add the move to this point, unless what is new in its change is only rounding."""
        change, move = self.along(residual - self.residual, point - self.point)
        length = jnp.sqrt((change**2).sum())
        eps = epsilon(length)
        usable = length > eps + eps**0.5 * jnp.sqrt((residual**2).sum())

        def pushed(row: Array, rows: Array) -> Array:
            return jnp.vstack([jnp.where(usable, row / length, 0), rows[:-1]])

        return _Basis(pushed(move, self.moves), pushed(change, self.changes), residual, point)

    def along(self, residual: Array, move: Array) -> tuple[Array, Array]:
        """Return a residual less its part in the span of the changes, and the move to match."""
        shares = (self.changes * residual).sum(1)[:, None]
        return residual - (shares * self.changes).sum(0), move - (shares * self.moves).sum(0)


def refined(
    solve: Callable[[Vector], Vector],
    measure: Callable[[Vector, M], M],
    first: M,
    weights: Vector,
    most: int,
) -> M:
    """Improve a point by up to `most` solves, and return its measurement.

    `measure` also gets the last measurement, or `first`, of which only the point need be right.
    `weights` make the equations' residuals alike in size.
    """
    size, weight = len(first.point.v), jnp.concatenate(weights)

    def improved(basis: _Basis, now: M) -> tuple[_Basis, Vector]:
        residual, point = weight * jnp.concatenate(now.missed), jnp.concatenate(now.point)
        basis = basis.extended_to(residual, point)
        residual, point = basis.along(residual, point)
        step = solve(Vector(*jnp.split(residual / weight, [size])))
        return basis, Vector(*jnp.split(point, [size])).plus(step)

    def trip(state: tuple[_Basis, M, Array]) -> tuple[_Basis, M, Array]:
        basis, now, trips = state
        # The first trip only measures, which spares compiling that a second time.
        basis, point = control.cond(trips > 0, improved, lambda b, _: (b, now.point), basis, now)
        return basis, measure(point, now), trips + 1

    def going(state: tuple[_Basis, M, Array]) -> Array:
        return state[1].unsolved & (state[2] <= most)

    rows = jnp.zeros((min(tuning.KRYLOV_MOVES, most - 1), len(weight)), weight.dtype)
    empty = _Basis(rows, rows, weight * jnp.nan, weight)
    return control.while_loop(going, trip, (empty, first, jnp.asarray(0, u32)))[1]
