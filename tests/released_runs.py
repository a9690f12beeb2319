"""Studies whose values were stored by a release, in data/released_runs*.json.

The same key must keep giving the same runs, so a stored entry is never made again. To pin a new
study, run this file with the released package on the path, and store what it prints in a new file.
"""

import json
import re
import sys

import jax
import numpy as np
import optax

import jaxcd
from benchmarks.harness import precision
from jaxcd import Accelerated, Constraint, Graph, MultiBlock, Pairwise, Problem, Projected, samplers
from jaxcd.penalties import l1, piecewise_linear
from tests.oracles import Lossy, Neighbours, Relaxed, mixed_case

RING = [(i, (i + 1) % 7) for i in range(7)]
A, B, C, D = np.random.default_rng(0).uniform([[0.5], [-2], [-2], [-2]], 3, (4, 7))
ROWS = {"rows": Constraint(np.array([B, D]), at_least=[-1, None], at_most=[1, 0.5])}


def logistic(**options):
    return jaxcd.costs.logistic(A, B, C, D, **options)


def without_constants(blocks):
    return jaxcd.Blocks(blocks.cost, blocks.params, penalty=blocks.penalty)


def runs(problem, method, steps=60, record_at=(1, 2, 5, 11, 27), **options):
    key = jax.random.key(7)
    return jaxcd.estimate(
        problem, key, steps, 3, method=method, record_at=record_at, **options
    ).values


def mixed(method, **options):
    return runs(mixed_case(**options).problem, method)


def sampled(sampling):
    return runs(Problem(logistic(), 0.7), Pairwise(sampling))


def mean_gap(method):
    problem = Problem(logistic(), 0.7)
    return jaxcd.expected_gap(problem, jax.random.key(7), 60, 96, method=method)


@precision("float32")
def in_float32(method):
    """The loose constants keep f falling until after the total is first restored."""
    blocks = jaxcd.Blocks(logistic().cost, logistic().params, lipschitz=3000 * A)
    return np.asarray(runs(Problem(blocks, 0.7), method, 9000, (1, 30, 1000, 4097, 8000)))


class Noisy(jaxcd.PairMethod):
    def update(self, blocks, x, *, key, step):
        (i, j), (x_i, x_j) = blocks, x
        noise = jax.random.normal(key, x_i.shape, x_i.dtype) / (1 + step)
        d = (i.gradient(x_i) - j.gradient(x_j) + noise) / (i.lipschitz + j.lipschitz)
        return x_i - d, x_j + d


def many_blocks(count, method, steps):
    """The first moment of x tells which blocks have traded, where f would hide a single step."""
    centers = np.cos(np.arange(count))
    problem = Problem(jaxcd.costs.quadratic(2 + np.sin(np.arange(count)), centers), 0)
    metrics = {"moment": lambda x: x @ np.arange(count)}
    study = jaxcd.estimate(
        problem, jax.random.key(7), steps, 3, method=method, record_at=[1, 5], metrics=metrics
    )
    return study.metric("moment").values


def single(study):
    return precision("float32")(lambda: np.asarray(STUDIES[study]()))


STUDIES = {
    "pairs": lambda: mixed(Pairwise()),
    "uniform pairs with limits": lambda: mixed(Pairwise("uniform"), limits=True, weights=True),
    "ring of goods": lambda: mixed(Pairwise(Graph(RING, "lipschitz")), shape=(2,)),
    "learned curvature": lambda: mixed(Pairwise(), known=False, weights=True),
    "three blocks with limits": lambda: mixed(MultiBlock(3), limits=True),
    "four blocks, learning": lambda: mixed(MultiBlock(4), known=False, shape=(2,)),
    "momentum": lambda: mixed(Accelerated(), weights=True),
    "adam": lambda: mixed(Projected(optax.adam(0.05)), limits=True),
    "weighted": lambda: sampled(samplers.Weighted(np.arange(7.0))),
    "shuffled": lambda: sampled(samplers.Shuffled()),
    "cyclic": lambda: sampled(samplers.Cyclic()),
    "greedy": lambda: sampled(samplers.Greedy()),
    "weighted edges": lambda: sampled(Graph(RING, A)),
    "own sampler and update": lambda: runs(Problem(logistic(), 0.7), Relaxed(0.5, Neighbours())),
    "drawn starts": lambda: runs(
        Problem(logistic(), 0.7), Pairwise(), x0=lambda key: jax.random.normal(key, (7,))
    ),
    "l1": lambda: runs(Problem(logistic(penalty=l1(0.8, D), lower=-1), 0.7), Pairwise()),
    "l1, learning": lambda: runs(
        Problem(without_constants(logistic(penalty=l1(0.8, D))), 0.7), Pairwise()
    ),
    "bids on three blocks": lambda: runs(
        Problem(logistic(penalty=piecewise_linear([-1, 0, 1], [-1, 0, 0.5, 2])), 0.7), MultiBlock(3)
    ),
    "range": lambda: runs(Problem(logistic(weight=A), at_least=-9, at_most=0.7), Pairwise()),
    "range on three blocks": lambda: runs(Problem(logistic(lower=-1), at_most=0.7), MultiBlock(3)),
    "rows": lambda: runs(
        Problem(logistic(lower=-1), 0, constraints=ROWS), MultiBlock(4), x0=np.zeros(7)
    ),
    "float32": lambda: in_float32(Pairwise()),
    "float32 momentum": lambda: in_float32(Accelerated()),
    "mean gap": lambda: mean_gap(Pairwise()),
    "mean gap of momentum": lambda: mean_gap(Accelerated()),
    "lost messages": lambda: runs(Problem(logistic(), 0.7), Lossy()),
    "noise that fades": lambda: mixed(Noisy(), shape=(2,)),
    "two words a step": lambda: many_blocks(2**20 + 3, Pairwise(), 40),
    "many shuffled": lambda: many_blocks(301, Pairwise(samplers.Shuffled()), 400),
    "many at once": lambda: many_blocks(400, MultiBlock(300), 7),
    "momentum on a ring": lambda: runs(Problem(logistic(), 0.7), Accelerated(sampling=Graph(RING))),
}
IN_BOTH_PRECISIONS = """uniform pairs with limits; ring of goods; learned curvature; adam; weighted;
three blocks with limits; shuffled; cyclic; greedy; own sampler and update; l1; range; rows;
lost messages; noise that fades; momentum on a ring; drawn starts"""
STUDIES |= {f"{name} in float32": single(name) for name in re.split(r";\s", IN_BOTH_PRECISIONS)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = (f" {json.dumps(name)}: {STUDIES[name]().tolist()}" for name in sys.argv[1:])
    print("{", ",\n".join(lines), "}", sep="\n")
