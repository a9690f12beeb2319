"""Seeded problems with the structures on which tolerances go wrong, and their exact answers."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxcd import Blocks, Constraint, Problem, costs


class Case(NamedTuple):
    problem: Problem
    error_of: Callable  # a solution's largest error in x and the prices, relative to their sizes
    condition: float  # the error may be this many times ε
    oracle: float = 0  # and this much more, where the reference is not exact


def relative(found, expected, size=0):
    return np.max(np.abs(np.asarray(found, float) - expected) / (np.abs(expected) + size))


def chain(seed):
    """Isotonic regression far from 0. A row's price is the sum of the residuals before it."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 150)
    y = rng.choice([0, 30, 1000]) + np.sin(rng.uniform(-9, 9) * t + rng.uniform(0, 6))
    y = (y + rng.choice([0, 0.1]) * rng.normal(size=len(t))).astype(np.float32).astype(float)
    x, size = optimize.isotonic_regression(y).x, np.abs(y).max()
    rows = {"rising": Constraint(np.diff(np.eye(len(t)), axis=0), at_least=0)}

    def error_of(solution):
        prices = relative(solution.prices["rising"], np.cumsum(y - x)[:-1], size * len(t))
        return max(relative(solution.x, x, size), prices)

    return Case(Problem(costs.quadratic(np.ones(len(t)), y), constraints=rows), error_of, 16)


def big_m(seed):
    """Zones with their own demands, of which one must buy from a prohibitive source."""
    rng, zone = np.random.default_rng(seed), np.repeat(np.arange(3), 4)
    slope, upper = rng.uniform(10, 50, 12), rng.uniform(20, 100, 12)
    slope[3::4], upper[3::4] = 10.0 ** rng.integers(4, 13), np.inf
    demand = upper.reshape(3, 4)[:, :3].sum(1) * [1.3, *rng.uniform(0.1, 0.9, 2)]
    x, prices = np.zeros(12), np.zeros(3)
    for plant in np.argsort(slope):  # the merit order
        if (left := demand[zone[plant]] - x[zone == zone[plant]].sum()) > 1e-9:
            x[plant], prices[zone[plant]] = min(left, upper[plant]), slope[plant]
    rows = {"zones": Constraint.groups(zone, demand)}

    def error_of(solution):
        return max(relative(solution.x, x, 100), relative(solution.prices["zones"], prices))

    return Case(Problem(costs.linear(slope, lower=0, upper=upper), constraints=rows), error_of, 16)


def tiny_masses(seed):
    """A table whose margins span many decades, by iterative proportional fitting."""
    rng, (row, column) = np.random.default_rng(seed), np.indices((4, 5)).reshape(2, -1)
    sources = rng.uniform(1, 2, 4) * 10.0 ** -np.array([0, 0, rng.integers(8), rng.integers(18)])
    sinks, prior = rng.dirichlet(np.full(5, 9)) * sources.sum(), np.exp(rng.normal(size=(4, 5)))
    x = prior.copy()
    for _ in range(500):
        x *= sinks / x.sum(0)
        x *= (sources / x.sum(1))[:, None]
    rows = {"from": Constraint.groups(row, sources), "to": Constraint.groups(column, sinks)}

    def error_of(solution):
        slopes = solution.prices["from"][:, None] + solution.prices["to"]
        return max(relative(solution.x, x.ravel()), relative(slopes, np.log(x / prior) + 1, 10))

    return Case(Problem(costs.entropy(prior.ravel()), constraints=rows), error_of, 512)


def congestion(x, road):
    return road["time"] * (x.sum() + 0.03 * x.sum() ** 5 / road["capacity"] ** 4)


def origins(seed):
    """Traffic from three origins. The roads' totals are unique, and so are the travel times."""
    rng, nodes = np.random.default_rng(seed), np.arange(9).reshape(3, 3)
    edges = np.concatenate([np.stack([n[:-1], n[1:]], -1).reshape(-1, 2) for n in (nodes, nodes.T)])
    edges, trips = np.r_[edges, edges[:, ::-1]], -rng.uniform(0.01, 1, (9, 3))
    trips[[0, 4, 8], range(3)] -= trips.sum(0)
    (time, capacity), unit = rng.uniform(1, 2, (2, len(edges))), 10.0 ** rng.integers(4)
    flows = cvxpy.Variable((len(edges), 3), nonneg=True)
    cost = time @ cvxpy.sum(flows, 1) + 0.03 * time / capacity**4 @ cvxpy.sum(flows, 1) ** 5
    balance = (np.eye(9)[edges[:, 0]] - np.eye(9)[edges[:, 1]]).T @ flows == trips
    cvxpy.Problem(cvxpy.Minimize(cost), [balance]).solve("CLARABEL")

    def error_of(solution):
        times = (prices[0] - prices for prices in (solution.prices["trips"], -balance.dual_value))
        return max(relative(solution.x.sum(1) / unit, flows.value.sum(1), 10), relative(*times, 10))

    roads = Blocks(congestion, {"time": time, "capacity": unit * capacity}, lower=0)
    problem = Problem(roads, constraints={"trips": Constraint.flow(edges, unit * trips)})
    return Case(problem, error_of, 512, oracle=1e-3)


def _raking(w, d):
    return w * jnp.log(w / d) - w + d


def calibrated(seed):
    """Weights that already meet their margins. Every slope and price cancels to 0."""
    rng = np.random.default_rng(seed)
    d = (rng.uniform(10, 60, 200) * 10.0 ** rng.integers(-3, 4)).astype(np.float32).astype(float)
    groups = {str(size): rng.permutation(len(d)) % size for size in (5, 2, 4)}
    rows = {name: Constraint.groups(at, np.bincount(at, d)) for name, at in groups.items()}
    problem = Problem(Blocks(_raking, d, lower=0), constraints=rows)
    return Case(problem, lambda solution: relative(solution.x, d), 64)


def no_turnover(seed):
    """A portfolio that may not trade has no interior, and meets its total only to rounding."""
    rng, eye = np.random.default_rng(seed), np.eye(12)
    held = rng.dirichlet(np.ones(12)) * (rng.random(12) < 0.7)
    held[0] += 1 - held.sum()
    risk, gain = rng.uniform(0.05, 0.4, (2, 12))
    blocks = {"x": costs.quadratic(risk, slope=-gain, lower=0), "trade": costs.linear(0 * gain)}
    rows = {
        "all": Constraint({"x": np.ones((1, 12)), "trade": None}, 1),
        "bought": Constraint({"x": eye, "trade": -eye}, at_most=held),
        "sold": Constraint({"x": eye, "trade": eye}, at_least=held),
        "cap": Constraint({"x": None, "trade": np.ones((1, 12))}, at_most=0),
    }
    problem = Problem(blocks, constraints=rows)
    return Case(problem, lambda solution: relative(solution.x["x"], held, 1), 16)


def _expanded(x, p):
    return p[0] * x**2 - 2 * p[0] * p[1] * x + p[0] * p[1] ** 2


def idle_rows(seed):
    """Expanded squares, with rows that are too tiny or far to bind, and one that may."""
    rng = np.random.default_rng(seed)
    a, c = np.float32([rng.uniform(1, 2, 6), rng.choice([0, 100]) + rng.normal(size=6)])
    matrix = rng.normal(size=(4, 6)) * 10.0 ** -rng.integers(0, 36, (4, 1))
    matrix[0], matrix[1], short = 1, rng.normal(size=6), rng.choice([0, 1])
    bound = [c.sum(dtype=float) + (-1 if short else 1), 10.0 ** rng.integers(4, 20), 1e3, 1e3]
    blocks = Blocks(_expanded, (np.float64(a), np.float64(c)), lower=-1e3, upper=1e3)
    problem = Problem(blocks, constraints={"rows": Constraint(matrix, at_most=bound)})
    x = c - short / np.float64(a) / (1 / np.float64(a)).sum()
    return Case(problem, lambda solution: relative(solution.x, x, np.abs(c).max()), 64)


def huge_limits(seed):
    """A flow in which flat edges carry as much as their limits allow around some cycles."""
    rng, nodes = np.random.default_rng(seed), np.arange(64).reshape(8, 8)
    edges = np.concatenate([np.stack([n[:-1], n[1:]], -1).reshape(-1, 2) for n in (nodes, nodes.T)])
    supply, slope = np.diff(rng.integers(-9, 9, 63) / 4, prepend=0, append=0), rng.random(112)
    a = rng.uniform(0.5, 2, 112) * (rng.random(112) < 0.5)
    limit = 1e6 if jax.config.jax_enable_x64 else 1e2
    roads = costs.quadratic(a, slope=slope, lower=-limit, upper=limit)
    incidence = (np.eye(64)[edges[:, 0]] - np.eye(64)[edges[:, 1]]).T

    def error_of(solution):
        """By weak duality, which needs no peer."""
        x = np.asarray(solution.x, float)
        reduced = a * x + slope - np.asarray(solution.prices["flow"], float) @ incidence
        wrong = np.where(np.abs(x) == limit, np.maximum(reduced * np.sign(x), 0), np.abs(reduced))
        unmet = relative(incidence @ x, supply, 1 + np.abs(incidence) @ np.abs(x))
        return max(wrong.max() / np.abs(solution.prices["flow"]).max(), unmet)

    return Case(Problem(roads, constraints={"flow": Constraint.flow(edges, supply)}), error_of, 64)


_MAKERS = chain, big_m, tiny_masses, origins, calibrated, no_turnover, idle_rows, huge_limits
STRUCTURES = {make.__name__: make for make in _MAKERS}
