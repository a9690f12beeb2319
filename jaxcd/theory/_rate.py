"""The rate at which the mean gap of `Pairwise` ends up falling.

Near x*, with Hessian H, put z = H^½ (x - x*), so that the gap is ‖z‖²/2. A step on {i, j} moves
each good that can move along u = c_j e_i - c_i e_j. It maps z to (I - P_ij) z, where
P_ij = H^½ Σ u uᵀ H^½ / S_ij and S_ij = c_j² L_i + c_i² L_j. So the second moment M = E z zᵀ follows

    M ← M - (B M + M B - Σ p_ij P_ij M P_ij),        B = Σ p_ij P_ij.

The operator in brackets is self-adjoint, and r is its least eigenvalue on the directions that keep
the total. Since 0 ≤ P_ij ≤ I, it lies between half of B M + M B and all of it. That gives
b ≤ r ≤ 2b for the least eigenvalue b of B. It also makes B M + M B, which is diagonal in the
eigenvectors of B, so good a preconditioner that LOBPCG needs few steps on any graph.
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd.theory._local import LocalModel, no_rate
from jaxcd.theory._network import expected_step_bounds, pair_chances, partner_chances

# At this N n a product takes about a second, and memory is some 20 (N n)² numbers.
MAX_ENTRIES = 2000
_ACCURACY = 1e-6  # of the eigenvector, whose square is that of the eigenvalue
_MOST_PRODUCTS = 500
_LEAST_RATIO = 1e-14  # An eigenvalue of B below this share of the largest is rounding.


def rate_of(model: LocalModel, distribution: ByBlocks | ByEdges) -> float:
    if model.free.size > MAX_ENTRIES:
        low, high = rate_bracket(model, distribution)
        raise ValueError(
            f"N n = {model.free.size:,} is past the limit of the asymptotic rate, {MAX_ENTRIES:,}. "
            f"It lies between {low:.4g} and {high:.4g}. To measure it, use expected_gap."
        )
    rate = PairSteps(model).slowest_moment(pair_chances(distribution, len(model.free))).rate
    _require_arrivals(model, distribution, rate)
    return rate


class SlowestMoment(NamedTuple):
    """The second moment M that falls at the rate r."""

    rate: float
    modes: np.ndarray  # H^½ times the eigenvectors of B
    matrix: np.ndarray  # M in the basis of those eigenvectors, with a Frobenius norm of 1


class PairSteps:
    """The P_ij of a model. An array of pairs has the shape (N, N, n, n)."""

    def __init__(self, model: LocalModel) -> None:
        self._model = model
        c = model.weight
        free = model.free
        sums = np.outer(model.lipschitz, c**2) + np.outer(c**2, model.lipschitz)
        self._inverse = np.divide(1, sums, np.zeros_like(sums), where=sums > 0)
        np.fill_diagonal(self._inverse, 0)
        # A block of weight 0 steps by itself, so its partner may be held.
        able = free[:, None, :] | (c == 0)[None, :, None]
        self._moves = able & able.swapaxes(0, 1)
        self._both_move = self._moves[..., None] & self._moves[..., None, :]
        values, vectors = np.linalg.eigh(model.hessians)
        self._root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.swapaxes(1, 2)

    def modes(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues of B that keep the total, and H^½ times their eigenvectors."""
        each = (chances * self._inverse)[..., None] * self._moves
        laplacian = self._summed(each[..., None] * np.eye(each.shape[-1]))
        values, vectors = np.linalg.eigh(self._times_root(self._times_root(laplacian).T))
        values = values[-self._model.dimension :]
        vectors = vectors[:, -self._model.dimension :]
        if not values[0] > _LEAST_RATIO * values[-1]:
            raise no_rate(
                "some direction has no curvature at the optimum, or the pairs that are drawn do "
                "not connect the blocks that limits and kinks leave free"
            )
        return values, self._times_root(vectors)

    def gains(self, moment: SlowestMoment) -> np.ndarray:
        """Return the derivative of r in each p_ij, which is 2 tr(P M²) - tr(P M P M)."""
        half = moment.modes @ moment.matrix
        drift = np.diagonal(self._along_pairs(half @ half.T), axis1=2, axis2=3) * self._moves
        noise = self._along_pairs(half @ moment.modes.T) ** 2 * self._both_move
        return (2 * drift.sum(2) - noise.sum((2, 3)) * self._inverse) * self._inverse

    def slowest_moment(self, chances: np.ndarray, accuracy: float = _ACCURACY) -> SlowestMoment:
        from scipy.sparse.linalg import lobpcg

        values, modes = self.modes(chances)
        factor = (chances * self._inverse**2 / values[0])[..., None, None]
        factor = factor * self._both_move
        sums = np.add.outer(values, values) / values[0]

        def apply(vector: np.ndarray) -> np.ndarray:
            moment = vector.reshape(sums.shape)
            noise = self._summed(factor * self._along_pairs(modes @ moment @ modes.T))
            return (sums * moment - modes.T @ noise @ modes).reshape(vector.shape)

        slowest = np.eye(1, sums.size).T
        shift = apply(slowest)[0, 0]  # The shift is at least r, and less than 2b.
        if len(values) == 1:
            return SlowestMoment(float(shift * values[0]), modes, np.ones((1, 1)))
        inverse = 1 / np.maximum(sums - shift, _ACCURACY)
        # The eigenvector is a positive semidefinite matrix, so a definite start cannot miss it.
        start = np.diag(np.diag(inverse)).reshape(-1, 1)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            (least,), vector = lobpcg(
                lambda block: np.column_stack([apply(column) for column in block.T]),
                start,
                M=lambda block: inverse.reshape(-1, 1) * block,
                tol=accuracy,
                maxiter=_MOST_PRODUCTS,
                largest=False,
            )
        if not np.linalg.norm(apply(vector) - least * vector) <= accuracy**0.5:
            raise no_rate(f"its eigenvalue was not found. It is from {values[0]:.4g} to twice that")
        return SlowestMoment(float(least * values[0]), modes, vector.reshape(sums.shape))

    def _along_pairs(self, matrix: np.ndarray) -> np.ndarray:
        """Return uᵀ K u for each pair, and each two goods."""
        count, goods = self._model.free.shape
        c = self._model.weight
        blocks = matrix.reshape(count, goods, count, goods).swapaxes(1, 2)
        half = blocks[range(count), range(count)][:, None] * (c**2)[:, None, None]
        half -= np.outer(c, c)[..., None, None] * blocks
        return half + half.swapaxes(0, 1)

    def _summed(self, pairs: np.ndarray) -> np.ndarray:
        """Return Σ u W_ij uᵀ over the pairs, which is the adjoint of `_along_pairs`."""
        count, _ = self._model.free.shape
        c = self._model.weight
        blocks = -np.outer(c, c)[..., None, None] * pairs
        blocks[range(count), range(count)] = np.einsum("j,ijab->iab", c**2, pairs)
        return blocks.swapaxes(1, 2).reshape(self._model.free.size, -1)

    def _times_root(self, matrix: np.ndarray) -> np.ndarray:
        return (self._root @ matrix.reshape(*self._model.free.shape, -1)).reshape(matrix.shape)


def arrival_chances(model: LocalModel, distribution: ByBlocks | ByEdges) -> np.ndarray:
    """Return, for each entry, the chance of a step that takes it to where it is held."""
    weighted = model.weight != 0
    count = len(model.free)
    with_free = [partner_chances(distribution, count, weighted & free) for free in model.free.T]
    return np.where(
        weighted[:, None],
        np.transpose(with_free),
        partner_chances(distribution, count, weighted)[:, None],
    )


def _require_arrivals(model: LocalModel, distribution: ByBlocks | ByEdges, rate: float) -> None:
    chances = np.where(model.arriving, arrival_chances(model, distribution), np.inf).min(1)
    # With exact constants and FXY's pairs the two may be equal, up to the precision of the weights.
    if chances.min() < rate * (1 - 1e-4):
        raise no_rate(
            f"{model.layout.name_block(int(chances.argmin()))} is held at the optimum, but is "
            f"drawn too rarely: it meets a free block with chance {chances.min():.3g} a step, and "
            f"the free blocks converge at {rate:.3g}"
        )


def rate_bracket(model: LocalModel, distribution: ByBlocks | ByEdges) -> tuple[float, float]:
    """Return bounds on r, in about O(N) for each good.

    b is the least eᵀ H e / eᵀ Λ⁺ e, where Λ = Σ p_ij u uᵀ / S_ij, so it rises with H. Each block's
    least eigenvalue therefore gives a lower bound, and an error in one good an upper bound.
    """
    diagonal = np.diagonal(model.hessians, axis1=1, axis2=2)
    padded = (
        model.hessians
        + np.eye(diagonal.shape[1]) * (~model.free * diagonal.max(1, keepdims=True))[:, None]
    )
    interacts = np.count_nonzero(model.hessians, (1, 2)) > np.count_nonzero(diagonal, 1)
    least = np.where(interacts[:, None], np.linalg.eigvalsh(padded)[:, :1], diagonal)
    low = np.inf
    high = np.inf
    for free, weakest, own in zip(model.free.T, least.T, diagonal.T, strict=True):
        bounds = _bracket_of_one_good(model, distribution, free, own)
        weak = (
            _bracket_of_one_good(model, distribution, free, weakest) if interacts.any() else bounds
        )
        low = min(low, weak[0])
        high = min(high, bounds[1])
    _require_arrivals(model, distribution, low)
    return float(low), float(2 * high)


def _bracket_of_one_good(
    model: LocalModel, distribution: ByBlocks | ByEdges, free: np.ndarray, curvature: np.ndarray
) -> tuple[float, float]:
    count = len(free)
    weighted = model.weight != 0
    alone = free & ~weighted
    traders = free & weighted
    own_steps = (
        partner_chances(distribution, count, weighted)[alone] * (curvature / model.lipschitz)[alone]
    )
    least = own_steps.min(initial=np.inf)
    if traders.sum() < 2:
        return least, least
    # Constants of 0 stand for linear costs, and any tiny number serves for them.
    h, lipschitz = (
        np.maximum(a[traders], _LEAST_RATIO * a.max()) / model.weight[traders] ** 2
        for a in (curvature, model.lipschitz)
    )
    low, high = expected_step_bounds(distribution, traders, h, lipschitz)
    return min(low, least), min(high, least)
