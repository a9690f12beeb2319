"""Keeping XLA from merging or removing work, where that would make a loop slower."""

from typing import Any, TypeVar

from jax import Array, lax

from jaxcd._compat.releases import OLD_XLA
from jaxcd._trees import u32

T = TypeVar("T")


def unfused(values: T) -> T:
    """Compute values once, in a vectorized loop of their own, instead of inside each user."""
    return values if OLD_XLA else lax.optimization_barrier(values)


def opaque_zero(probe: Any) -> Array:
    """Return a uint32 zero that XLA can only get by computing `probe`: n² + n is always even."""
    probe = probe.astype(u32)
    return (probe * probe + probe) & u32(1)
