"""How time, compilation and memory scale. Each figure comes from a fresh process.

python -m benchmarks.scaling [--write] [cores] [memory] [sizes] [steps] [resampling]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, workloads

PASSES = 50  # of each run that times a method's step, which ends before x is at rounding
# name: workload, N, n, runs, steps
STUDIES = {
    "N = 1e3": ("quadratic", 10**3, None, 1000, 10**4),
    "N = 10": ("quadratic", 10, None, 1000, 10**4),
    "N = 1e5": ("quadratic", 10**5, None, 10, 10**6),
    "N = 1e6": ("quadratic", 10**6, None, 1, 10**7),
    "N = 1e7": ("quadratic", 10**7, None, 1, 3 * 10**7),
    "N = 1e3, n = 8": ("quadratic", 10**3, 8, 100, 10**4),
    "N = 1e3, n = 512": ("quadratic", 10**3, 512, 10, 10**4),
    "N = 1e3, few runs": ("quadratic", 10**3, None, 10, 10**4),
    "N = 1e3, many runs": ("quadratic", 10**3, None, 10**4, 10**4),
    "three mixed families": ("mixed", 10**3, None, 1000, 10**4),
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
    harness.use_cores(1)
    rows, usual = [], None
    for name, (*_, runs, steps) in STUDIES.items():
        compiling, set_up, step, _, peak = measure(name)
        usual = usual or step
        figures = f"{step / usual:,.1f}", f"{set_up * 1e3:,.0f}", f"{compiling:.1f}", f"{peak:,.0f}"
        rows.append([name, f"{runs:,}", f"{steps:.0e}", *figures])
    header = ["problem", "runs", "steps", "a step / the first row's", "set-up ms", "compile s"]
    return harness.table([*header, "peak MB"], rows)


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


class Lossy(jaxcd.Pairwise):
    def update(self, blocks, x, key):
        arrives, moved = jax.random.bernoulli(key, 0.7), super().update(blocks, x)
        return [jnp.where(arrives, new, old) for new, old in zip(moved, x, strict=True)]


def steps():
    """The cost of a step of each block method, beside `Pairwise`."""
    harness.use_cores(1)
    key, columns = jax.random.key(0), []
    for blocks in (1000, 100_000):
        problem = jaxcd.datasets.random_quadratic(blocks, seed=0, mu=1e-4)
        cost, params, known = problem.blocks.cost, problem.blocks.params, problem.blocks.lipschitz

        def with_only(cost=cost, params=params, at_most=None, **options):
            return jaxcd.Problem(jaxcd.Blocks(cost, params, **options), at_most=at_most)

        spread = np.random.default_rng(0).uniform(0.5, 2, blocks)
        shares = jaxcd.Blocks(lambda x, prior: x * jnp.log(x / prior), spread, lower=0)

        ring = jaxcd.Graph(np.c_[np.arange(blocks), np.roll(np.arange(blocks), 1)])
        cases = {
            "`Pairwise()`": (problem, jaxcd.Pairwise()),
            "without `lipschitz`": (with_only(), jaxcd.Pairwise()),
            "x log x, without `lipschitz`": (jaxcd.Problem(shares, blocks), jaxcd.Pairwise()),
            "with weights": (with_only(lipschitz=known, weight=spread), jaxcd.Pairwise()),
            "with `at_most`": (with_only(lipschitz=known, at_most=-blocks), jaxcd.Pairwise()),
            "with an L1 penalty": (
                with_only(lipschitz=known, penalty=jaxcd.penalties.l1(5.0)),
                jaxcd.Pairwise(),
            ),
            "`Shuffled()` pairs": (problem, jaxcd.Pairwise(jaxcd.samplers.Shuffled())),
            "`Cyclic()` pairs": (problem, jaxcd.Pairwise(jaxcd.samplers.Cyclic())),
            "`Greedy()` pairs": (problem, jaxcd.Pairwise(jaxcd.samplers.Greedy())),
            "an update that loses messages at random": (problem, Lossy()),
            "`Pairwise(ring)`": (problem, jaxcd.Pairwise(ring)),
            "`Accelerated(sampling=ring)`": (problem, jaxcd.Accelerated(sampling=ring)),
            "`Accelerated()`": (problem, jaxcd.Accelerated()),
            "`Accelerated()` without `convexity`": (
                with_only(lipschitz=known),
                jaxcd.Accelerated(),
            ),
        } | {f"`MultiBlock({tau})`": (problem, jaxcd.MultiBlock(tau)) for tau in (8, 64, 512)}
        calls = {}
        for name, (p, method) in cases.items():
            count = PASSES * 2 * blocks // method.gradients_per_step(p)
            runs = max(
                1,
                (10**6 if "Multi" in name or "Greedy" in name else 2 * 10**7) // (PASSES * blocks),
            )
            calls[name, count * runs] = functools.partial(
                jaxcd.estimate, p, key, count, runs, method=method, record_at=[]
            )
        times = [t / count * 1e9 for (_, count), t in harness.race(calls, patience=1).items()]
        columns += [[f"{t:,.1f}" for t in times], [f"{t / times[0]:,.1f}" for t in times]]
    header = ["step", "ns, N = 1e3", "time / `Pairwise()`", "ns, N = 1e5", "time / `Pairwise()`"]
    return harness.table(header, zip(cases, *columns, strict=True))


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
        rows.append([name, f"{study[2]:,}", f"{ours / plain:.2f}", f"{ours / gaps:.2f}"])
    header = [
        "problem",
        "steps",
        "time / `estimate`",
        "time / `estimate` with `optimum`",
    ]
    return harness.table(header, rows)


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["fresh"]:
        harness.use_cores(int(sys.argv[2]))
        return fresh(sys.argv[4], int(sys.argv[3]))
    # A process that is pinned to one core stays so, and the sections for two therefore come first.
    harness.report_sections("performance.md", "scaling", (cores, memory, sizes, steps, resampling))


if __name__ == "__main__":
    main()
