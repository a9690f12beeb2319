"""The constants γ and ν of independent pairs, and the distance in which they are measured.

Pair {i, j} has the chance p_ij and the direction b = e_i - e_j. The expected step is -W ∇f, with

    W = Σ p_ij b bᵀ / (L_i + L_j).

γ is the least nonzero eigenvalue of W in the norm of L. ν is the largest bᵀ W⁺ b / (L_i + L_j) over
the pairs that can be drawn, in which bᵀ W⁺ b is an effective resistance. It lies between N - 1 and
the lesser of 1/γ and max 1/p_ij. Any lower γ and higher ν keep the theorems true, if ν γ ≤ 1.
"""

import contextlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd._sampling.network.modes import incidence, laplacian_solver, slow_modes
from jaxcd._sampling.network.resistance import laplacian, resistances
from jaxcd._sampling.network.weak_links import gamma_of_tree

MOST_LISTED_BLOCKS = 2000  # Beyond this, all pairs are too many to list.
_SAME_WEIGHTS = 16  # in units of ε: weights that differ by less are the same distribution
_EXACT = 1e-6  # the relative error up to which γ and ν are called exact


class Connectivity(NamedTuple):
    gamma: float
    nu: float
    gamma_accuracy: str = "exact"
    nu_accuracy: str = "exact"


def shares_of(distribution: ByBlocks | ByEdges, blocks: int, xp: ModuleType = np) -> Any:
    """Return the distribution's weights, of its blocks or of its edges, scaled to add up to 1."""
    weights = (
        xp.ones(blocks) if distribution.weights is None else xp.asarray(distribution.weights, float)
    )
    return weights / weights.sum()


def is_fxys(distribution: ByBlocks | ByEdges, lipschitz: np.ndarray) -> bool:
    """Return whether p_ij ∝ 1/L_i + 1/L_j over all pairs, as Fang, Xu and Ying assume."""
    if isinstance(distribution, ByEdges):
        return False
    products = shares_of(distribution, len(lipschitz)) * lipschitz
    eps = np.finfo(float if distribution.weights is None else distribution.weights.dtype).eps
    return len(lipschitz) == 2 or bool(np.ptp(products) <= _SAME_WEIGHTS * eps * products.max())


def connectivity(distribution: ByBlocks | ByEdges, lipschitz: np.ndarray) -> Connectivity:
    """Return γ and ν of a distribution that connects the blocks. The L_i must be positive."""
    blocks = len(lipschitz)
    if isinstance(distribution, ByBlocks) and is_fxys(distribution, lipschitz):
        partners = (distribution.size or 2) - 1
        return Connectivity(partners / (blocks - 1), (blocks - 1) / partners)
    if (listed := _listed_pairs(distribution, blocks)) is None:
        gamma = _gamma_at_least(shares_of(distribution, blocks), lipschitz)
        return Connectivity(gamma, 1 / gamma, "lower bound", "upper bound")
    edges, chances = listed
    gamma, at_most = least_eigenvalue(edges, chances, lipschitz)
    if gamma < at_most:
        return Connectivity(gamma, min(1 / gamma, 1 / chances.min()), "lower bound", "upper bound")
    most = min(1 / gamma, 1 / chances.min())
    sums = lipschitz[edges].sum(1)
    found = resistances(edges, laplacian(edges, chances / sums, blocks))
    low = blocks - 1.0
    high = most
    if found is not None:
        low = max(low, ((found.values - found.errors) / sums).max())
        high = min(most, ((found.values + found.errors) / sums).max())
    if len(edges) == blocks - 1:  # In a tree an edge is the only path between its ends.
        low = high = most
    accuracy = "exact" if high <= low * (1 + _EXACT) else "upper bound"
    return Connectivity(gamma, float(high), "exact", accuracy)


def least_eigenvalue(
    edges: np.ndarray,
    chances: np.ndarray,
    lipschitz: np.ndarray,
    curvature: np.ndarray | None = None,
) -> tuple[float, float]:
    """Bound that of the expected step on a connected graph. Within float64 the bounds are equal."""
    curvature = lipschitz if curvature is None else curvature
    steps = incidence(edges, lipschitz, curvature)
    resolved = _resolution(steps, chances)
    # A factor is singular where a link is lost in rounding.
    with contextlib.suppress(RuntimeError):
        (value,) = slow_modes(steps, chances, curvature).values
        if value > resolved:
            return float(value), float(value)
    return gamma_of_tree(edges, chances / lipschitz[edges].sum(1), 1 / curvature), resolved


def _resolution(steps: Any, chances: np.ndarray) -> float:
    """Rounding turns a mode by ε ‖A‖ / γ, which changes γ by the square of that share."""
    return float(np.finfo(float).eps / _EXACT**0.5 * (chances @ steps**2).max())


def network_distance_sq(
    distribution: ByBlocks | ByEdges, lipschitz: np.ndarray, gamma: float, error: np.ndarray
) -> float:
    """Bound eᵀ W⁺ e from above, for an error with a row a block and a column a good.

    For any potentials φ and their residual r = e - W φ, it is φᵀ (e + r) + rᵀ W⁺ r. The last term
    is at most ‖r‖² / γ in the norm of L, and vanishes with an accurate solve.
    """
    shares = 1 / lipschitz / (1 / lipschitz).sum()
    error = error - shares[:, None] * error.sum(0)  # Rounding leaves it a little off the total.
    potentials = np.zeros_like(error)
    residual = error
    if (
        not is_fxys(distribution, lipschitz)
        and (listed := _listed_pairs(distribution, len(error))) is not None
    ):
        edges, chances = listed
        if gamma > _resolution(incidence(edges, lipschitz), chances):
            matrix = laplacian(edges, chances / lipschitz[edges].sum(1), len(error))
            potentials = laplacian_solver(matrix)(error)
            residual = error - matrix @ potentials
    return float((potentials * (error + residual)).sum() + lipschitz @ (residual**2).sum(1) / gamma)


def least_ratio(shares: np.ndarray, ideal: np.ndarray) -> float:
    """Return the least (s_i + s_j) / (w_i + w_j) over pairs, by Dinkelbach's iteration."""
    best = np.inf
    ratio = shares.sum() / ideal.sum()
    while ratio < best:
        best = ratio
        pair = np.argpartition(shares - ratio * ideal, 1)[:2]
        ratio = shares[pair].sum() / ideal[pair].sum()
    return float(best)


def _gamma_at_least(shares: np.ndarray, lipschitz: np.ndarray) -> float:
    """Bound γ for p_ij ∝ s_i + s_j. W grows with each p_ij, so compare with two simpler cases.

    One is FXY's, scaled down, and the other is a star.
    """
    scaled = least_ratio(shares, 1 / lipschitz / (1 / lipschitz).sum())
    return float(max(scaled, gamma_of_star(shares, lipschitz)) / (len(shares) - 1))


def gamma_of_star(shares: Any, lipschitz: Any, xp: ModuleType = np) -> Any:
    """Bound (N - 1) γ by the star around the likeliest block h.

    There eᵀ W⁺ e = Σ e_j² (L_j + L_h) / p_hj.
    """
    hub = shares.argmax()
    star = (shares + shares[hub]) * lipschitz / (lipschitz + lipschitz[hub])
    return xp.where(xp.arange(len(shares)) == hub, xp.inf, star).min()


def _listed_pairs(
    distribution: ByBlocks | ByEdges, blocks: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each pair that can be drawn, once, and its chance. None if they are too many."""
    shares = shares_of(distribution, blocks)
    if isinstance(distribution, ByEdges):
        first, second = np.sort(np.asarray(distribution.edges, np.int64), axis=1).T
        codes, places = np.unique(first * blocks + second, return_inverse=True)
        edges = np.column_stack(divmod(codes, blocks))
        chances = np.bincount(places, shares)
    elif blocks <= MOST_LISTED_BLOCKS:
        edges = np.column_stack(np.triu_indices(blocks, 1))
        chances = shares[edges].sum(1) / (blocks - 1)
    else:
        return None
    return edges[chances > 0], chances[chances > 0]
