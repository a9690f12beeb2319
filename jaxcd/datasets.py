"""A real problem, and generators of test problems."""

import functools
import json
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd import costs
from jaxcd._problem.blocks import Blocks
from jaxcd._problem.problem import Problem
from jaxcd._problem.reading.numbers import as_count
from jaxcd._sampling.graph import Graph

__all__ = ["ieee300", "ieee300_graph", "random_logistic", "random_quadratic", "worst_case"]


def ieee300(*, limits: bool = False) -> Problem:
    """Load the dispatch of the IEEE 300-bus system, in which 69 generators meet 23,525.85 MW.

    Costs are in $/h and x in MW. The data are `case300` of PYPOWER, © 1996-2015 PSERC and
    contributors, under the BSD licence in `jaxcd/data/LICENSE.pypower`.

    Args:
        limits: Include the generators' capacities. None binds at the optimum for this demand,
            and the papers' bounds hold only without them.

    Examples:
        >>> import jaxcd
        >>> round(float(jaxcd.solve(jaxcd.datasets.ieee300()).price), 3)
        40.025
    """
    case = _case300()
    capacities = {name: case[name] for name in ("lower", "upper")} if limits else {}
    generators = costs.quadratic(
        2 * np.array(case["quadratic"]), slope=case["linear"], **capacities
    )
    return Problem(generators, total=case["demand"])


def ieee300_graph(probabilities: Any = None) -> Graph:
    """Return which generators of `ieee300` are neighbours on the real grid.

    Each bus belongs to the generator that is the fewest lines away, and two generators are
    neighbours when a line joins their buses. `probabilities` is as for `Graph`.

    Examples:
        >>> import jaxcd
        >>> method = jaxcd.Pairwise(jaxcd.datasets.ieee300_graph())
        >>> int(method.sampling.edges.max())
        68
    """
    from scipy.sparse import coo_array, csgraph

    case = _case300()
    lines = np.array(case["branches"], np.int32)
    grid = coo_array((np.ones(len(lines)), tuple(lines.T)), shape=(lines.max() + 1,) * 2).tocsr()
    hops = csgraph.dijkstra(grid, directed=False, unweighted=True, indices=case["generator_bus"])
    edges = np.unique(np.sort(hops.argmin(0)[lines], axis=1), axis=0)
    return Graph(edges[edges[:, 0] != edges[:, 1]], probabilities)


def random_quadratic(
    num_blocks: int, *, seed: int, goods: int | None = None, mu: float = 1.0
) -> Problem:
    """Return blocks a/2 (x - c)² that add up to zero, with L in [0.1, 15] and c in [-15, 15].

    Args:
        num_blocks: N.
        seed: Seeds NumPy's generator.
        goods: n for blocks in R^n, or None for scalar blocks.
        mu: The ratios a / L are spread geometrically from this to 1, and the first two blocks
            both have the least, so that it is also the convexity along the constraint.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.datasets.random_quadratic(50, seed=0, mu=0.01).blocks
        >>> round(float((blocks.convexity / blocks.lipschitz).min()), 4)
        0.01
    """
    if not 0 < mu <= 1:
        raise ValueError(f"mu must be in (0, 1], got {mu}.")
    lipschitz, (center,), total = _draw(num_blocks, seed, goods, 1)
    ratios = np.geomspace(mu, 1, num_blocks)
    ratios[:2] = mu
    a = lipschitz * ratios
    blocks = costs.quadratic(a, center)
    return Problem(Blocks(blocks.cost, blocks.params, lipschitz=lipschitz, convexity=a), total)


def random_logistic(num_blocks: int, *, seed: int, goods: int | None = None) -> Problem:
    """Return `costs.logistic` blocks of total 0, with a in [0.1, 15] and b, c, d in [-15, 15].

    Examples:
        >>> import jaxcd
        >>> jaxcd.datasets.random_logistic(100, seed=0).num_blocks
        100
    """
    a, (b, c, d), total = _draw(num_blocks, seed, goods, 3)
    return Problem(costs.logistic(a, b, c, d), total)


def worst_case(num_blocks: int, steps: int) -> Problem:
    """Return a problem on which `Pairwise()` comes within a factor of 2 of the sharp convex bound.

    Each cost is Huber's: e²/2 while the error e is within a width h, and straight beyond. All L_i
    are 1, and the default start has the errors 1 and -1 in turn. With h = m / (m + 2k) and
    m = N - 1, the mean gap after k steps is at least (m + k) / (m + 2k) of the bound.

    Args:
        num_blocks: N. If it is odd, the last block starts at its optimum, and the mean gap may be
            smaller by a share of 1/N.
        steps: The k for which the problem is hardest.

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.datasets.worst_case(20, steps=100)
        >>> mean = jaxcd.expected_gap(problem, jax.random.key(0), 100, 500).mean[-1]
        >>> bool(0.5 < mean / jaxcd.theory.analyze(problem).sublinear_bound(100, "sharp") < 1)
        True
    """
    count = as_count("num_blocks", num_blocks, least=2)
    steps = as_count("steps", steps, least=0)
    centers = np.append(np.tile([-1.0, 1.0], count // 2), np.zeros(count % 2))
    widths = np.full(count, (count - 1) / (count - 1 + 2 * steps))
    return Problem(Blocks(_huber, {"center": centers, "width": widths}, lipschitz=1.0), 0.0)


def _huber(x: Array, p: dict[str, Array]) -> Array:
    error = x - p["center"]
    width = p["width"]
    return jnp.where(jnp.abs(error) <= width, error**2 / 2, width * (jnp.abs(error) - width / 2))


def _draw(num_blocks: int, seed: int, goods: int | None, others: int) -> tuple[Any, Any, Any]:
    count = as_count("num_blocks", num_blocks, least=1)
    shape = () if goods is None else (as_count("goods", goods, least=1),)
    rng = np.random.default_rng(seed)
    return (
        rng.uniform(0.1, 15, count),
        rng.uniform(-15, 15, (others, count, *shape)),
        np.zeros(shape),
    )


@functools.cache
def _case300() -> dict[str, Any]:
    return json.loads((resources.files("jaxcd") / "data" / "ieee300.json").read_text())


def __dir__() -> list[str]:
    return __all__
