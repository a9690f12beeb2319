"""Time the whole of `expected_gap`, as users call it, beside a tuned Numba loop on one core.

python -m benchmarks.mean_gap [--write]
"""

import jax
import numpy as np

import jaxcd
from benchmarks import harness, numba_mean_gap, workloads

RUNS, PASSES = 1000, 16
CASES = [(kind, blocks) for kind in ("quadratic", "logistic", "limits") for blocks in (1000, 70)]


def measure(kind, blocks):
    """Return the seconds of `expected_gap`, of the same without `lipschitz`, and of the peer."""
    workload, key = workloads.make(kind, blocks), jax.random.key(0)
    problem, optimum, own = workload.problem, jaxcd.solve(workload.problem), workload.problem.blocks
    unknown = jaxcd.Blocks(own.cost, own.params, lower=own.lower, upper=own.upper)

    def ours(problem):
        return lambda: jaxcd.expected_gap(problem, key, PASSES * blocks, RUNS).mean

    calls = {
        "jaxcd": ours(problem),
        "unknown": ours(jaxcd.Problem(unknown, problem.total)),
        "numba": numba_mean_gap.prepare(workload, optimum, 8, RUNS // 8, PASSES, blocks),
    }
    np.testing.assert_allclose(calls["jaxcd"]()[1:7], calls["numba"]()[:6], rtol=0.25)
    return harness.race(calls, rounds=15, patience=1.5).values()


def main():
    harness.use_cores(1)
    rows = []
    for kind, blocks in CASES:
        ours, unknown, numba = measure(kind, blocks)
        times = [f"{1e3 * ours:.1f}", f"{1e3 * numba:.1f}", f"{ours / numba:.2f}"]
        rows.append([kind, f"{blocks:,}", *times, f"{unknown / ours:.2f}"])
        if kind != "limits" and blocks == 1000 and harness.release() == "newer":
            text = f"{1e3 * ours:.0f} ms: {times[2]}× the time of a tuned Numba loop"
            harness.headline(f"{kind} study", text)
    header = ["cost", "N", "jaxcd ms", "Numba ms", "time / Numba", "without `lipschitz` / with"]
    text = f"{harness.table(header, rows)}\n\n({harness.machine()}.)"
    harness.report("performance.md", f"mean gap {harness.release()}", text)


if __name__ == "__main__":
    main()
