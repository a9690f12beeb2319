"""Lower and upper limits: the non-smooth term that is zero inside a box and infinite outside."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import static, struct


@struct
class Limits:
    """The limits of all blocks, or of a few. A problem with none holds no arrays."""

    ends: tuple[Array, Array] | None  # the lower and the upper limits, each with the shape of x
    shape: tuple[int, ...] = static()
    dtype: Any = static()

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Limits":
        return cls((lower, upper), lower.shape, lower.dtype)

    @classmethod
    def none(cls, shape: tuple[int, ...], dtype: Any) -> "Limits":
        return cls(None, shape, dtype)

    def __bool__(self) -> bool:
        """Whether limits were given. They may still be infinite."""
        return self.ends is not None

    @property
    def box(self) -> tuple[Array, Array]:
        """The lower and the upper limits, infinite where there are none."""
        if self.ends is not None:
            return self.ends
        infinite = jnp.full(self.shape, jnp.inf, self.dtype)
        return -infinite, infinite

    def clip(self, x: Array) -> Array:
        """The nearest point within the limits."""
        return x if self.ends is None else jnp.clip(x, *self.ends)

    def room(self, x: Array) -> Array:
        """The distance to the nearer limit."""
        lower, upper = self.box
        return jnp.minimum(x - lower, upper - x)

    def reached(self, x: Array, distance: Array) -> tuple[Array, Array]:
        """Where x is within a distance of its lower limit, and of its upper one."""
        lower, upper = self.box
        return x - distance <= lower, x + distance >= upper
