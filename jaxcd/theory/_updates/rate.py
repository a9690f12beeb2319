"""The rate of linear steps: minus the rightmost eigenvalue of G = drift + noise, on moments.

Only directions that a run can reach, and that act on x, count. So the steps are first cut down to
those, as in Kalman's minimal realization of a linear system.

The noise keeps a moment positive semidefinite. So, for any s to the right of the drift's
eigenvalues, does K(s) = (s - drift)⁻¹ noise, and its spectral radius falls as s rises. G has its
rightmost eigenvalue where that radius is 1 (Damm, Rational Matrix Equations in Stochastic Control,
2004). A product with K is one Lyapunov equation, which takes in all the slow modes of a network
at once. So Arnoldi's method needs few products on any graph.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcd.theory._updates.steps import LinearSteps

_BASIS = 12  # vectors of Arnoldi's method, and so its fewest products
_SMALL = 48  # Larger Sylvester equations are halved, which turns most of their work into products.
_ACCURACY = 1e-7  # of a spectral radius, and so about that of the rate
_GMRES = {"restart": 50, "maxiter": 4}  # It needs about as few products as Arnoldi's method.
_OFF_THE_POLE = 1e-13  # as a share of B: K has a pole at the drift's rightmost eigenvalue


class _Moments:
    """G on the moments right S rightᵀ, with leftᵀ right = I, in the Schur basis of B."""

    def __init__(self, steps: LinearSteps, right: np.ndarray, left: np.ndarray) -> None:
        from scipy.linalg import schur

        self._steps = steps
        self.mean, turn = schur(left.T @ steps.mean(len(right)) @ right)
        self._right = right @ turn
        self._left = left @ turn
        self._guess = np.eye(len(turn))

    def whole(self, moment: np.ndarray) -> np.ndarray:
        return _product(self._right, _product(moment, self._right.T))

    def part(self, moment: np.ndarray) -> np.ndarray:
        return _product(self._left.T, _product(moment, self._left))

    def times_k(self, shift: float, entries: np.ndarray) -> np.ndarray:
        noise = self.part(self._steps.noise(self.whole(entries.reshape(self.mean.shape))))
        shifted = shift / 2 * np.eye(len(noise)) - self.mean
        return _sylvester(shifted, shifted, noise).ravel()

    def radius(self, shift: float) -> float:
        """Return the spectral radius of K. Its eigenvector is kept as the next call's start."""
        from scipy.sparse.linalg import LinearOperator, eigs

        size = self.mean.size
        # The eigenvector is a positive semidefinite matrix, so a definite start cannot miss it.
        guess = self._guess + _ACCURACY**0.5 * np.eye(len(self.mean)) / len(self.mean)
        start = self.times_k(shift, guess)
        if size == 1 or not start.any():
            return float(start[0] / guess[0, 0])
        operator = LinearOperator((size, size), lambda v: self.times_k(shift, v), dtype=float)
        (value,), vector = eigs(
            operator, 1, which="LR", v0=start, ncv=min(size, _BASIS), tol=_ACCURACY
        )
        moment = vector.reshape(self.mean.shape)
        self._guess = (moment / np.trace(moment)).real
        return float(value.real)

    def rightmost(self) -> float:
        """Beside the pole the radius is a power of the distance, so the search is in logs."""
        from scipy.optimize import brentq

        values = np.linalg.eigvals(self.mean)
        pole = 2 * values.real.max()

        @functools.cache
        def log_radius(log_distance: float) -> float:
            return math.log(max(self.radius(pole + math.exp(log_distance)), _ACCURACY))

        # By Jensen's inequality the moment falls no faster than the square of the mean error.
        least = (2 * values.real + np.abs(values) ** 2).max() - pole
        low = math.log(max(least, _OFF_THE_POLE * np.abs(values).max(), np.finfo(float).tiny))
        if (reach := 2 * log_radius(low)) <= 0:
            return float(pole + least)
        while log_radius(low + reach) > 0:
            low = low + reach
            reach = 2 * reach
        distance = math.exp(low + reach)
        accuracy = _ACCURACY * max(1, abs(pole + distance) / distance)
        return float(pole + math.exp(brentq(log_radius, low, low + reach, xtol=accuracy)))

    def eigenvector(self, shift: float, within: np.ndarray) -> np.ndarray:
        """Return that of G on a larger invariant space, of which this is a quotient."""
        from scipy.sparse.linalg import LinearOperator, gmres

        if not abs(self.radius(shift) - 1) < _ACCURACY**0.25:
            return np.full((len(within),) * 2, np.nan)  # The slowest mode does not move at all.
        moment = self.whole(self._guess)
        if within.shape[1] == len(self.mean):
            return moment
        larger = _Moments(self._steps, within, within)
        guess = larger.part(moment).ravel()
        operator = LinearOperator(
            (guess.size,) * 2, lambda v: v - larger.times_k(shift, v), dtype=float
        )
        least = _ACCURACY**0.75 * np.linalg.norm(guess)
        change, failed = gmres(operator, -(operator @ guess), atol=least, rtol=0, **_GMRES)
        found = larger.whole((guess + change).reshape(larger.mean.shape))
        return np.nan * found if failed else found


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """NumPy has a BLAS of its own, whose threads would compete with those that ARPACK uses."""
    from scipy.linalg.blas import dgemm

    return dgemm(1, a, b)


def _sylvester(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Solve A X + X Bᵀ = C for A and B in real Schur form, by Jonsson and Kågström's recursion."""
    from scipy.linalg.lapack import dtrsyl

    if len(b) > len(a):
        return _sylvester(b, a, c.T).T
    if len(a) <= _SMALL:
        solution, scale, _ = dtrsyl(a, b, c, tranb="T")
        return solution / scale
    half = len(a) // 2 + bool(a[len(a) // 2, len(a) // 2 - 1])  # A 2 × 2 block stays whole.
    lower = _sylvester(a[half:, half:], b, c[half:])
    return np.vstack(
        [_sylvester(a[:half, :half], b, c[:half] - _product(a[:half, half:], lower)), lower]
    )


class Slowest(NamedTuple):
    rate: float
    by_changes: Any = None  # its gradient
    by_chances: Any = None


def slowest(
    steps: LinearSteps, starts: np.ndarray, size_of_x: int, resolution: float, gradient: bool
) -> Slowest:
    """Return the rate of runs from these starts, with its gradient if that is asked for."""
    reached = _closure(steps, starts, resolution)
    acting = _closure(steps.transposed, np.eye(len(starts), size_of_x), resolution)
    of_acting, cosines, of_reached = np.linalg.svd(acting.T @ reached, full_matrices=False)
    kept = cosines > resolution
    right = reached @ of_reached[kept].T
    left = acting @ of_acting[:, kept] / cosines[kept]
    moments = _Moments(steps, right, left)
    value = moments.rightmost()
    if not gradient:
        return Slowest(-value)
    # The derivative of a simple eigenvalue is ⟨Y, dG X⟩ / ⟨Y, X⟩, for its two eigenvectors.
    x = moments.eigenvector(value, reached)
    y = _Moments(steps.transposed, left, right).eigenvector(value, acting)
    y = y / np.sum(y * x)
    drift = steps.touched(y @ x)
    noise = steps.touched(y) @ steps.changes @ steps.touched(x)
    by_changes = 2 * steps.chances[:, None, None] * (drift + noise)
    return Slowest(-value, -by_changes, -(steps.changes * (2 * drift + noise)).sum((1, 2)))


def _closure(steps: LinearSteps, columns: np.ndarray, resolution: float) -> np.ndarray:
    """Return an orthonormal basis of the least space that holds the columns and that steps keep."""
    basis = np.zeros((len(columns), 0))
    others = np.eye(len(columns))
    gram = columns @ columns.T
    while others.size:
        values, vectors = np.linalg.eigh(others.T @ gram @ others)
        if not (new := values > resolution**2 * max(1, np.abs(gram).max())).any():
            break
        basis = np.column_stack([basis, others @ vectors[:, new]])
        others = others @ vectors[:, ~new]
        gram = steps.evenly.noise(basis @ basis.T)
    return basis
