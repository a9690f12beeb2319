"""Time `estimate` and `run` beside `scan` under `vmap` and a tuned Numba loop, on one core.

python -m benchmarks.loops [--write] [part of a workload's name ...]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, numba_peer, scan_peer, workloads

# name: cost, N, n, runs, steps, and how the params are held
CASES = {
    "quadratic": ("quadratic", 1000, None, 256, 50_000),
    "logistic": ("logistic", 1000, None, 256, 20_000),
    "quadratic with limits": ("limits", 1000, None, 256, 50_000),
    "quadratic, params as a matrix": ("quadratic", 1000, None, 256, 50_000, "matrix"),
    "logistic, params as a matrix": ("logistic", 1000, None, 256, 20_000, "matrix"),
    "limits, params as a matrix": ("limits", 1000, None, 256, 50_000, "matrix"),
    "quadratic, float32": ("quadratic", 1000, None, 256, 50_000),
    "logistic, float32": ("logistic", 1000, None, 256, 20_000),
    "limits, float32": ("limits", 1000, None, 256, 50_000),
    "three mixed families": ("mixed", 1000, None, 256, 10_000),
    "quadratic, n = 8": ("quadratic", 1000, 8, 128, 20_000),
    "logistic, n = 8": ("logistic", 1000, 8, 32, 20_000),
    "quadratic, n = 64": ("quadratic", 1000, 64, 32, 50_000),
    "logistic, n = 64": ("logistic", 1000, 64, 8, 20_000),
    "quadratic, N = 1e6, one run": ("quadratic", 10**6, None, 1, 10**7),
    "logistic, N = 1e6, one run": ("logistic", 10**6, None, 1, 10**7),
}
HEADLINES = ("quadratic", "logistic")
SCAN_SHARE = 10  # it is given this many times fewer steps


def measure(kind, blocks, goods, runs, steps, layout="columns"):
    """Nanoseconds a step, with f recorded only at the end, and with f recorded every N steps."""
    workload, key = workloads.make(kind, blocks, goods, layout), jax.random.key(0)
    keys = (
        key[None] if runs == 1 else jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(runs))
    )

    def ours(every):
        if runs == 1:
            return jaxcd.run(workload.problem, key, steps, record_every=every).values[None]
        return jaxcd.estimate(workload.problem, key, steps, runs, record_every=every).values

    calls = {}
    for name, every in (("stepping", steps), ("recording", blocks)):
        calls["jaxcd", name] = functools.partial(ours, every)
        calls["numba", name] = numba_peer.prepare(workload, keys, steps, every)
        np.testing.assert_allclose(
            ours(every)[:, 1:],
            calls["numba", name](),
            rtol=1e-6 if jax.config.jax_enable_x64 else 1e-3,
        )
    if runs > 1:  # one run of it copies x at every step, and would take hours
        calls["scan"] = scan_peer.prepare(workload, keys, *[steps // SCAN_SHARE] * 2)
    times = harness.race(calls, rounds=12, patience=0.5)
    return {
        name: t / (runs * steps) * 1e9 * (SCAN_SHARE if name == "scan" else 1)
        for name, t in times.items()
    }


def main():
    harness.use_cores(1)
    wanted = [word for word in sys.argv[1:] if not word.startswith("--")]
    rows = []
    for name, case in CASES.items():
        if wanted and not any(word in name for word in wanted):
            continue
        jax.config.update("jax_enable_x64", "float32" not in name)
        ns = measure(*case)
        ours, numba, scan = ns["jaxcd", "stepping"], ns["numba", "stepping"], ns.get("scan")
        row = [
            name,
            f"{ours:.1f}",
            f"{numba:.1f}",
            f"{ours / numba:.2f}",
            f"{scan / ours:.0f}" if scan else "",
        ]
        ours_in_all, numba_in_all = ns["jaxcd", "recording"], ns["numba", "recording"]
        rows.append([*row, f"{ours_in_all / ours:.2f}", f"{ours_in_all / numba_in_all:.2f}"])
        print(*rows[-1], file=sys.stderr)
        if name in HEADLINES and harness.release() == "newer":
            peers = f"{row[3]}× the time of a tuned Numba loop; {row[4]}× as fast as a plain `scan`"
            harness.headline(f"{name} step", f"{row[1]} ns: {peers}")
    jax.config.update("jax_enable_x64", True)
    header = ["workload", "jaxcd ns", "Numba ns", "time / Numba", "`scan` / jaxcd"]
    header += ["with records: time / without", "with records: time / Numba"]
    text = f"{harness.table(header, rows)}\n\n({harness.machine()}.)"
    harness.report("performance.md", "loops", text)


if __name__ == "__main__":
    main()
