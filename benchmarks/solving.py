"""Time `solve` beside CVXPY, PIQP, NumPy and SciPy.

python -m benchmarks.solving [--write] [logistic] [pglib] [year] [sizes]
"""

import functools
import sys
import warnings

import jax
import numpy as np

import jaxcd
from benchmarks import grids, harness, solve_peers, workloads

GREEDY = jaxcd.Pairwise(jaxcd.samplers.Greedy())
SHOWN_CASES = (
    "case24_ieee_rts",
    "case2000_goc",
    "case10000_goc",
    "case30000_goc",
    "case78484_epigrids",
)


def logistic():
    rows = []
    for blocks in (300, 100_000):
        first_call = harness.in_fresh_process("benchmarks.solving", "fresh", blocks)[0]
        problem = workloads.make("logistic", blocks).problem
        best, params = jaxcd.solve(problem), problem.blocks.params
        assert best.converged
        calls = {
            "`solve`": lambda problem=problem: jaxcd.solve(problem).value,
            "NumPy projected gradient": solve_peers.logistic_numpy(params, best.value * (1 + 1e-9)),
            "CVXPY with Clarabel": solve_peers.logistic_cvxpy(params),
        }
        if blocks <= 1000:
            calls["SciPy SLSQP"] = solve_peers.logistic_slsqp(params)
        times = harness.race(calls, rounds=9)
        for name, call in calls.items():
            gap = max(float(call() / best.value - 1), 0)
            rows.append(
                [
                    f"{blocks:,}",
                    name,
                    f"{times[name] * 1e3:,.1f}",
                    f"{times[name] / times['`solve`']:,.0f}×",
                    f"{gap:.0e}",
                ]
            )
        rows.append(
            [
                f"{blocks:,}",
                "`solve`, first call",
                f"{first_call * 1e3:,.0f}",
                f"{first_call / times['`solve`']:,.0f}×",
                "",
            ]
        )
    ours, peer = times["`solve`"], times["CVXPY with Clarabel"]
    harness.headline("solve", f"{ours * 1e3:.0f} ms: {peer / ours:.0f}× as fast as CVXPY")
    return harness.table(["N", "solver", "ms", "time / `solve`", "relative gap"], rows)


def pglib():
    rows, errors, pair_passes = [], [], []
    for name, path in grids.cases().items():
        grid = grids.read(path)
        plants, load = grid[:5], grid.load.sum()
        problem, peer = jaxcd.Problem(grid.plants, load), solve_peers.dispatch_cvxpy(plants)
        calls = {
            "solve": lambda p=problem: jaxcd.solve(p),
            "pairs": lambda p=problem: jaxcd.solve(
                p, method=jaxcd.Pairwise(), key=jax.random.key(0)
            ),
            "cvxpy": lambda peer=peer, load=load: peer(load),
        }
        with warnings.catch_warnings(action="ignore", category=jaxcd.StatusWarning):
            best, pairs, reference = (call() for call in calls.values())
            calls["greedy"] = lambda p=problem: jaxcd.solve(p, method=GREEDY)
            times = None
            if name in SHOWN_CASES:
                calls["piqp"] = functools.partial(solve_peers.dispatch_piqp(plants), load)
                times = harness.race(calls, rounds=30, patience=1)
        assert best.converged, name
        errors.append(abs(float(best.value) / reference - 1))
        pair_passes.append(int(pairs.steps) / problem.num_blocks if pairs.converged else np.nan)
        if name == SHOWN_CASES[0]:
            ours, peer_time = times["solve"] * 1e3, times["piqp"] * 1e3
            harness.headline("small solve", f"{ours:.2f} ms, where PIQP takes {peer_time:.2f} ms")
        if times:
            rows.append(
                [name, f"{problem.num_blocks:,}", f"{best.value:,.2f}"]
                + [
                    f"{times['solve'] * 1e3:.2f}",
                    f"{times['cvxpy'] * 1e3:.1f}",
                    f"{times['cvxpy'] / times['solve']:.0f}×",
                    f"{times['piqp'] * 1e3:.2f}",
                ]
                + [
                    f"{times['pairs'] * 1e3:,.1f}",
                    f"{pairs.steps:,}" if pairs.converged else "not converged",
                ]
                + [f"{times['greedy'] * 1e3:,.1f}", f"{calls['greedy']().steps:,}"]
            )
        jax.clear_caches()
    header = [
        "case",
        "N",
        "$/h",
        "`solve` ms",
        "CVXPY ms",
        "speed-up",
        "PIQP ms",
        "`Pairwise` ms",
        "its steps",
        "greedy ms",
        "its steps",
    ]
    return (
        f"{harness.table(header, rows)}\n\nOn all {len(errors)} base cases `solve` converges and "
        f"matches CVXPY to {max(errors):.0e} relative. `Pairwise` converges on\n"
        f"{np.isfinite(pair_passes).sum()}, in a median of {np.nanmedian(pair_passes):,.0f} N "
        f"steps and at most {np.nanmax(pair_passes):,.0f} N."
    )


def year():
    blocks = jaxcd.datasets.ieee300(limits=True).blocks
    hours = np.arange(8760)
    demands = (
        21_000 + 5000 * np.sin(2 * np.pi * hours / 24) + 4000 * np.cos(2 * np.pi * hours / 8760)
    )
    ours = jax.jit(jax.vmap(lambda demand: jaxcd.solve(jaxcd.Problem(blocks, demand))))
    a, slope = (np.asarray(blocks.params[name]) for name in ("a", "slope"))
    plants = a, slope, 0 * a, np.array(blocks.lower), np.array(blocks.upper)
    plants = [np.broadcast_to(array, a.shape).copy() for array in plants]
    peer, direct = solve_peers.dispatch_cvxpy(plants), solve_peers.dispatch_piqp(plants)
    sample = demands[::59]
    times = harness.race(
        {
            "ours": lambda: ours(demands),
            "peer": lambda: [peer(d) for d in sample],
            "piqp": lambda: [direct(d) for d in sample],
        }
    )
    assert ours(demands).converged.all()
    np.testing.assert_allclose(ours(demands).value[::59], [peer(d) for d in sample], rtol=1e-7)
    each, peer_each = times["ours"] / len(demands), times["peer"] / len(sample)
    harness.headline("year", f"{each * 1e6:.1f} µs each: {peer_each / each:.0f}× as fast as CVXPY")
    return (
        f"8,760 demands on the 300-bus case with limits take {times['ours']:.2f} s under `vmap`: "
        f"{each * 1e6:.1f} µs each,\nagainst {peer_each * 1e6:,.0f} µs for CVXPY with the demand "
        f"as a parameter, or {peer_each / each:.0f}× as fast. PIQP takes "
        f"{times['piqp'] / len(sample) * 1e6:,.0f} µs."
    )


def sizes():
    rows = []
    for blocks in (10**4, 10**5, 10**6, 10**7):
        first, later, peak = harness.in_fresh_process("benchmarks.solving", "fresh", blocks)
        rows.append(
            [f"{blocks:,}", f"{first - later:.1f}", f"{later / blocks * 1e9:.0f}", f"{peak:,.0f}"]
        )
    return harness.table(["N", "compile s", "ns a block", "peak MB of the process"], rows)


def fresh(blocks):
    problem = workloads.make("logistic", blocks).problem
    times = [harness.seconds(lambda: jaxcd.solve(problem)) for _ in range(3)]
    print(times[0], min(times[1:]), harness.peak_megabytes())


def main():
    jax.config.update("jax_enable_x64", True)
    if "fresh" in sys.argv:
        return fresh(int(sys.argv[-1]))
    harness.report_sections("performance.md", "solve", (logistic, pglib, year, sizes))


if __name__ == "__main__":
    main()
