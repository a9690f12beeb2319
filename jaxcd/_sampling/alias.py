"""Walker's alias table, for O(1) draws from any distribution.

Masses are fixed-point numbers, a whole part and 32 bits of fraction, so building the table is
exact in float32 too. Slot s keeps its own index when the coin is below table[s, 0], and
otherwise gives table[s, 1]. Light slots (mass below 1) are topped up, in order, by heavy ones.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.indexing import put, take, take_cell
from jaxcd._arrays.loops import element_by_element
from jaxcd._compat import control
from jaxcd._compat.control import count_up
from jaxcd._compat.native import native
from jaxcd._trees import u32

_ALWAYS = u32(0xFFFFFFFF)


def alias_table(weights: Array) -> Array:
    """Return the (N, 2) table for probabilities proportional to weights."""
    return control.platform_dependent(
        *masses(lax.stop_gradient(weights)),
        cpu=lambda *mass: element_by_element(sweep, *mass),
        default=match_prefixes,
    )


def pick(table: Array, slot: Array, coin: Array) -> Array:
    return jnp.where(coin < take_cell(table, slot, 0), slot, take_cell(table, slot, 1))


def masses(weights: Array) -> tuple[Array, Array]:
    """Return whole parts and fractions of the weights, scaled to a mean of 1."""
    largest = weights.max()
    mass = weights / largest
    mass /= mass.mean()
    # Some slot must be heavy, and a GPU does not promise even that w / w is 1.
    mass = jnp.where(weights == largest, jnp.maximum(mass, 1), mass)
    whole = jnp.floor(mass)
    return whole.astype(jnp.int32), ((mass - whole) * 2.0**32).astype(u32)


def _unmatched(whole: Array, fraction: Array) -> tuple[Array, Array, Array]:
    """Return rows for slots that rounding leaves over at the end, and the first heavy slot."""
    slots, heavy = jnp.arange(len(whole), dtype=u32), whole > 0
    first = jnp.where(heavy, slots, u32(len(whole) - 1)).min()
    return jnp.where(heavy, _ALWAYS, fraction), jnp.where(heavy, slots, first), first


def sweep(whole: Array, fraction: Array) -> Array:
    """Build the table in one sequential pass, which is the fastest way on a CPU."""
    size = u32(len(whole))
    keep, alias, first = _unmatched(whole, fraction)
    spare = jnp.zeros(1, u32)  # takes the writes of trips that only move a pointer

    def trip(carry: Any) -> Any:
        keep, alias, light, scan, donor, balance, rest = carry
        # While the donor has mass to spare, top up the next light slot; else find a new donor.
        giving = balance >= 0
        slot = jnp.where(giving, light, scan)
        slot_whole, slot_fraction = take(whole, slot), take(fraction, slot)
        matched = giving == (slot_whole <= 0)
        recruited = matched & ~giving
        keep = put(keep, jnp.where(recruited, donor, size), rest)
        donor_after = jnp.where(recruited, scan, donor)
        alias = put(alias, jnp.where(matched, jnp.where(giving, light, donor), size), donor_after)
        new_rest = rest + jnp.where(matched, slot_fraction, u32(0))
        balance += jnp.where(matched, slot_whole - 1, 0) + (new_rest < rest)
        return keep, alias, light + giving, scan + ~giving, donor_after, balance, new_rest

    def unfinished(carry: Any) -> Array:
        return jnp.where(carry[5] >= 0, carry[2], carry[3]) < size

    padded = jnp.concatenate([keep, spare]), jnp.concatenate([alias, spare])
    start = (*padded, u32(0), first + u32(1), first, take(whole, first) - 1, take(fraction, first))
    keep, alias = native(lambda: control.while_loop(unfinished, trip, start)[:2])()
    return jnp.stack([keep[:-1], alias[:-1]], axis=1)


def match_prefixes(whole: Array, fraction: Array) -> Array:
    """Build the same table as `sweep` from prefix sums, in parallel, for accelerators."""
    size, heavy = len(whole), whole > 0
    slots = jnp.arange(size, dtype=u32)
    keep, alias, first = _unmatched(whole, fraction)
    surplus = _prefix_sums(jnp.where(heavy, whole - 1, 0), jnp.where(heavy, fraction, 0))
    deficit = _prefix_sums(~heavy & (fraction == 0), jnp.where(heavy, 0, -fraction))

    before = [jnp.concatenate([jnp.zeros(1, u32), part[:-1]]) for part in deficit]
    donor = jnp.maximum(_rank(surplus, before, inclusive=False), first)
    alias = jnp.where(~heavy & (donor < size), donor, alias)

    exhausted_by = _rank(deficit, surplus, inclusive=True)
    later = jnp.concatenate([jnp.where(heavy, slots, size)[1:], jnp.full(1, size, u32)])
    successor = lax.cummin(later, reverse=True)
    relieved = heavy & (exhausted_by < size) & (successor < size)
    keep = jnp.where(relieved, surplus[1] - deficit[1][exhausted_by], keep)
    return jnp.stack([keep, jnp.where(relieved, successor, alias)], axis=1)


def _prefix_sums(whole: Array, fraction: Array) -> list[Array]:
    low = jnp.cumsum(fraction, dtype=u32)
    return [jnp.cumsum(whole.astype(u32) + (low < fraction), dtype=u32), low]


def _rank(ordered: list[Array], queries: list[Array], inclusive: bool) -> Array:
    """Return how many two-word entries of `ordered` are below (or equal to) each query."""
    size = len(ordered[0])
    bits = size.bit_length()

    def descend(level: Array, rank: Array) -> Array:
        wider = rank + (u32(1) << (u32(bits - 1) - level))
        high, low = (part[jnp.minimum(wider, size) - 1] for part in ordered)
        tie_break = (low <= queries[1]) if inclusive else (low < queries[1])
        under = (high < queries[0]) | ((high == queries[0]) & tie_break)
        return jnp.where(under & (wider <= size), wider, rank)

    return count_up(0, u32(bits), descend, jnp.zeros(size, u32))
