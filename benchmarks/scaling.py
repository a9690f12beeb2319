"""The time of each kind of step, and the memory of the largest studies.

python -m benchmarks.scaling [--write] [steps] [memory]
"""

import functools
import sys

import jax
import numpy as np

import jaxcd
from benchmarks import harness, jobs, workloads

PASSES = 50  # of each run that times a method's step, which ends before x is at rounding
# name: workload, N, n, runs, steps
LARGE = {
    "1e9 steps, N = 1,000": ("quadratic", 10**3, None, 1, 10**9),
    "10,000 runs, N = 1e5": ("quadratic", 10**5, None, 10**4, 10**3),
    "1e7 edges, N = 1e6": ("graph", 10**6, None, 1, 10**7),
}


def build(kind, blocks, goods):
    if kind == "graph":
        edges = np.random.default_rng(0).integers(0, blocks, (10 * blocks, 2), np.int32)
        edges[:blocks] = np.c_[np.arange(blocks), np.roll(np.arange(blocks), 1)]
        return workloads.make("quadratic", blocks).problem, jaxcd.Pairwise(jaxcd.Graph(edges))
    return workloads.make(kind, blocks, goods).problem, jaxcd.Pairwise()


def fresh(name):
    kind, blocks, goods, runs, steps = LARGE[name]
    problem, method = build(kind, blocks, goods)
    jaxcd.estimate(problem, jax.random.key(0), steps, runs, method=method)
    print(harness.peak_megabytes())


def memory():
    peaks = (harness.in_fresh_process("benchmarks.scaling", "fresh", name)[0] for name in LARGE)
    rows = [[name, f"{peak:,.0f}"] for name, peak in zip(LARGE, peaks, strict=True)]
    return harness.table(["study", "peak MB of the process"], rows)


def steps():
    """The time of a step of each block method, over that of `Pairwise`."""
    key, blocks = jax.random.key(0), 1000
    problem = jaxcd.datasets.random_quadratic(blocks, seed=0, mu=1e-4)
    own, fee = problem.blocks, jaxcd.penalties.l1(5.0)

    def with_only(**options):
        return jaxcd.Problem(jaxcd.Blocks(own.cost, own.params, **options))

    cases = {
        "`Pairwise()`": (problem, jaxcd.Pairwise()),
        "no `lipschitz`": (with_only(), jaxcd.Pairwise()),
        "an L1 penalty": (with_only(lipschitz=own.lipschitz, penalty=fee), jaxcd.Pairwise()),
        "an update with a key": (problem, jobs.Lossy()),
        "`Shuffled()`": (problem, jaxcd.Pairwise(jaxcd.samplers.Shuffled())),
        "`Accelerated()`": (problem, jaxcd.Accelerated()),
        "`MultiBlock(8)`": (problem, jaxcd.MultiBlock(8)),
        "`Greedy()`": (problem, jaxcd.Pairwise(jaxcd.samplers.Greedy())),
    }
    calls = {}
    for name, (posed, method) in cases.items():
        count = PASSES * 2 * blocks // method.gradients_per_step(posed)
        runs = 64 if "Greedy" in name else 1000
        calls[count * runs, name] = functools.partial(
            jaxcd.estimate, posed, key, count, runs, method=method, record_at=[]
        )
    plain, *times = (t / count for (count, _), t in harness.race(calls, patience=1).items())
    ratios = (f"{name} {t / plain:.2g}" for name, t in zip(list(cases)[1:], times, strict=True))
    return f"A step's time over that of `Pairwise()`: {'; '.join(ratios)}."


def main():
    if "fresh" in sys.argv:
        return fresh(sys.argv[-1])
    harness.use_cores(1)
    harness.report_sections("performance.md", "scaling", (steps, memory))


if __name__ == "__main__":
    main()
