"""γ and ν inside a compiled program, which asks the host for them."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._compat.caches import Recent
from jaxcd._compat.host import on_host
from jaxcd._model.flat import FlatProblem
from jaxcd._sampling.distributions import ByEdges, Distribution
from jaxcd._sampling.network.connectivity import connectivity
from jaxcd._sampling.network.resistance import laplacian

_found = Recent()  # On a large graph they take seconds, and every call of a study asks again.


def gamma_and_nu(distribution: Distribution, flat: FlatProblem) -> tuple[Array, Array]:
    """Return them for `ByBlocks` or `ByEdges`, or NaN if the pairs cannot reach the optimum."""
    assert flat.lipschitz is not None
    weight = flat.constraint.weight
    lipschitz = flat.lipschitz if weight is None else flat.lipschitz / weight**2
    leaves, structure = jax.tree.flatten(lax.stop_gradient((distribution, lipschitz)))

    def on_the_host(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        key = structure, *((a.dtype, hashlib.sha256(a.tobytes()).digest()) for a in arrays)
        found = _found.get(key, lambda: _constants(*jax.tree.unflatten(structure, arrays)))
        return tuple(map(np.asarray, found))

    number = jnp.zeros((), flat.dtype)
    return on_host(on_the_host, (number, number), *leaves)


def _constants(distribution: Any, lipschitz: np.ndarray) -> tuple[float, float]:
    """Under a trace nothing has checked the numbers yet, and a callback must not raise."""
    from scipy.sparse import csgraph

    lipschitz, weights = np.asarray(lipschitz, float), np.atleast_1d(distribution.weights)
    valid = np.isfinite(lipschitz).all() and (lipschitz > 0).all()
    valid &= distribution.weights is None or (
        np.isfinite(weights).all() and weights.min() >= 0 < weights.max()
    )
    if valid and isinstance(distribution, ByEdges):
        edges = np.asarray(distribution.edges, np.int64)[weights > 0]
        valid = edges.max() < len(lipschitz)
        links = laplacian(edges, np.ones(len(edges)), len(lipschitz)) if valid else None
        valid = valid and csgraph.connected_components(links, return_labels=False) == 1
    return connectivity(distribution, lipschitz)[:2] if valid else (np.nan, np.nan)
