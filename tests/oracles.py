"""Small problems, with the method written again in plain NumPy."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxcd


class Case(NamedTuple):
    problem: jaxcd.Problem
    gradient: object  # of all blocks, on an array with a row a block
    value: object
    lipschitz: np.ndarray
    weight: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray


def flat(x, shape=()):
    return np.concatenate([np.reshape(leaf, (-1, *shape)) for leaf in jax.tree.leaves(x)])


def log_cosh(x):
    return jnp.sum(jnp.log(jnp.cosh(x - 1)))


def mixed_case(shape=(), limits=False, weights=False, known=True, seed=0):
    """Three quadratic blocks, three logistic ones and a lone block, in a dict and a list."""
    rng = np.random.default_rng(seed)
    a, (b, c, d) = rng.uniform(0.5, 3, 6), rng.uniform(-2, 2, (3, 6, *shape))
    b[:3] = 0
    lipschitz = np.append(a + (b**2).reshape(6, -1).max(1) / 4, 1)
    weight = np.array([1, -2, 0.5, 1.5, -1, 3, 1]) if weights else np.ones(7)
    lower, upper = (
        sign * (rng.uniform(0.3, 1, (7, *shape)) if limits else np.full((7, *shape), np.inf))
        for sign in (-1, 1)
    )

    def family(blocks, rows):
        return jaxcd.Blocks(
            *blocks,
            lipschitz=lipschitz[rows] if known else None,
            weight=weight[rows] if weights else None,
            **({"lower": lower[rows], "upper": upper[rows]} if limits else {}),
        )

    quadratic, logistic = (
        jaxcd.costs.quadratic(a[:3], c[:3]),
        jaxcd.costs.logistic(a[3:], b[3:], c[3:], d[3:]),
    )
    blocks = {
        "first": family((quadratic.cost, quadratic.params), slice(3)),
        "rest": [family((logistic.cost, logistic.params), slice(3, 6)), family((log_cosh,), 6)],
    }
    problem = jaxcd.Problem(blocks, np.full(shape, 0.7))
    a = a.reshape(6, *[1] * len(shape))

    def gradient(x):
        return np.concatenate([a * (x[:6] - c) + b * expit(b * (x[:6] - d)), np.tanh(x[6:] - 1)])

    def value(x):
        softplus = np.logaddexp(0, b * (x[:6] - d))[3:]
        return (a / 2 * (x[:6] - c) ** 2).sum() + softplus.sum() + np.log(np.cosh(x[6] - 1)).sum()

    start = np.multiply.outer(weight / (weight**2).sum(), np.full(shape, 0.7))
    return Case(problem, gradient, value, lipschitz, weight, lower, upper, start)


def numpy_pair_steps(case, pairs):
    """The pair method in the variables y = c x."""
    c, x = case.weight, case.start.copy()
    for i, j in np.asarray(pairs):
        g = case.gradient(x)
        d = (g[i] / c[i] - g[j] / c[j]) / (case.lipschitz[[i, j]] / c[[i, j]] ** 2).sum()
        for block, sign in ((i, -1), (j, 1)):
            ends = [
                sign * c[block] * (limit[block] - x[block]) for limit in (case.lower, case.upper)
            ]
            d = np.clip(d, np.minimum(*ends), np.maximum(*ends))
        x[i], x[j] = x[i] - d / c[i], x[j] + d / c[j]
    return x


def pair_probabilities(lipschitz):
    w = 1 / np.asarray(lipschitz)
    pairs = list(itertools.combinations(range(len(w)), 2))
    return np.array(pairs), np.array([w[i] + w[j] for i, j in pairs]) / ((len(w) - 1) * w.sum())


def half_square(x, p):
    return jnp.sum(p["a"] / 2 * (x - p["c"]) ** 2)


def quadratic(a, c, lipschitz=None, total=0.0, **options):
    params = {"a": np.asarray(a, float), "c": np.asarray(c, float)}
    lipschitz = params["a"] if lipschitz is None else lipschitz
    return jaxcd.Problem(jaxcd.Blocks(half_square, params, lipschitz=lipschitz, **options), total)


def quadratic_optimum(a, c, total=0.0):
    price = (total - c.sum()) / (1 / a).sum()
    return c + price / a, price


def random_quadratic(seed, blocks=5):
    """a, c and L ≥ a."""
    rng = np.random.default_rng(seed)
    lipschitz = 10 ** rng.uniform(-1.5, 1.5, blocks)
    return lipschitz * 10 ** rng.uniform(-2, 0, blocks), rng.normal(0, 3, blocks), lipschitz


@dataclasses.dataclass(frozen=True)
class Relaxed(jaxcd.PairMethod):
    factor: object = 0.5
    sampling: object = None

    def update(self, blocks, x):
        (i, j), (x_i, x_j) = blocks, x
        d = self.factor * (i.gradient(x_i) - j.gradient(x_j)) / (i.lipschitz + j.lipschitz)
        return x_i - d, x_j + d


class Neighbours(jaxcd.samplers.Sampler):
    def draw(self, problem, key, step):
        i = jax.random.randint(key, (), 0, problem.num_blocks)
        return i, (i + 1) % problem.num_blocks


def dense_constants(edges, chances, lipschitz):
    """Return gamma, nu and the pseudoinverse of the expected step, from their definitions."""
    b = np.eye(len(lipschitz))[edges[:, 0]] - np.eye(len(lipschitz))[edges[:, 1]]
    sums, root = lipschitz[edges].sum(1), np.sqrt(lipschitz)
    step = b.T @ (b * (chances / chances.sum() / sums)[:, None])
    inverse = np.linalg.pinv(step, hermitian=True)
    nu = (((b @ inverse) * b).sum(1) / sums)[chances > 0].max()
    return np.linalg.eigvalsh(root[:, None] * step * root)[1], nu, inverse


class Lossy(jaxcd.Pairwise):
    monotone = True

    def update(self, blocks, x, *, key):
        arrives = jax.random.bernoulli(key, 0.7)
        return [
            jnp.where(arrives, *pair) for pair in zip(super().update(blocks, x), x, strict=True)
        ]
