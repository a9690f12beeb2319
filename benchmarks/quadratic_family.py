"""A seeded family of quadratic studies, with exact means that owe nothing to jaxcd.

Block i has the cost a_i ‖x - c_i‖² / 2 and the weight w_i. The problem's numbers are rounded to
float32, so that both precisions get the same problem and share one exact mean.
"""

import itertools
from typing import NamedTuple

import numpy as np

import jaxcd

BLOCKS, PAIRS = (3, 5, 10, 20, 50, 100, 300), ("lipschitz", "uniform", "weighted", "graph")
# The studies of one size and kind of pairs differ only in numbers, so they share their programs.
VARIANTS = 8
SIZE = len(BLOCKS) * len(PAIRS) * VARIANTS
# A study ends past the floor of float64, or after two restorations of the total in float32. The
# exact mean takes N² a step, so the largest problems end sooner.
DECADES, MOST_STEPS, MOST_WORK = 36, 10_000, 4 * 10**8


class Study(NamedTuple):
    a: np.ndarray
    c: np.ndarray
    lipschitz: np.ndarray
    weight: np.ndarray | None
    total: np.ndarray
    x0: np.ndarray
    sampling: object  # a name, the blocks' sampling weights, or edges with their probabilities

    def problem(self):
        blocks = jaxcd.Blocks(
            half_square, {"a": self.a, "c": self.c}, lipschitz=self.lipschitz, weight=self.weight
        )
        return jaxcd.Problem(blocks, self.total)

    def method(self):
        if isinstance(self.sampling, tuple):
            return jaxcd.Pairwise(jaxcd.Graph(*self.sampling))
        if isinstance(self.sampling, np.ndarray):
            return jaxcd.Pairwise(jaxcd.samplers.Weighted(self.sampling))
        return jaxcd.Pairwise(self.sampling)


def half_square(x, p):
    return (p["a"] / 2 * (x - p["c"]) ** 2).sum()


def single(array):
    return np.asarray(array, np.float32).astype(float)


def generate(number, seed=0):
    shape = number // VARIANTS
    blocks, pairs = list(itertools.product(BLOCKS, PAIRS))[shape]
    goods, weighted = (shape + seed) % 3 == 1, (shape + seed) % 5 in (1, 3)
    rng = np.random.default_rng([seed, number])
    curvatures = rng.choice(["within a decade", "over 4 decades", "over 10 decades", "few flat"])
    loose, origin, far = rng.random(3) < 0.5

    if curvatures == "few flat":
        a, flat = np.ones(blocks), rng.integers(1, min(blocks, 4))
        a[rng.permutation(blocks)[:flat]] = 10 ** rng.uniform(-10, -2, flat)
    else:
        decades = {"within a decade": 1, "over 4 decades": 4, "over 10 decades": 10}[curvatures]
        a = 10 ** rng.uniform(-decades, 0, blocks)
    a = single(a * 10 ** rng.uniform(-2, 2))
    lipschitz = single(a * 10 ** rng.uniform(0, 1, blocks)) if loose else a
    weight = np.ones(blocks)
    if weighted:
        weight = single(rng.choice([-1, 1], blocks) * 2 ** rng.uniform(-1, 1, blocks))
    size = (blocks, 2) if goods else (blocks,)
    column = weight.reshape(-1, *[1] * goods)

    def along_the_total(direction):
        return direction - column * (column * direction).sum(0) / (weight @ weight)

    # With a price of the size of the least curvature, no block ends up orders beyond the others.
    best, price = np.zeros(size), np.zeros(size[1:])
    if not origin:
        best, price = 10 * rng.normal(size=size), a.min() * rng.normal(size=size[1:])
    c = single(best - column * price / a.reshape(column.shape))
    x0 = single(best + (1e3 if far else 1) * along_the_total(rng.normal(size=size)))
    total, sampling = single((column * best).sum(0)), draw_sampling(pairs, blocks, rng)
    # The start meets the total to the digits of float64. The flat blocks take up the difference.
    softness = column / a.reshape(column.shape)
    x0 -= softness * ((column * x0).sum(0) - total) / (column * softness).sum()
    return Study(a, c, lipschitz, weight if weighted else None, total, x0, sampling)


def draw_sampling(pairs, blocks, rng):
    if pairs == "weighted":
        return single(10 ** rng.uniform(-1, 1, blocks))
    if pairs != "graph":
        return pairs
    # A ring with as many chords. The chords may be so rare that the ring is all that counts.
    nodes = np.arange(blocks)
    ends = np.append(nodes + 1, nodes + rng.integers(1, blocks, blocks)) % blocks
    chances = rng.uniform(0.5, 1, 2 * blocks) * np.repeat([1, rng.choice([1, 1e-3])], blocks)
    return np.column_stack([np.tile(nodes, 2), ends]), single(chances)


def pair_chances(study, lipschitz):
    """The symmetric matrix of the p_ij."""
    blocks, sampling = len(lipschitz), study.sampling
    if isinstance(sampling, tuple):
        chances = np.zeros((blocks, blocks))
        np.add.at(chances, tuple(sampling[0].T), sampling[1])
    else:
        if isinstance(sampling, str):
            sampling = np.ones(blocks) if sampling == "uniform" else 1 / lipschitz
        chances = sampling[:, None] * (1 - np.eye(blocks))
    return (chances + chances.T) / chances.sum()


def in_plain_variables(study):
    """The curvatures, the L_i and the first error, in the variables w_i x_i, which just add up."""
    blocks = len(study.a)
    weight = np.ones(blocks) if study.weight is None else study.weight
    a, lipschitz = study.a / weight**2, study.lipschitz / weight**2
    error = weight[:, None] * (study.x0 - study.c).reshape(blocks, -1)
    return a, lipschitz, error - np.outer(1 / a, error.sum(0)) / (1 / a).sum()


def exact_means(study):
    """The mean gap at every step, from the second moment M of z = √a (x - x*).

    A step on {i, j} subtracts v vᵀ z / (L_i + L_j), where v is √a_i at i and -√a_j at j.
    """
    a, lipschitz, error = in_plain_variables(study)
    root, sums = np.sqrt(a), np.add.outer(lipschitz, lipschitz)
    rates, outer = pair_chances(study, lipschitz) / sums, np.outer(root, root)
    step, normal = (np.diag(rates.sum(1)) - rates) * outer, 1 / root / np.linalg.norm(1 / root)
    # No step would remove what rounding leaves off the constraint, so this damps it.
    half_kept = np.eye(len(a)) / 2 - step - 0.6 * np.outer(normal, normal)
    moment, noise_rates = error @ error.T * outer, rates / sums * outer
    means, most = [np.trace(moment) / 2], min(MOST_STEPS, MOST_WORK // len(a) ** 2)
    while len(means) <= most and means[-1] > means[0] * 10.0**-DECADES:
        half_noise = noise_rates * (a * np.diag(moment) - outer * moment)
        own = (half_noise + half_noise.T) @ (1 / root) * root
        half = half_kept @ moment - half_noise
        moment = half + half.T + np.diag(own)
        means.append(np.trace(moment) / 2)
    return np.array(means)
