"""Time `estimate` and `run` beside the reference engine and a tuned Numba loop, on one core.

python -m benchmarks.loops [--write] [part of a workload's name ...]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, numba_peer, workloads

# name: cost, N, n, runs, steps
CASES = {
    "quadratic": ("quadratic", 1000, None, 256, 100_000),
    "logistic": ("logistic", 1000, None, 256, 50_000),
    "limits": ("limits", 1000, None, 256, 100_000),
    "three families": ("mixed", 1000, None, 256, 20_000),
    "64 goods": ("quadratic", 1000, 64, 32, 50_000),
    "N = 1e6, one run": ("quadratic", 10**6, None, 1, 10**7),
}


def measure(kind, blocks, goods, runs, steps):
    """Nanoseconds a step, with f recorded only at the end."""
    workload, key = workloads.make(kind, blocks, goods), jax.random.key(0)
    numbers = jnp.arange(runs)
    keys = key[None] if runs == 1 else jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)

    def ours(schedule):
        options = {"record_every": steps, "schedule": schedule}
        if runs == 1:
            return jaxcd.run(workload.problem, key, steps, **options).values[None]
        return jaxcd.estimate(workload.problem, key, steps, runs, **options).values

    calls = {name: functools.partial(ours, name) for name in ("kernel", "scan")}
    calls["numba"] = numba_peer.prepare(workload, keys, steps, steps)
    np.testing.assert_allclose(calls["kernel"]()[:, 1:], calls["numba"](), rtol=1e-3)
    times = harness.race(calls, rounds=12, patience=1)
    return [seconds / (runs * steps) * 1e9 for seconds in times.values()]


def main():
    harness.use_cores(1)
    wanted = [word for word in sys.argv[1:] if not word.startswith("--")]
    rows = []
    for name, case in CASES.items():
        if not wanted or any(word in name for word in wanted):
            ours, scan, numba = measure(*case)
            rows.append([name, f"{ours:.1f}", f"{ours / numba:.2f}", f"{ours / scan:.2f}"])
            peers = (
                f"{ours / numba:.1f}× the time of Numba, {scan / ours:.0f}× as fast as under XLA"
            )
            harness.headline(f"{name} step", f"{ours:.1f} ns: {peers}")
    text = harness.table(["cost", "ns a step", "/ Numba", "/ reference"], rows)
    harness.report("performance.md", "loops", f"{text}\n\n({harness.machine()}.)")


if __name__ == "__main__":
    main()
