"""Time the whole of `expected_gap`, as users call it, beside a tuned Numba loop on one core.

python -m benchmarks.mean_gap [--write]
"""

import jax
import numpy as np

import jaxcd
from benchmarks import harness, numba_mean_gap, workloads

RUNS, PASSES = 1000, 16
CASES = [(kind, blocks) for kind in ("quadratic", "logistic") for blocks in (1000, 70)]


def measure(kind, blocks):
    """Return the seconds of `expected_gap`, of the same in the reference engine, and of Numba."""
    workload, key = workloads.make(kind, blocks), jax.random.key(0)
    problem, optimum = workload.problem, jaxcd.solve(workload.problem)

    def ours(schedule):
        return lambda: (
            jaxcd.expected_gap(problem, key, PASSES * blocks, RUNS, schedule=schedule).mean
        )

    calls = {
        "jaxcd": ours("auto"),
        "scan": ours("scan"),
        "numba": numba_mean_gap.prepare(workload, optimum, 8, RUNS // 8, PASSES, blocks),
    }
    np.testing.assert_allclose(calls["jaxcd"]()[1:7], calls["numba"]()[:6], rtol=0.25)
    return harness.race(calls, rounds=15, patience=1.5).values()


def main():
    harness.use_cores(1)
    rows = []
    for kind, blocks in CASES:
        ours, scan, numba = measure(kind, blocks)
        ratios = f"{ours / numba:.2f}", f"{ours / scan:.2f}"
        rows.append([f"{kind}, {blocks:,} blocks", f"{1e3 * ours:.0f}", *ratios])
        if blocks == 1000:
            text = f"{1e3 * ours:.0f} ms: {ours / numba:.1f}× the time of a tuned Numba loop"
            harness.headline(f"{kind} study", text)
    text = harness.table(["cost", "ms", "/ Numba", "/ reference"], rows)
    harness.report("performance.md", "mean gap", f"{text}\n\n({harness.machine()}.)")


if __name__ == "__main__":
    main()
