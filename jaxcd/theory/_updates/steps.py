"""Random linear steps, and what they do to the second moment of an error.

Let z be the distance of x and of the memory from where they rest. A step on the pair or edge e,
which has the chance p_e, adds C_e z to z. The matrix C_e is zero but for the few entries that the
step touches. So the second moment S = E z zᵀ follows

    S ← S + B S + S Bᵀ + Σ p_e C_e S C_eᵀ,        B = Σ p_e C_e.

The terms in B are its *drift*, and the last is its *noise*.
"""

from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._trees import is_traced

T = TypeVar("T")


class LinearSteps(NamedTuple):
    """The C_e. Concrete ones are NumPy arrays in float64, and traced ones have JAX's precision."""

    changes: Any  # (pairs, m, m): each C_e on the m entries that it touches
    places: Any  # (pairs, m): where those entries are in z
    chances: Any

    @property
    def transposed(self) -> "LinearSteps":
        return self._replace(changes=self.changes.swapaxes(1, 2))

    @property
    def evenly(self) -> "LinearSteps":
        """The same steps with the weight 1 for each that can be drawn."""
        return self._replace(chances=(self.chances > 0).astype(self.chances.dtype))

    def mean(self, size: int) -> Any:
        """Return B, for a z of this size."""
        return self._averaged(self.changes, size)

    def noise(self, moment: Any) -> Any:
        changed = self.changes @ self.touched(moment) @ self.changes.swapaxes(1, 2)
        return self._averaged(changed, len(moment))

    def touched(self, matrix: Any) -> Any:
        """Return the m × m part of a matrix that each step touches."""
        return matrix[self.places[:, :, None], self.places[:, None, :]]

    def _averaged(self, parts: Any, size: int) -> Any:
        xp: ModuleType = jnp if is_traced(self, parts) else np
        places = (self.places[:, :, None] * size + self.places[:, None, :]).ravel()
        weights = (self.chances[:, None, None] * parts).ravel()
        length = {"minlength" if xp is np else "length": size**2}
        return xp.bincount(places, weights, **length).reshape(size, size)


def in_float64(tree: T) -> T:
    """Return the arrays in NumPy, with floats and integers of 64 bits."""
    return jax.tree.map(lambda a: np.asarray(a, float if a.dtype.kind == "f" else int), tree)


def resolution_of(dtype: Any) -> float:
    """Return the least share of a step that counts as a coupling between two directions.

    In float32 it is a thousand roundings of a Jacobian. In float64 its square, which is what the
    eigenvalues of a Gram matrix show, stays as far above their own rounding.
    """
    return 1e-6 if dtype == np.float64 else 1e-4
