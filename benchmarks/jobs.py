"""Jobs that users run, written with public names alone, so that any release can be timed on them.

`benchmarks.releases` starts this file once for each jaxcd that it compares.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcd

sys.path.append(str(Path(__file__).parent))
import harness  # noqa: E402
import workloads  # noqa: E402

BLOCKS = 1000


class Lossy(jaxcd.Pairwise):
    def update(self, blocks, x, *, key):
        arrives = jax.random.bernoulli(key, 0.7)
        traded = super().update(blocks, x)
        return [jnp.where(arrives, new, old) for new, old in zip(traded, x, strict=True)]


class OverRelaxed(jaxcd.PairMethod):
    def update(self, blocks, x):
        (i, j), (x_i, x_j) = blocks, x
        d = 1.5 * (i.gradient(x_i) - j.gradient(x_j)) / (i.lipschitz + j.lipschitz)
        return x_i - d, x_j + d


def problem_of(kind, blocks=BLOCKS, goods=None):
    if kind != "no lipschitz":
        return workloads.make(kind, blocks, goods).problem
    own = workloads.make("quadratic", blocks).problem.blocks
    return jaxcd.Problem(jaxcd.Blocks(own.cost, own.params), 0)


def ring():
    return jaxcd.Pairwise(jaxcd.Graph(np.c_[np.arange(BLOCKS), np.roll(np.arange(BLOCKS), 1)]))


def study(kind="quadratic", method=jaxcd.Pairwise, runs=1000, steps=16 * BLOCKS, **shape):
    problem, method, key = problem_of(kind, **shape), method(), jax.random.key(0)
    return lambda: jaxcd.estimate(problem, key, steps, runs, method=method).mean


def sampled(sampler):
    return lambda: jaxcd.Pairwise(sampler())


def sweep(kind):
    blocks, key = problem_of(kind).blocks, jax.random.key(0)

    def mean(total):
        return jaxcd.estimate(jaxcd.Problem(blocks, total), key, 16 * BLOCKS, 16).mean

    return functools.partial(jax.jit(jax.vmap(mean)), jnp.arange(32.0))


def large_run(kind):
    problem, key = problem_of(kind, 10**6), jax.random.key(0)
    return lambda: jaxcd.run(problem, key, 10**7).values


def derivative(blocks, runs, steps):
    own, key = problem_of("quadratic", blocks).blocks, jax.random.key(0)

    def last(total):
        return jaxcd.estimate(jaxcd.Problem(own, total), key, steps, runs).mean[-1]

    return functools.partial(jax.jit(jax.grad(last)), 1.0)


def solve(method):
    problem, key = problem_of("logistic"), jax.random.key(0)
    return lambda: jaxcd.solve(problem, method=method(), key=key, tol=1e-3).x


def projected(optimizer):
    return functools.partial(jaxcd.Projected, optimizer)


JOBS = {
    "quadratic": study,
    "ring": lambda: study(method=ring),
    "limits": lambda: study("limits"),
    "logistic": lambda: study("logistic"),
    "no lipschitz": lambda: study("no lipschitz"),
    "Accelerated": lambda: study(method=jaxcd.Accelerated),
    "8 goods": lambda: study(runs=200, goods=8),
    "100 goods": lambda: study(runs=30, goods=100),
    "8 goods, logistic": lambda: study("logistic", runs=100, goods=8),
    "8 blocks a step": lambda: study(method=lambda: jaxcd.MultiBlock(8), runs=200, steps=4000),
    "8 blocks, limits": lambda: study("limits", lambda: jaxcd.MultiBlock(8), 50, 4000),
    "100 blocks a step": lambda: study(method=lambda: jaxcd.MultiBlock(100), runs=100, steps=320),
    "unlike costs": lambda: study("mixed", runs=256),
    "Greedy": lambda: study(method=sampled(jaxcd.samplers.Greedy), runs=16),
    "Shuffled": lambda: study(method=sampled(jaxcd.samplers.Shuffled)),
    "Shuffled, logistic": lambda: study("logistic", sampled(jaxcd.samplers.Shuffled), 256),
    "random update": lambda: study(method=Lossy, runs=256),
    "sweep": lambda: sweep("quadratic"),
    "sweep, logistic": lambda: sweep("logistic"),
    "one large run": lambda: large_run("quadratic"),
    "one large run, logistic": lambda: large_run("logistic"),
    "Projected, Adam": lambda: study("limits", projected(optax.adam(0.1)), 8, 300),
    "Projected, L-BFGS": lambda: study("logistic", projected(optax.lbfgs()), 8, 30),
    "solve by pairs": lambda: solve(jaxcd.Pairwise),
    "derivative of 100 runs": lambda: derivative(BLOCKS, 100, 4000),
    "derivative of one large run": lambda: derivative(10**5, 1, 20_000),
}
FURTHER_METHODS = {
    "then a ring": ring,
    "then Accelerated": jaxcd.Accelerated,
    "then an own update": OverRelaxed,
    "then 8 blocks a step": lambda: jaxcd.MultiBlock(8),
}


def waits(kind):
    """Return the seconds of a process's first `expected_gap`, and of each further method's."""
    problem, key = problem_of(kind), jax.random.key(0)

    def wait(method):
        return harness.seconds(
            lambda: jaxcd.expected_gap(problem, key, BLOCKS, 200, method=method).mean
        )

    return [wait(make()) for make in (jaxcd.Pairwise, *FURTHER_METHODS.values())]


def serve():
    """Time one call of each job that is named on a line of the input."""
    harness.use_cores(1)
    prepared = functools.lru_cache(1)(lambda name: JOBS[name]())
    for name in map(str.strip, sys.stdin):
        if name.startswith("wait "):
            print(*waits(name.removeprefix("wait ")), flush=True)
        else:
            print(harness.seconds(prepared(name)), flush=True)


if __name__ == "__main__":
    serve()
