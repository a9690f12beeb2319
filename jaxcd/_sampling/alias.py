"""Walker's alias table, for O(1) draws from any distribution.

Masses are fixed-point numbers, a whole part and 32 bits of fraction, so building the table is
exact in float32 too. Slot s keeps its own index when the coin is below table[s, 0], and
otherwise gives table[s, 1]. Light slots (mass below 1) are topped up, in order, by heavy ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.indexing import put, take
from jaxcd._compat import control
from jaxcd._kernel.runs import Batching, alone
from jaxcd._trees import u32

_ALWAYS = u32(0xFFFFFFFF)


def alias_table(weights: Array) -> Array:
    """Return the (N, 2) table for probabilities proportional to weights."""
    weights = lax.stop_gradient(weights)
    return alone(lambda: sweep(*masses(weights)), Batching(weights.dtype))


def pick(table: Array, slot: Array, coin: Array) -> Array:
    row = take(table, slot)
    return jnp.where(coin < row[..., 0], slot, row[..., 1])


def masses(weights: Array) -> tuple[Array, Array]:
    """Return whole parts and fractions of the weights, scaled to a mean of 1."""
    largest = weights.max()
    mass = weights / largest
    mass /= mass.mean()
    # Some slot must be heavy, and a GPU does not promise even that w / w is 1.
    mass = jnp.where(weights == largest, jnp.maximum(mass, 1), mass)
    whole = jnp.floor(mass)
    return whole.astype(jnp.int32), ((mass - whole) * 2.0**32).astype(u32)


class _Sweep(NamedTuple):
    keep: Array
    alias: Array
    light: Array  # the next slot that may need topping up
    heavy: Array  # the next slot that may become the donor
    donor: Array
    balance: Array  # the whole part of the mass that the donor has to spare
    rest: Array  # and its fraction


def sweep(whole: Array, fraction: Array) -> Array:
    """Build the table in one pass."""
    size = u32(len(whole))

    def trip(now: _Sweep) -> _Sweep:
        # While the donor has mass to spare, top up the next light slot; else find a new donor.
        giving = now.balance >= 0
        slot = jnp.where(giving, now.light, now.heavy)
        matched = giving == (take(whole, slot) <= 0)
        recruited = matched & ~giving
        donor = jnp.where(recruited, slot, now.donor)
        served = jnp.where(matched, jnp.where(giving, slot, now.donor), size)
        rest = now.rest + jnp.where(matched, take(fraction, slot), u32(0))
        return _Sweep(
            keep=put(now.keep, jnp.where(recruited, now.donor, size), now.rest),
            alias=put(now.alias, served, donor),
            light=now.light + giving,
            heavy=now.heavy + ~giving,
            donor=donor,
            balance=now.balance + jnp.where(matched, take(whole, slot) - 1, 0) + (rest < now.rest),
            rest=rest,
        )

    def unfinished(now: _Sweep) -> Array:
        return jnp.where(now.balance >= 0, now.light, now.heavy) < size

    slots = jnp.arange(size, dtype=u32)
    first = jnp.where(whole > 0, slots, size - u32(1)).min()
    spare = jnp.zeros(1, u32)  # It takes the writes of trips that only move a pointer.
    # Slots that rounding leaves over at the end keep these rows.
    keep = jnp.concatenate([jnp.where(whole > 0, _ALWAYS, fraction), spare])
    alias = jnp.concatenate([jnp.where(whole > 0, slots, first), spare])
    mass = take(whole, first) - 1, take(fraction, first)
    start = _Sweep(keep, alias, jnp.asarray(0, u32), first + u32(1), first, *mass)
    end = control.while_loop(unfinished, trip, start)
    return jnp.stack([end.keep[:-1], end.alias[:-1]], axis=1)
