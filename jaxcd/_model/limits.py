"""Lower and upper limits: the non-smooth term that is zero inside a box and infinite outside."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcd._arrays.floats import epsilon
from jaxcd._trees import static, struct

_INWARD = 4  # in units of ε times the limit: enough to outlast a product or two in the cost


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
    def none(cls, shape: tuple[int, ...], dtype: DTypeLike) -> "Limits":
        return cls(None, shape, dtype)

    def __bool__(self) -> bool:
        """Return whether limits were given. They may still be infinite."""
        return self.ends is not None

    @property
    def box(self) -> tuple[Array, Array]:
        """The lower and the upper limits, infinite where there are none."""
        if self.ends is not None:
            return self.ends
        infinite = jnp.full(self.shape, jnp.inf, self.dtype)
        return -infinite, infinite

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the limits."""
        return x if self.ends is None else jnp.clip(x, *self.ends)

    @property
    def nearest_to_zero(self) -> Array:
        return self.clip(jnp.zeros(self.shape, self.dtype))

    def inside(self, x: Array, resolution: float) -> Array:
        """Return x, kept a few floats clear of the limits, with the derivative 1.

        On a limit a slope may be infinite, or that of the wrong side. `resolution` is the step from
        a limit of 0. An entry whose limits are equal has no inside, and is taken just above them.
        """
        if self.ends is None:
            return x
        here, (lower, upper) = lax.stop_gradient((x, self.ends))
        step = _INWARD * epsilon(x) * jnp.abs(here) + resolution
        nearer = jnp.where(here - lower < step, lower + step, upper - step)
        room = jnp.where(here - lower < upper - here, here - lower, upper - here)
        return x + jnp.where((room >= 0) & (room < step), nearer - here, 0)

    def room(self, x: Array) -> Array:
        """Return the distance to the nearer limit."""
        lower, upper = self.box
        return jnp.minimum(x - lower, upper - x)

    def reached(self, x: Array, distance: Array) -> tuple[Array, Array]:
        """Return where x is within a distance of its lower limit, and of its upper one."""
        lower, upper = self.box
        return x - distance <= lower, x + distance >= upper
