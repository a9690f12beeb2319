"""Seeded problems with the structures on which tolerances go wrong, and their exact answers."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy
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


STRUCTURES = {make.__name__: make for make in (chain, big_m, tiny_masses, origins)}
