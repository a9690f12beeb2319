"""The limits and kinks as an interior-point method sees them.

Each is a set of pairs of a slack s > 0 and a multiplier z > 0, with s z = 0 at the optimum. A
Newton step aims at s z = τ, for a target τ: z ds + s dz = τ - s z. Eliminating ds and dz leaves the
barrier's gradient and its diagonal Hessian, which join those of the costs.
The arrays of a term have a leading axis of 2, for its two sides.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point.found_kinks import FoundKinks


class Pairs(NamedTuple):
    """Slacks and multipliers, or changes in them. A pair that is not in use has s = 1, z = 0."""

    slack: Array
    multiplier: Array

    @property
    def products(self) -> Array:
        return self.slack * self.multiplier


class LimitBarrier(NamedTuple):
    """The slacks are v - lower and upper - v."""

    used: Array

    def centered(self, room: Array, barrier: Array) -> Pairs:
        slack = jnp.where(self.used, room, 1)
        return Pairs(slack, jnp.where(self.used, barrier / slack, 0))

    def hessian(self, pairs: Pairs) -> Array:
        ratios = pairs.multiplier / pairs.slack
        return ratios[0] + ratios[1]

    def gradient(self, pairs: Pairs, target: Array) -> Array:
        central = jnp.where(self.used, target / pairs.slack, 0)
        return central[1] - central[0]

    def change(self, pairs: Pairs, target: Array, move: Array) -> Pairs:
        slack = jnp.where(self.used, jnp.stack([move, -move]), 0)
        multiplier = (target - pairs.multiplier * slack) / pairs.slack - pairs.multiplier
        return Pairs(slack, jnp.where(self.used, multiplier, 0))


class KinkBarrier(NamedTuple):
    """At a knot t, where the slope jumps by Δ, write x - t = p - q and pay Δ p.

    The slacks are p and q. Their multipliers are Δ - u and u, where u is the part of the jump
    that counts in the slope at x. Then dx = dp - dq gives du = (dx - offset) / (p/(Δ - u) + q/u),
    where the offset is the dx that would leave u as it is. The last axis lists the knots.
    """

    knots: Array
    jumps: Array
    first_slope: Array  # before all the knots
    used: Array

    def centered(self, x: Array, barrier: Array) -> Pairs:
        """Return the pairs with both products equal to the barrier, from a quadratic equation."""
        beyond = x[:, None] - self.knots
        unit = barrier / self._or_one(self.jumps)
        smaller = unit * (1 + unit / (jnp.hypot(beyond / 2, unit) + jnp.abs(beyond) / 2))
        slack = self._or_one(smaller + jnp.maximum(jnp.stack([beyond, -beyond]), 0))
        return Pairs(slack, jnp.where(self.used, barrier / slack, 0))

    def hessian(self, pairs: Pairs) -> Array:
        return self._curvatures(pairs).sum(-1)

    def gradient(self, pairs: Pairs, target: Array) -> Array:
        share = pairs.multiplier[1] - self._offset(pairs, target) * self._curvatures(pairs)
        return self.first_slope + share.sum(-1)

    def change(self, pairs: Pairs, target: Array, move: Array) -> Pairs:
        share = (move[:, None] - self._offset(pairs, target)) * self._curvatures(pairs)
        multiplier = jnp.stack([-share, share])
        slack = (target - pairs.slack * multiplier) / self._or_one(pairs.multiplier) - pairs.slack
        # The side with the smaller multiplier has lost digits, so it follows from the other.
        slack = jnp.where(
            pairs.multiplier[0] >= pairs.multiplier[1],
            jnp.stack([slack[0], slack[0] - move[:, None]]),
            jnp.stack([slack[1] + move[:, None], slack[1]]),
        )
        return Pairs(jnp.where(self.used, slack, 0), multiplier)

    def piece(self, x: Array, rising: Array) -> tuple[Array, Array, Array]:
        """Return the ends and the slope of x's piece. At a knot, `rising` picks the side."""
        passed = jnp.where(rising[:, None], self.knots <= x[:, None], self.knots < x[:, None])
        return (
            jnp.where(self.used & passed, self.knots, -jnp.inf).max(-1),
            jnp.where(self.used & ~passed, self.knots, jnp.inf).min(-1),
            self.first_slope + jnp.where(self.used & passed, self.jumps, 0).sum(-1),
        )

    def _curvatures(self, pairs: Pairs) -> Array:
        inverses = pairs.slack / self._or_one(pairs.multiplier)
        return jnp.where(self.used, 1 / (inverses[0] + inverses[1]), 0)

    def _offset(self, pairs: Pairs, target: Array) -> Array:
        alone = target / self._or_one(pairs.multiplier) - pairs.slack
        return alone[0] - alone[1]

    def _or_one(self, values: Array) -> Array:
        return jnp.where(self.used, values, 1)


AllPairs = tuple[Pairs, ...]  # of the limits, and of any kinks


class Piece(NamedTuple):
    """For each entry of v, an interval with no limit or knot inside, and the penalty's slope."""

    begin: Array
    end: Array
    slope: Array


class Barriers(NamedTuple):
    """All the barriers of a problem, as functions of v: the entries of x, and one for each row."""

    lower: Array
    upper: Array
    terms: tuple[Any, ...]
    entries: int

    @classmethod
    def of(
        cls, flat: FlatProblem, found: FoundKinks | None, wanted: ArrayLike = True
    ) -> "Barriers":
        """Collect the barriers, with the kinks that were `found` last.

        All are left out unless they are `wanted`.
        """
        ends = zip(flat.limits.box, flat.rows.bounds, strict=True)
        lower, upper = (jnp.concatenate([limit.ravel(), bound]) for limit, bound in ends)
        limits = LimitBarrier(jnp.isfinite(jnp.stack([lower, upper])) & (lower < upper))
        entries = flat.rows.matrix.shape[1]
        if not (parts := [(k.knots, k.jumps) for k in (flat.kinks, found) if k is not None]):
            return cls(lower, upper, (limits,), entries)
        knots, jumps = (
            jnp.concatenate(a, -1).reshape(entries, -1) for a in zip(*parts, strict=True)
        )
        first = (
            jnp.zeros_like(knots[:, 0]) if flat.kinks is None else flat.kinks.slopes[..., 0].ravel()
        )
        used = (jumps > 0) & (lower < upper)[:entries, None] & wanted
        return cls(lower, upper, (limits, KinkBarrier(knots, jumps, first * wanted, used)), entries)

    @property
    def num_pairs(self) -> Array:
        limits, *kinks = (jnp.sum(term.used.astype(self.lower.dtype)) for term in self.terms)
        return limits + 2 * sum(kinks)

    def mean_product(self, pairs: AllPairs) -> Array:
        """Return the barrier parameter μ, or NaN if no pair is in use."""
        return complementarity(pairs) / self.num_pairs

    def centered(self, v: Array, least_room: Array, barrier: Array) -> AllPairs:
        room = jnp.maximum(jnp.stack([v - self.lower, self.upper - v]), least_room)
        each = zip(self.terms, (room, v[: self.entries]), strict=False)
        return tuple(term.centered(place, barrier) for term, place in each)

    def hessian(self, pairs: AllPairs) -> Array:
        return self._added([t.hessian(own) for t, own in zip(self.terms, pairs, strict=True)])

    def gradient(self, pairs: AllPairs, targets: list[Array]) -> Array:
        each = zip(self.terms, pairs, targets, strict=True)
        return self._added([term.gradient(*arguments) for term, *arguments in each])

    def change(self, pairs: AllPairs, targets: list[Array], move: Array) -> AllPairs:
        each = zip(self.terms, pairs, targets, (move, move[: self.entries]), strict=False)
        return tuple(term.change(*arguments) for term, *arguments in each)

    def piece(self, v: Array, rising: ArrayLike) -> Piece:
        if len(self.terms) == 1:
            return Piece(self.lower, self.upper, jnp.zeros_like(v))
        x = v[: self.entries]
        rising = jnp.broadcast_to(rising, v.shape)[: self.entries]
        begin, end, slope = self.terms[1].piece(x, rising)
        return Piece(
            jnp.maximum(self.lower, self._padded(begin, -jnp.inf)),
            jnp.minimum(self.upper, self._padded(end, jnp.inf)),
            self._padded(slope, 0),
        )

    def _added(self, parts: list[Array]) -> Array:
        return parts[0] if len(parts) == 1 else parts[0] + self._padded(parts[1], 0)

    def _padded(self, of_entries: Array, of_rows: float) -> Array:
        return jnp.pad(of_entries, (0, len(self.lower) - self.entries), constant_values=of_rows)


def complementarity(pairs: AllPairs) -> Array:
    """Return Σ s z."""
    return sum((jnp.sum(own.products) for own in pairs[1:]), jnp.sum(pairs[0].products))


def longest_steps(pairs: AllPairs, changes: AllPairs, share: Any) -> tuple[Array, Array]:
    """Return the lengths, up to 1, that use this share of the nearest slack and multiplier."""

    def longest(side: int) -> Array:
        each = zip(pairs, changes, strict=True)
        rates = [jnp.max(jnp.where(d[side] < 0, -d[side] / p[side], 0)) for p, d in each]
        return share / functools.reduce(jnp.maximum, rates, share)

    return longest(0), longest(1)


def moved(pairs: AllPairs, changes: AllPairs, primal: Array, dual: Array) -> AllPairs:
    return tuple(
        Pairs(own.slack + primal * change.slack, own.multiplier + dual * change.multiplier)
        for own, change in zip(pairs, changes, strict=True)
    )
