"""γ, the least nonzero eigenvalue of the expected step in the norm of L."""

from typing import Any

import numpy as np

from jaxcd._compat.programs import shapes_of
from jaxcd._execution.method import Descent, Method
from jaxcd._methods.block_method import law_of_method
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.laws import ByBlocks, ByEdges
from jaxcd.theory._modes import incidence, slow_modes
from jaxcd.theory._quadratic import Spectrum

_DENSE_PAIR_NODES = 2000
_SAME_WEIGHTS = 16  # in units of ε: weights that differ by less are the same law


def scaled_lipschitz(flat: FlatProblem) -> np.ndarray:
    """Return L_i / c_i²: the constants in the variables c_i x_i, which simply add up."""
    lipschitz, weight = np.asarray(flat.lipschitz, float), flat.constraint.weight
    return lipschitz if weight is None else lipschitz / np.asarray(weight, float) ** 2


def shares_of(law: ByBlocks | ByEdges, blocks: int, xp: Any = np) -> Any:
    """Return the law's weights, of its blocks or of its edges, scaled to add up to 1."""
    weights = xp.ones(blocks) if law.weights is None else xp.asarray(law.weights, float)
    return weights / weights.sum()


def is_fxy_law(law: ByBlocks, lipschitz: np.ndarray) -> bool:
    """Return whether the weights are ∝ 1 / L_i, as Fang, Xu and Ying's theorems assume."""
    products = shares_of(law, len(lipschitz)) * lipschitz
    eps = np.finfo(float if law.weights is None else law.weights.dtype).eps
    return bool(np.ptp(products) <= _SAME_WEIGHTS * eps * products.max())


def pair_chances(law: ByBlocks | ByEdges, blocks: int, xp: Any = np) -> Any:
    """Return the symmetric matrix of the p_ij, in NumPy or `jax.numpy`."""
    shares = shares_of(law, blocks, xp)
    if isinstance(law, ByBlocks):
        return (shares[:, None] + shares) / (blocks - 1) * (1 - xp.eye(blocks))
    first, second = xp.asarray(law.edges, int).T
    size = {"minlength" if xp is np else "length": blocks**2}
    chances = xp.bincount(first * blocks + second, shares, **size).reshape(blocks, blocks)
    return chances + chances.T


def partner_chances(law: ByBlocks | ByEdges, blocks: int, partners: np.ndarray) -> np.ndarray:
    """Return each block's chance of being drawn together with one of these partners."""
    shares = shares_of(law, blocks)
    if isinstance(law, ByBlocks):
        return (shares * (partners.sum() - 2 * partners) + shares[partners].sum()) / (blocks - 1)
    ends = np.asarray(law.edges, int).T
    return np.bincount(ends.ravel(), (shares * partners[ends[::-1]]).ravel(), blocks)


def require_known_pairs(problem: Problem, method: Method, subject: str) -> None:
    """Raise unless the method is `Pairwise`, with independent draws whose p_ij are known."""
    laws: list[Any] = []
    shapes_of(lambda p, m: laws.append(law_of_method(m, flat_of(p))), problem, method)
    if laws[0] is not None and not isinstance(laws[0], ByBlocks | ByEdges):
        raise ValueError(
            f"{subject} needs independent draws with known p_ij, which "
            f"{type(laws[0].sampler).__name__} lacks. Use expected_gap."
        )
    if not isinstance(method._theorems(), Descent) or method.gradients_per_step(problem) != 2:
        raise ValueError(f"{subject} is for Pairwise, not {type(method).__name__}.")


def expected_step_bounds(
    law: ByBlocks | ByEdges, members: np.ndarray, curvature: np.ndarray, lipschitz: np.ndarray
) -> tuple[float, float]:
    """Bound the least nonzero eigenvalue of the expected step among some scalar blocks.

    It is exact on a graph and for FXY's pairs. Other weights are compared with FXY's, pair by pair.
    """
    from scipy.sparse import csgraph

    shares = shares_of(law, len(members))
    if isinstance(law, ByEdges):
        edges = np.asarray(law.edges, int)
        inside = members[edges].all(1) & (shares > 0)
        steps = incidence((np.cumsum(members) - 1)[edges[inside]], lipschitz, curvature)
        if csgraph.connected_components(steps.T @ steps, return_labels=False) > 1:
            return 0.0, 0.0
        (value,) = slow_modes(steps, shares[inside], curvature).values
        return value, value
    own, ideal = shares[members], 1 / lipschitz / (1 / lipschitz).sum()
    value = Spectrum(curvature, lipschitz, None).least_curvature() / (len(members) - 1)
    with np.errstate(divide="ignore"):
        return value * _least_ratio(own, ideal), value / _least_ratio(ideal, own)


def gamma_of(law: ByBlocks | ByEdges, lipschitz: np.ndarray) -> tuple[float, str]:
    """Return γ for pairs from a law, and whether it is exact."""
    blocks, shares = len(lipschitz), shares_of(law, len(lipschitz))
    if isinstance(law, ByEdges):
        (value,) = slow_modes(incidence(law.edges, lipschitz), shares, lipschitz).values
        return float(value), "exact"
    if blocks > _DENSE_PAIR_NODES:
        ideal = 1 / lipschitz / (1 / lipschitz).sum()
        return _least_ratio(shares, ideal) / (blocks - 1), "lower bound"
    rates = pair_chances(law, blocks) / np.add.outer(lipschitz, lipschitz)
    matrix = (np.diag(rates.sum(1)) - rates) * np.sqrt(np.outer(lipschitz, lipschitz))
    return float(np.linalg.eigvalsh(matrix)[1]), "exact"


def _least_ratio(shares: np.ndarray, ideal: np.ndarray) -> float:
    """Return the least (s_i + s_j) / (w_i + w_j) over pairs, by Dinkelbach's iteration.

    Each pair is drawn at least this fraction as often as under the law whose γ is 1 / (N - 1).
    """
    best, ratio = np.inf, shares.sum() / ideal.sum()
    while ratio < best:
        best, pair = ratio, np.argpartition(shares - ratio * ideal, 1)[:2]
        ratio = shares[pair].sum() / ideal[pair].sum()
    return float(best)
