"""The problems that the loop benchmarks time, as jaxcd and as its peers take them.

The costs are written as users write them, and not taken from `jaxcd.costs`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd


class Workload(NamedTuple):
    kind: str  # quadratic, logistic, mixed or limits
    problem: jaxcd.Problem
    scalars: np.ndarray  # a row a block: L, a, then what its cost needs
    vectors: np.ndarray  # for blocks in R^n, shape (N, 1 or 3, n): c, b, d


def quadratic(x, p):
    return jnp.sum(p["a"] / 2 * (x - p["c"]) ** 2)


def logistic(x, p):
    return quadratic(x, p) + jnp.sum(jax.nn.softplus(p["b"] * (x - p["d"])))


def pseudo_huber(x, p):
    return p["a"] * jnp.sqrt(1 + (x - p["c"]) ** 2)


def make(kind, blocks, goods=None):
    rng = np.random.default_rng(0)
    shape = () if goods is None else (goods,)
    a, (c, b, d) = rng.uniform(0.1, 15, blocks), rng.uniform(-15, 15, (3, blocks, *shape))
    steep = a + (b**2).reshape(blocks, -1).max(1) / 4
    params = {"a": a, "b": b, "c": c, "d": d}

    def family(cost, names, lipschitz, rows=slice(None), **options):
        own = {name: params[name][rows] for name in names}
        return jaxcd.Blocks(cost, own, lipschitz=lipschitz[rows], **options)

    if kind == "quadratic":
        families, lipschitz, rest = family(quadratic, "ac", a), a, [c]
    elif kind == "logistic":
        families, lipschitz, rest = family(logistic, "abcd", steep), steep, [c, b, d]
    elif kind == "limits":
        families = family(quadratic, "ac", a, convexity=a, lower=-abs(b), upper=abs(d))
        lipschitz, rest = a, [c, -abs(b), abs(d)]
    else:
        number = np.arange(blocks) * 3 // blocks
        families = [
            family(quadratic, "ac", a, number == 0),
            family(logistic, "abcd", steep, number == 1),
            family(pseudo_huber, "ac", a, number == 2),
        ]
        lipschitz, rest = np.where(number == 1, steep, a), [c, b, d, number]
    problem = jaxcd.Problem(families, np.zeros(shape))
    if goods is None:
        return Workload(kind, problem, np.column_stack([lipschitz, a, *rest]), np.zeros((0, 0, 0)))
    return Workload(kind, problem, np.column_stack([lipschitz, a]), np.stack(rest, axis=1))


class Batch(NamedTuple):
    """Costs a/2 x² + slope x on [0, 1]. The first row is a total, and the others are caps."""

    a: np.ndarray
    slopes: np.ndarray  # with a row for each problem
    rows: np.ndarray
    bound: np.ndarray
    solve: Callable  # returns the sum of the optima


def batch_with_rows(blocks, count, size=1000):
    rng = np.random.default_rng(0)
    rows = np.vstack([np.ones(blocks), rng.normal(size=(count, blocks))])
    bound = rows @ np.full(blocks, 0.3) + np.append(0, rng.uniform(0.1, 2, count))
    a, slopes = rng.uniform(0.5, 2, blocks), rng.normal(size=(size, blocks))

    @jax.jit
    @jax.vmap
    def optima(slope):
        costs = jaxcd.costs.quadratic(a, slope=slope, lower=0, upper=1)
        caps = {"caps": jaxcd.Constraint(rows[1:], at_most=bound[1:])}
        solution = jaxcd.solve(jaxcd.Problem(costs, bound[0], constraints=caps))
        return solution.value, solution.converged

    def solve():
        values, converged = map(np.asarray, optima(slopes))
        assert converged.all()
        return values.sum()

    return Batch(a, slopes, rows, bound, solve)


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    ends = [(lines[:, :-1].ravel(), lines[:, 1:].ravel()) for lines in (nodes, nodes.T)]
    return jaxcd.Graph(np.concatenate(ends, 1).T)


@dataclasses.dataclass(frozen=True)
class Momentum(jaxcd.PairMethod):
    """Each edge repeats a share of its last trade."""

    beta: float
    sampling: jaxcd.Graph

    def init_memory(self, problem, x0):
        return jaxcd.Memory(edges=jnp.zeros(len(self.sampling.edges)))

    def update(self, blocks, x, *, memory):
        (i, j), (x_i, x_j) = blocks, x
        d = (i.gradient(x_i) - j.gradient(x_j)) / (i.lipschitz + j.lipschitz)
        d += self.beta * memory.edges
        return (x_i - d, x_j + d), memory._replace(edges=d)
