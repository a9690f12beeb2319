"""How time, compilation and memory scale. Each figure comes from a fresh process.

python -m benchmarks.scaling [--write] [sizes] [cores] [memory] [steps]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, workloads

# name: workload, N, n, runs, steps
STUDIES = {
    "N = 10": ("quadratic", 10, None, 1000, 10**4),
    "N = 1e3": ("quadratic", 10**3, None, 1000, 10**4),
    "N = 1e5": ("quadratic", 10**5, None, 10, 10**6),
    "N = 1e6": ("quadratic", 10**6, None, 1, 10**7),
    "N = 1e7": ("quadratic", 10**7, None, 1, 3 * 10**7),
    "N = 1e3, n = 8": ("quadratic", 10**3, 8, 100, 10**4),
    "N = 1e3, n = 512": ("quadratic", 10**3, 512, 10, 10**4),
    "N = 1e3, few runs": ("quadratic", 10**3, None, 10, 10**4),
    "N = 1e3, many runs": ("quadratic", 10**3, None, 10**4, 10**4),
    "three mixed families": ("mixed", 10**3, None, 1000, 10**4),
    "200 distinct costs with `lipschitz`": ("distinct", 200, None, 100, 10**4),
    "200 bare callables": ("bare", 200, None, 100, 10**4),
}
LARGE = {
    "1e9 steps of one run, N = 1e3": ("quadratic", 10**3, None, 1, 10**9),
    "10,000 runs of 1,000 steps, N = 1e5": ("quadratic", 10**5, None, 10**4, 10**3),
    "a graph of 1e7 edges, N = 1e6": ("graph", 10**6, None, 1, 10**7),
}
SHARED = {
    "quadratic": ("quadratic", 10**3, None, 8192, 10**4),
    "logistic": ("logistic", 10**3, None, 2048, 10**4),
}


def build(kind, blocks, goods):
    if kind in ("distinct", "bare"):
        costs = [lambda x, c=c: (x - c) ** 2 + jnp.sqrt(c + x**2) for c in range(1, blocks + 1)]
        known = [jaxcd.Blocks(cost, lipschitz=3) for cost in costs]
        return jaxcd.Problem(known if kind == "distinct" else costs), jaxcd.Pairwise()
    if kind == "graph":
        edges = np.random.default_rng(0).integers(0, blocks, (10 * blocks, 2), np.int32)
        edges[:blocks] = np.c_[np.arange(blocks), np.roll(np.arange(blocks), 1)]
        return workloads.make("quadratic", blocks).problem, jaxcd.Pairwise(jaxcd.Graph(edges))
    return workloads.make(kind, blocks, goods).problem, jaxcd.Pairwise()


def fresh(name, repeats):
    kind, blocks, goods, runs, steps = (STUDIES | LARGE | SHARED)[name]
    problem, method = build(kind, blocks, goods)
    key, results = jax.random.key(0), []

    def call():
        results.append(jaxcd.estimate(problem, key, steps, runs, method=method))

    times = [harness.seconds(call) for _ in range(1 + repeats)]
    outside = [whole - study.seconds for whole, study in zip(times, results, strict=True)]
    best = min(study.seconds for study in results)
    print(
        outside[0] - min(outside),
        min(outside),
        best / (runs * steps),
        min(times),
        harness.peak_megabytes(),
    )


def measure(name, cores=1, repeats=2):
    return harness.in_fresh_process("benchmarks.scaling", "fresh", cores, repeats, name)


def sizes():
    rows = []
    for name, (*_, runs, steps) in STUDIES.items():
        compiling, set_up, step, _, peak = measure(name)
        rows.append(
            [
                name,
                f"{runs:,} × {steps:.0e}",
                f"{step * 1e9:,.1f}",
                f"{set_up * 1e3:,.0f}",
                f"{compiling:.1f}",
                f"{peak:,.0f}",
            ]
        )
    return harness.table(
        ["problem", "runs × steps", "ns a step", "set-up ms", "compile s", "peak MB"], rows
    )


def cores():
    rows = []
    for name in SHARED:
        one, two = (min(measure(name, count, 8)[3] for _ in range(2)) for count in (1, 2))
        rows.append([name, f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}×"])
    return harness.table(["cost", "one core, s", "two cores, s", "speed-up"], rows)


def memory():
    rows = []
    for name in LARGE:
        *_, whole, peak = measure(name, cores=2, repeats=0)
        rows.append([name, f"{whole:.1f}", f"{peak:,.0f}"])
    return harness.table(["study", "s, with compiling", "peak MB"], rows)


def steps():
    """The cost of a step of each block method, beside `Pairwise`."""
    key, calls = jax.random.key(0), {}
    for blocks in (1000, 100_000):
        problem = jaxcd.datasets.random_quadratic(blocks, seed=0, mu=1e-4)
        bare = jaxcd.Blocks(problem.blocks.cost, problem.blocks.params)
        no_mu = jaxcd.Blocks(bare.cost, bare.params, lipschitz=problem.blocks.lipschitz)
        cases = {
            "`Pairwise()`": (problem, jaxcd.Pairwise()),
            "`Pairwise()` without `lipschitz`": (jaxcd.Problem(bare), jaxcd.Pairwise()),
            "`Accelerated()`": (problem, jaxcd.Accelerated()),
            "`Accelerated()` without `convexity`": (jaxcd.Problem(no_mu), jaxcd.Accelerated()),
        } | {f"`MultiBlock({tau})`": (problem, jaxcd.MultiBlock(tau)) for tau in (8, 64, 512)}
        for name, (p, method) in cases.items():
            count = 16 * 10**6 // method.gradients_per_step(p) // (1 if "Multi" not in name else 8)
            calls[name, blocks, count] = lambda p=p, m=method, n=count: jaxcd.run(
                p, key, n, method=m, record_every=n
            )
    times = {
        (name, blocks): t / count * 1e9
        for (name, blocks, count), t in harness.race(calls, patience=1).items()
    }
    rows = [
        [name]
        + [
            f"{times[name, n]:,.1f} ({times[name, n] / times['`Pairwise()`', n]:,.1f}×)"
            for n in (1000, 100_000)
        ]
        for name in cases
    ]
    return harness.table(["method", "ns a step, N = 1e3", "ns a step, N = 1e5"], rows)


def resampling():
    """A step of `expected_gap` beside one of `estimate`, with 1,000 runs and default records."""
    harness.use_cores(1)
    key, rows = jax.random.key(0), []
    for name, problem, passes in (
        ("300-bus dispatch, N = 69", jaxcd.datasets.ieee300(), 32),
        ("quadratic, N = 1,000", jaxcd.datasets.random_quadratic(1000, seed=0), 32),
        ("logistic, N = 1,000", jaxcd.datasets.random_logistic(1000, seed=0), 32),
        ("quadratic, N = 100,000", jaxcd.datasets.random_quadratic(10**5, seed=0), 4),
    ):
        study, best = (problem, key, passes * problem.num_blocks, 1000), jaxcd.solve(problem)
        calls = {
            "plain": functools.partial(jaxcd.estimate, *study),
            "gaps": functools.partial(jaxcd.estimate, *study, optimum=best),
            "resampled": functools.partial(jaxcd.expected_gap, *study, optimum=best),
        }
        plain, gaps, ours = (t / study[2] * 1e6 for t in harness.race(calls, 20).values())
        rows.append(
            [name, f"{study[2]:,}", f"{ours:.1f}", f"{ours / plain:.2f}", f"{ours / gaps:.2f}"]
        )
    header = [
        "problem",
        "steps",
        "ns a step",
        "time / `estimate`",
        "time / `estimate` with `optimum`",
    ]
    return harness.table(header, rows)


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["fresh"]:
        harness.use_cores(int(sys.argv[2]))
        return fresh(sys.argv[4], int(sys.argv[3]))
    harness.report_sections("performance.md", "scaling", (sizes, cores, memory, steps, resampling))


if __name__ == "__main__":
    main()
