"""Trying an update on all pairs at once: its Jacobians, where it rests, and if it is linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import epsilon, ratio, usable_scale
from jaxcd._compat.inspection.error_bounds import rounding_error
from jaxcd._trees import u32
from jaxcd.theory._updates.state import StateVector
from jaxcd.theory._updates.steps import LinearSteps

JACOBIAN_ROUNDINGS = 256  # An affine map follows its Jacobian to within so many.
_NEWTON_STEPS = 3  # One finds where an affine memory rests, and the others mend its rounding.


class Probes(NamedTuple):
    """Points at random distances, on both sides of another."""

    sizes: Array  # of each entry of z
    factors: np.ndarray  # on those sizes
    tolerance: float  # as a share of the linear step


class Trials(NamedTuple):
    """An update on each pair. `changes` are always its Jacobians less the identity."""

    vector: StateVector
    pairs: Array
    places: Array
    drawn: Array  # whether each pair has a chance
    weights: Array  # c_i
    goods: int

    @property
    def size_of_x(self) -> int:
        return len(self.weights) * self.goods

    def anywhere(self, flags: Array) -> Array:
        return (flags.reshape(len(flags), -1).any(1) & self.drawn).any()

    def changes(self, z: Array, step: Array) -> Array:
        of_pair = jax.jacfwd(lambda entries, pair: self.vector.stepped(entries, pair, step)[0])
        identity = jnp.eye(self.places.shape[1], dtype=z.dtype)
        return jax.vmap(of_pair)(z[self.places], self.pairs) - identity

    def rest_from(self, z: Array, doubt_of: Callable[[Array], Array]) -> Array:
        """Return z if it rests, and else z with the memory that comes nearest to resting.

        A stale gradient that starts as 0, for one, rests at the price. The Gauss-Newton method
        finds it. Each equation is scaled to length 1, since x and the memory have other units.
        """
        if len(z) == self.size_of_x:
            return z
        step = jnp.asarray(0, u32)
        changes = lax.stop_gradient(self.changes(z, step))
        is_unknown = (self.places >= self.size_of_x) & self.drawn[:, None]
        by_memory = changes * is_unknown[:, None, :]
        lengths = usable_scale(jnp.linalg.norm(by_memory, axis=2))
        rows = by_memory / lengths[..., None]
        equations = LinearSteps(rows, self.places, jnp.ones(len(rows), z.dtype))
        normal = equations.transposed.noise(jnp.eye(len(z), dtype=z.dtype))
        inverse = jnp.linalg.pinv(normal, rtol=JACOBIAN_ROUNDINGS * epsilon(z), hermitian=True)

        def nearer(_: Array, z: Array) -> Array:
            residuals = (self._after(z[self.places], step) - z[self.places]) / lengths
            slopes = jnp.zeros_like(z).at[self.places].add((rows * residuals[..., None]).sum(1))
            return z - (inverse @ slopes).at[: self.size_of_x].set(0)

        found = lax.fori_loop(0, _NEWTON_STEPS, nearer, z)
        # Where z rests, the search adds only rounding, but its derivative still counts.
        moves = self.moves(lax.stop_gradient(z), changes, doubt_of(z), step)
        return found + lax.stop_gradient(jnp.where(moves, 0, z - found))

    def moves(self, z: Array, changes: Array, doubt: Array, step: Array) -> Array:
        """Return whether a step moves z by more than rounding and the doubt about z explain."""
        entries = z[self.places]
        allowed = self._times(jnp.abs(changes), doubt) + self._rounding(entries, step)
        return self.anywhere(~(jnp.abs(self._after(entries, step) - entries) <= allowed))

    def changes_data(self, z: Array, step: Array) -> Array:
        _, kept = jax.vmap(self.vector.stepped, (0, 0, None))(z[self.places], self.pairs, step)
        return self.anywhere(~kept)

    def bends(self, z: Array, changes: Array, probes: Probes, step: Array) -> Array:
        """Return whether the steps from any probe are not those that the Jacobians predict."""
        entries = z[self.places]
        at_rest = self._after(entries, step) - entries
        rounding = self._rounding(entries, step)

        def probe(number: Array) -> Array:
            direction = jax.random.uniform(jax.random.key(number // 2), z.shape, z.dtype, -1, 1)
            factor = jnp.asarray(probes.factors, z.dtype)[number // 2] * (1 - 2 * (number % 2))
            away = factor * probes.sizes * direction
            there = entries + away[self.places]
            error = self._after(there, step) - there - at_rest - self._times(changes, away)
            allowed = probes.tolerance * self._times(jnp.abs(changes), jnp.abs(away))
            allowed += 2 * rounding + 8 * epsilon(z) * jnp.abs(away[self.places])
            return self.anywhere(~(jnp.abs(error) <= allowed))

        return lax.map(probe, jnp.arange(2 * len(probes.factors))).any()

    def loses_total(self, changes: Array) -> Array:
        identity = jnp.eye(changes.shape[-1], dtype=changes.dtype)
        size = jnp.abs(self._in_total(jnp.abs(changes) + identity)).sum(1)
        excess = jnp.abs(self._in_total(changes).sum(1))
        return self.anywhere(excess > JACOBIAN_ROUNDINGS * epsilon(changes) * size)

    def keeping_total(self, changes: Array) -> Array:
        """Return the changes with each ∂x_i/∂x_i - 1 worked out from the total's being kept.

        Subtracting the 1 leaves a short step few digits, while the partner's entry has them all.
        """
        own = np.arange(2 * self.goods)
        excess = self._in_total(changes).sum(1)[:, own % self.goods, own]
        c = jnp.repeat(self.weights[self.pairs[:, :2]], self.goods, 1)
        return changes.at[:, own, own].add(-ratio(excess * (c != 0), c))

    def _in_total(self, changes: Array) -> Array:
        """Return c_i times the rows of x_i, with the axes (pair, i or j, good, entry)."""
        rows = changes[:, : 2 * self.goods].reshape(len(changes), 2, self.goods, -1)
        return rows * self.weights[self.pairs[:, :2], None, None]

    def _after(self, entries: Array, step: Array) -> Array:
        return jax.vmap(self.vector.stepped, (0, 0, None))(entries, self.pairs, step)[0]

    def _times(self, matrices: Array, z: Array) -> Array:
        return (matrices * z[self.places][:, None, :]).sum(2)

    def _rounding(self, entries: Array, step: Array) -> Array:
        return 2 * rounding_error(lambda entries: self._after(entries, step), entries)
