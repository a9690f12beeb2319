"""Recognizing quadratic costs, and their exact constants."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import epsilon, usable_scale
from jaxcd._arrays.reductions import block_sum
from jaxcd._compat.caches import jitted
from jaxcd._model.flat import FlatProblem


@jitted
def is_quadratic(flat: FlatProblem, x: Array, start: Array) -> Array:
    """Return, for each block, whether its gradient is affine to rounding, near x and far away."""
    # An optimum at 0 has no size but its rounding, and the probes must reach where the runs go.
    scale = usable_scale(jnp.maximum(flat.scale(x), flat.scale(start)))
    curvature = jnp.abs(flat.hessian(x)).reshape(flat.num_blocks, -1).max(1)

    def agrees(k: Array, so_far: Array) -> Array:
        direction = jax.random.uniform(jax.random.key(k // 2), x.shape, x.dtype, -1, 1)
        there = flat.limits.clip(
            x + (-1) ** (k % 2) * 4.0 ** (k // 2 - 5).astype(x.dtype) * scale * direction
        )
        gradient, predicted = flat.gradient_change(x, there - x)
        error = block_sum(jnp.abs(flat.gradient(there) - gradient - predicted))
        size = block_sum(jnp.abs(gradient)) + curvature * block_sum(jnp.abs(there) + scale)
        return so_far & (error <= 256 * epsilon(x) * size)

    return jax.lax.fori_loop(0, 40, agrees, jnp.ones(flat.num_blocks, bool))


class Spectrum:
    """The block Hessians in the norm of L, where the constraint reads Σ √w_i u_i = 0."""

    def __init__(self, hessian: Any, lipschitz: Any, weight: Any) -> None:
        blocks = len(hessian)
        size = 1 if hessian.ndim == 1 else hessian.shape[-1]
        self._root = np.sqrt(np.asarray(lipschitz, float))
        scaled = (
            np.asarray(hessian, float).reshape(blocks, size, size) / self._root[:, None, None] ** 2
        )
        if size == 1:
            values = scaled[:, 0]
            self._vectors = np.ones_like(scaled)
        else:
            values, self._vectors = np.linalg.eigh(scaled)
        noise = 8 * size * epsilon(hessian) * np.abs(values).max(1, keepdims=True)
        self.values = np.where(np.abs(values) <= noise, 0, values)  # (N, n)
        # How each eigenvector moves the total: a row for each of `values`.
        normals = (
            self._vectors
            * ((1 if weight is None else np.asarray(weight)) / self._root)[:, None, None]
        )
        self._normals = normals.transpose(0, 2, 1).reshape(-1, size)

    def flat_directions(self) -> int:
        """Return the dimension of the feasible directions that have no curvature."""
        normals = self._normals[self.values.ravel() == 0]
        return len(normals) - (int(np.linalg.matrix_rank(normals)) if len(normals) else 0)

    def least_curvature(self) -> float:
        """Return the least nonzero eigenvalue along the constraint, by bisection."""
        values = self.values.ravel()
        if not (values > 0).any():
            return np.inf
        flat = self.flat_directions()

        def exceeds_least(level: float) -> bool:
            # Haynsworth's inertia formula counts the constrained eigenvalues below the level.
            gaps = np.where(values == level, level * 1e-16, values - level)
            signs = np.linalg.eigvalsh((self._normals / gaps[:, None]).T @ self._normals)
            return bool((values < level).sum() - (signs < 0).sum() > flat)

        # Come down from above: far below the answer, rounding would decide the signs.
        high = values.max()
        while exceeds_least(low := high / 16) and low > 1e-300:
            high = low
        for _ in range(56):
            middle = (low + high) / 2
            low, high = (low, middle) if exceeds_least(middle) else (middle, high)
        return float(high)

    def distance_sq(self, error: np.ndarray) -> float:
        """Return the squared distance in the norm of L, less what flat directions remove."""
        scaled = np.asarray(error, float).reshape(self.values.shape) * self._root[:, None]
        parts = np.einsum("iab,ia->ib", self._vectors, scaled).ravel()
        flat = self.values.ravel() == 0
        normals = self._normals[flat]
        needed = normals @ np.linalg.lstsq(normals, parts[flat])[0] if flat.any() else np.zeros(0)
        return float((parts[~flat] ** 2).sum() + (needed**2).sum())
