"""γ and ν inside a compiled program, which asks the host for them unless it is exported."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxcd._compat.caches import Recent
from jaxcd._compat.host import on_host, unless_exported
from jaxcd._model.flat import FlatProblem
from jaxcd._sampling.distributions import ByEdges, Distribution
from jaxcd._sampling.network.connectivity import connectivity
from jaxcd._sampling.network.in_jax import of_all_pairs

_found = Recent()  # On a large graph they take seconds, and every call of a study asks again.


def gamma_and_nu(distribution: Distribution, flat: FlatProblem) -> tuple[Array, Array]:
    """Return them for `ByBlocks` or `ByEdges`, or NaN if the pairs cannot reach the optimum."""
    leaves, structure = jax.tree.flatten(inputs_of(distribution, flat))
    usual = functools.partial(_from_the_host, structure)
    gamma, nu = unless_exported(usual, functools.partial(_without_the_host, structure), *leaves)
    return gamma, nu


def inputs_of(distribution: Distribution, flat: FlatProblem) -> Any:
    """Return the distribution, the L_i of the variables that add up, and whether they are valid."""
    assert flat.lipschitz is not None
    weight = flat.constraint.weight
    lipschitz = flat.lipschitz if weight is None else flat.lipschitz / weight**2
    valid = (jnp.isfinite(lipschitz) & (lipschitz > 0)).all() & distribution.is_valid()
    return lax.stop_gradient(jax.tree.map(jnp.asarray, (distribution, lipschitz, valid)))


def constants(structure: PyTreeDef, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find γ and ν from the leaves of `inputs_of`, once for the same numbers."""

    def find() -> tuple[float, ...]:
        distribution, lipschitz, valid = jax.tree.unflatten(structure, arrays)
        return connectivity(distribution, lipschitz.astype(float))[:2] if valid else (np.nan,) * 2

    key = structure, *((a.dtype, hashlib.sha256(a.tobytes()).digest()) for a in arrays)
    return tuple(map(np.asarray, _found.get(key, find)))


def _from_the_host(structure: PyTreeDef, *leaves: Array) -> Any:
    _, lipschitz, _ = jax.tree.unflatten(structure, leaves)
    number = jnp.zeros((), lipschitz.dtype)
    return on_host(functools.partial(constants, structure), (number, number), *leaves)


def _without_the_host(structure: PyTreeDef, *leaves: Array) -> Any:
    distribution, lipschitz, valid = jax.tree.unflatten(structure, leaves)
    if isinstance(distribution, ByEdges):
        raise ValueError(
            "Accelerated on a Graph cannot be exported, because SciPy finds the graph's constants "
            "on the host. Use jit, or another sampling."
        )
    return [jnp.where(valid, x, jnp.nan) for x in of_all_pairs(distribution, lipschitz)]
