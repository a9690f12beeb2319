"""The numbers that tell one study from another, so that only runs of the same one are joined.

Saved studies hold them, so the meaning of an existing name must never change. A release may add
names: two studies are compared on those that both have.
"""

import functools
import importlib.metadata
import sys
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._compat.inspection.captured import Captured
from jaxcd._compat.inspection.fingerprints import checksum
from jaxcd._compat.inspection.stamps import code_of
from jaxcd._execution.method import Method
from jaxcd._problem.blocks import FIELDS, cost_of, families_of
from jaxcd._problem.problem import Problem, flat_of, sum_bounds
from jaxcd._studies.starts import DrawnStarts, ListedStarts, OwnStarts, evaluated
from jaxcd._trees import PyTree, is_key, u32


def identify(
    problem: Problem,
    method: Method,
    key: Array,
    start: PyTree,
    metrics: dict[str, Captured],
    memory: PyTree,
) -> dict[str, Array]:
    """Return the study's identity.

    Integers are checksums. Floats are values at one point, which stand for functions where two
    studies were traced by different releases.
    """
    flat = flat_of(problem)
    numbers = [[getattr(f, name) for name in FIELDS] for _, f in families_of(problem.blocks)]
    if isinstance(start, OwnStarts):
        probe = flat.layout.join(start.first_point(key))
    else:
        probe = jnp.zeros(flat.shape, flat.dtype) if start is None else flat.layout.join(start)
    # An uneven point, at which different functions are unlikely to agree.
    probe = flat.limits.clip(probe + 1 / jnp.arange(2, probe.size + 2).reshape(probe.shape))
    listed = start.points if isinstance(start, ListedStarts) else start
    data: dict[str, PyTree] = {
        "key": key,
        "problem": (numbers, sum_bounds(problem), problem.constraints),
        "method": method,
    }
    identity = {"costs": _size(flat.values(probe.astype(flat.dtype)))}
    if isinstance(start, DrawnStarts):
        identity["x0"] = _size(probe)
    else:
        data["x0"] = listed
    x = flat.layout.split(probe.astype(flat.dtype))
    identity |= {
        f"metrics[{name!r}]": _size(y) for name, y in evaluated(metrics, x, memory).items()
    }
    if closures := jax.tree.leaves(
        [cost_of(f).arrays_read for _, f in families_of(problem.blocks)]
    ):
        data["what the costs read"] = closures
    for name, arrays in data.items():
        identity[name] = _linear_checksum(arrays)
        identity[f"{name} (its numbers)"] = _checksum(arrays)
    functions = {f"metrics[{name!r}]": metric for name, metric in metrics.items()}
    functions |= {"x0": start.function} if isinstance(start, DrawnStarts) else {}
    for name, function in functions.items():
        if function.checksum is not None:
            identity[_code_of(name)] = _checksum(function.closure) + u32(function.checksum)
    if (user_code := method._user_code()) is not None:
        code, read = code_of(user_code, method, problem)
        identity[_code_of("method")] = _checksum(read) + u32(checksum(code))
    return lax.stop_gradient(identity)


def identify_costs(problem: Problem) -> dict[str, Any]:
    """Return the rest of the identity, from the problem as the user built it.

    It is found outside the compiled program, which serves costs with any numbers written in them.
    """
    checksums = [cost_of(family).checksum for _, family in families_of(problem.blocks)]
    if None in checksums:
        return {}
    return {_code_of("costs"): np.asarray(zlib.crc32(str(checksums).encode()), u32)}


def _code_of(name: str) -> str:
    """Programs change with the libraries that trace them, so the name holds their versions."""
    return f"{name} (the code, as traced by {_versions()}, x64={jax.config.jax_enable_x64})"


@functools.cache
def _versions() -> str:
    own = sys.modules["jaxcd"].__version__
    return f"jaxcd {own}, JAX {jax.__version__} and optax {importlib.metadata.version('optax')}"


def _size(tree: PyTree) -> Array:
    """Return the sum of the sizes of the finite entries."""
    arrays = (jnp.abs(leaf.astype(jnp.float32)) for leaf in jax.tree.leaves(tree))
    return sum((jnp.where(jnp.isfinite(a), a, 0).sum() for a in arrays), jnp.float32(0))


def _checksum(tree: PyTree) -> Array:
    """Return a 32-bit hash. Each word is scrambled with its place before the words are added."""
    total = jnp.asarray(0, u32)
    for words in _words(tree):
        places = _scrambled(jnp.arange(1, len(words) + 1, dtype=u32))
        total = _scrambled(total + u32(1)) + _scrambled(_scrambled(words) + places).sum(dtype=u32)
    return total


def _scrambled(words: Array) -> Array:
    """Apply the finalizer of Appleby's MurmurHash3, in which each bit changes half of all bits."""
    words = (words ^ (words >> 16)) * u32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * u32(0xC2B2AE35)
    return words ^ (words >> 16)


def _linear_checksum(tree: PyTree) -> Array:
    """Return the only checksum of older files. It cannot tell [a, b, b, a] from [b, a, a, b]."""
    total = jnp.asarray(0, u32)
    for words in _words(tree):
        factors = 2 * jnp.arange(len(words), dtype=u32) + u32(0x9E3779B1)
        total = total * u32(0x85EBCA6B) + ((words ^ (words >> 15)) * factors).sum(dtype=u32)
    return total


def _words(tree: PyTree) -> Iterator[Array]:
    """Floats count in single precision, so that last digits may differ by machine."""
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        leaf = jnp.ravel(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = lax.bitcast_convert_type(leaf.astype(jnp.float32), u32)
        yield leaf.astype(u32)
