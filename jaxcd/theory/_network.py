"""The chances with which pairs are drawn, and the expected step among some of the blocks."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxcd._compat.programs import shapes_of
from jaxcd._execution.method import Descent, Method
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.distributions import ByBlocks, ByEdges
from jaxcd._sampling.network.connectivity import least_eigenvalue, least_ratio, shares_of
from jaxcd._sampling.network.modes import incidence
from jaxcd.theory._quadratic import Spectrum


def scaled_lipschitz(flat: FlatProblem) -> np.ndarray:
    """Return L_i / c_i²: the constants in the variables c_i x_i, which simply add up."""
    lipschitz = np.asarray(flat.lipschitz, float)
    weight = flat.constraint.weight
    return lipschitz if weight is None else lipschitz / np.asarray(weight, float) ** 2


def pair_chances(distribution: ByBlocks | ByEdges, blocks: int, xp: ModuleType = np) -> Any:
    """Return the symmetric matrix of the p_ij, in NumPy or `jax.numpy`."""
    shares = shares_of(distribution, blocks, xp)
    if isinstance(distribution, ByBlocks):
        return (shares[:, None] + shares) / (blocks - 1) * (1 - xp.eye(blocks))
    first, second = xp.asarray(distribution.edges, int).T
    size = {"minlength" if xp is np else "length": blocks**2}
    chances = xp.bincount(first * blocks + second, shares, **size).reshape(blocks, blocks)
    return chances + chances.T


def partner_chances(
    distribution: ByBlocks | ByEdges, blocks: int, partners: np.ndarray
) -> np.ndarray:
    """Return each block's chance of being drawn together with one of these partners."""
    shares = shares_of(distribution, blocks)
    if isinstance(distribution, ByBlocks):
        return (shares * (partners.sum() - 2 * partners) + shares[partners].sum()) / (blocks - 1)
    ends = np.asarray(distribution.edges, int).T
    return np.bincount(ends.ravel(), (shares * partners[ends[::-1]]).ravel(), blocks)


def require_known_pairs(problem: Problem, method: Method, subject: str) -> None:
    """Raise unless the method is an update on independent pairs whose p_ij are known."""
    distributions: list[Any] = []
    shapes_of(lambda p, m: distributions.append(m._distribution(flat_of(p))), problem, method)
    if distributions[0] is not None and not isinstance(distributions[0], ByBlocks | ByEdges):
        raise ValueError(
            f"{subject} needs independent draws with known p_ij, which "
            f"{type(distributions[0].sampler).__name__} lacks. Use expected_gap."
        )
    if method._pair_rule(problem) is None and not is_pairwise(problem, method):
        raise ValueError(
            f"{subject} is for Pairwise and for the update of a PairMethod, not "
            f"{type(method).__name__}."
        )


def is_pairwise(problem: Problem, method: Method) -> bool:
    """Return whether the steps are those of FXY, whose symmetry the theory can use."""
    theorems = method._traits(problem).theorems
    return isinstance(theorems, Descent) and method.gradients_per_step(problem) == 2


def expected_step_bounds(
    distribution: ByBlocks | ByEdges,
    members: np.ndarray,
    curvature: np.ndarray,
    lipschitz: np.ndarray,
) -> tuple[float, float]:
    """Bound the least nonzero eigenvalue of the expected step among some scalar blocks.

    It is exact on a graph and for FXY's pairs. Other weights are compared with FXY's, pair by pair.
    """
    from scipy.sparse import csgraph

    shares = shares_of(distribution, len(members))
    if isinstance(distribution, ByEdges):
        edges = np.asarray(distribution.edges, int)
        inside = members[edges].all(1) & (shares > 0)
        edges = (np.cumsum(members) - 1)[edges[inside]]
        steps = incidence(edges, lipschitz, curvature)
        if csgraph.connected_components(steps.T @ steps, return_labels=False) > 1:
            return 0.0, 0.0
        return least_eigenvalue(edges, shares[inside], lipschitz, curvature)
    own = shares[members]
    ideal = 1 / lipschitz / (1 / lipschitz).sum()
    value = Spectrum(curvature, lipschitz, None).least_curvature() / (len(members) - 1)
    with np.errstate(divide="ignore"):
        return value * least_ratio(own, ideal), value / least_ratio(ideal, own)
