"""Solving the KKT system with the factor of a nearby one, by a Krylov method.

The factor holds the proximal terms ρ and δ. Plain iterative refinement, z ← z + solve(r(z)), undoes
them at once in most directions, and hardly at all in a few. So where a solve gained little, z takes
the combination of its last few moves that leaves the least residual. The moves are kept with the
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
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.kkt.system import Vector
from jaxcd._trees import u32


class Measured(Protocol):
    """A point with its residual, and whatever else the caller wants to know of it."""

    @property
    def point(self) -> Vector: ...

    @property
    def missed(self) -> Vector: ...

    @property
    def beyond_rounding(self) -> Array:
        """Whether the residual is more than noise, so that making it smaller means something."""

    @property
    def unsolved(self) -> Array:
        """Whether another solve is wanted."""


M = TypeVar("M", bound=Measured)


class _Basis(NamedTuple):
    """A state is a weighted residual and a point, as two rows. A move is a difference of states."""

    moves: Array  # the last few, with the newest first
    state: Array  # where the last one ended
    length: Array  # of its residual, and infinite before the first

    def reduced(self, state: Array) -> Array:
        """Return a state less the moves that leave the least of its residual."""
        shares = (self.moves[:, 0] * state[0]).sum(1)
        return state - (shares[:, None, None] * self.moves).sum(0)

    def extended_to(self, state: Array) -> "_Basis":
        """Add the move to this state, unless what is new in its residual is only rounding."""
        move = self.reduced(state - self.state)
        eps = epsilon(state)
        length = jnp.sqrt((move[0] ** 2).sum())
        move = jnp.where(length > eps + eps**0.5 * self.length, move / length, 0)
        return self._replace(moves=jnp.concatenate([move[None], self.moves[:-1]]))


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
    size = len(first.point.v)
    weight = jnp.concatenate(weights)

    def improved(basis: _Basis, now: M) -> tuple[_Basis, Vector]:
        state = jnp.stack([weight * jnp.concatenate(now.missed), jnp.concatenate(now.point)])
        length = jnp.sqrt((state[0] ** 2).sum())

        def accelerated() -> tuple[Array, Array]:
            extended = basis.extended_to(state)
            return extended.moves, extended.reduced(state)

        slow = (length > tuning.SLOW_REFINEMENT * basis.length) & now.beyond_rounding
        moves, (residual, point) = control.cond(slow, accelerated, lambda: (basis.moves, state))
        step = solve(Vector(*jnp.split(residual / weight, [size])))
        return _Basis(moves, state, length), Vector(*jnp.split(point, [size])).plus(step)

    def trip(state: tuple[_Basis, M, Array]) -> tuple[_Basis, M, Array]:
        basis, now, trips = state
        # The first trip only measures, which spares compiling that a second time.
        basis, point = control.cond(trips > 0, improved, lambda b, _: (b, now.point), basis, now)
        return basis, measure(point, now), trips + 1

    def going(state: tuple[_Basis, M, Array]) -> Array:
        return state[1].unsolved & (state[2] <= most)

    moves = jnp.zeros((tuning.KRYLOV_MOVES, 2, len(weight)), weight.dtype)
    empty = _Basis(moves, moves[0], jnp.asarray(jnp.inf, weight.dtype))
    return control.while_loop(going, trip, (empty, first, jnp.asarray(0, u32)))[1]
