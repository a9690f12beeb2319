"""Calls under `jit` and `vmap`: sweeps, cores, short studies, and `solve` as a layer.

python -m benchmarks.batches [--write] [sweeps | cores | short | layers]
"""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxcd
from benchmarks import harness, numba_peer, scan_peer, workloads

BLOCKS, WIDTH, RUNS, STEPS = 1000, 16, 16, 20_000


@numba.njit(inline="always")
def constants_of(rows, i):
    return rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4]


@functools.cache
def numba_sweep(kind):
    """The loop of `numba_peer`, with a row of elements for each block, and one draw for all."""
    draw, slope_of, logistic = numba_peer.draw, numba_peer.slope_of, int(kind == "logistic")
    limited, chunk = kind == "limits", numba_peer.CHUNK

    @numba.njit(fastmath=True, error_model="numpy")
    def loop(rows, table, seeds, starts):
        ends, moves = np.empty((len(seeds), BLOCKS, WIDTH)), np.empty(WIDTH)
        first, second, coins = np.empty((3, chunk), np.uint32)
        for run in range(len(seeds)):
            x = ends[run]
            x[:] = starts
            for done in range(0, STEPS, chunk):
                count = min(chunk, STEPS - done)
                draw(seeds[run], done, count, BLOCKS, table, first, second, coins)
                for k in range(count):
                    i, j = first[k], second[k]
                    l_i, a_i, c_i, b_i, d_i = constants_of(rows, i)
                    l_j, a_j, c_j, b_j, d_j = constants_of(rows, j)
                    rate = 1 / (l_i + l_j)
                    for m in range(WIDTH):
                        move = slope_of(logistic, x[i, m], a_i, c_i, b_i, d_i)
                        move = rate * (move - slope_of(logistic, x[j, m], a_j, c_j, b_j, d_j))
                        if limited:
                            move = max(move, x[i, m] - d_i, b_j - x[j, m])
                            move = min(move, x[i, m] - b_i, d_j - x[j, m])
                        moves[m] = move
                    for m in range(WIDTH):
                        x[i, m] -= moves[m]
                    for m in range(WIDTH):
                        x[j, m] += moves[m]
        return ends

    return loop


def one_sweep(kind):
    workload, key = workloads.make(kind, BLOCKS), jax.random.key(0)
    blocks, totals = workload.problem.blocks, jnp.linspace(0, 10, WIDTH)
    limits = {k: v[:, None] for k in ("lower", "upper") if (v := getattr(blocks, k)) is not None}
    goods = jaxcd.Problem(
        jaxcd.Blocks(blocks.cost, blocks.params, lipschitz=blocks.lipschitz, **limits), totals
    )
    drivers = {
        "estimate": lambda p: jaxcd.estimate(p, key, STEPS, RUNS, record_at=[], keep_x=True).x,
        "run": lambda p: jaxcd.run(p, key, RUNS * STEPS, record_at=[]).x,
    }
    calls = {}
    for name, driver in drivers.items():
        swept = jax.vmap(lambda total, driver=driver: driver(jaxcd.Problem(blocks, total)))
        calls[name] = functools.partial(jax.jit(swept), totals)
        calls[name, "goods"] = functools.partial(jax.jit(driver), goods)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(RUNS))
    rows = np.pad(workload.scalars, ((0, 0), (0, 5 - workload.scalars.shape[1])))
    starts = np.asarray(goods.project(np.zeros((BLOCKS, WIDTH))))
    calls["numba"] = functools.partial(
        numba_sweep(kind), rows, *numba_peer.draws_of(workload, keys), starts
    )
    np.testing.assert_allclose(np.moveaxis(calls["estimate"](), 0, -1), calls["numba"](), atol=1e-8)
    times = harness.race(calls, rounds=20, patience=0.4)
    ratios = [times[name] / times[name, "goods"] for name in drivers]
    ratios.append(times["estimate"] / times["numba"])
    return [
        kind,
        f"{times['estimate'] / (WIDTH * RUNS * STEPS) * 1e9:.1f}",
        *(f"{r:.2f}" for r in ratios),
    ]


def sweeps():
    harness.use_cores(1)
    header = [
        "cost",
        "ns a step and element",
        "`estimate` / goods",
        "`run` / goods",
        "time / Numba",
    ]
    return harness.table(header, map(one_sweep, ("quadratic", "limits", "logistic")))


def cores():
    """XLA runs a loop on one core, so two cores take two devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    key, devices, rows = jax.random.key(0), jax.devices(), []
    for kind in ("quadratic", "logistic"):
        study = functools.partial(jaxcd.estimate, key=key, steps=10_000)
        forms = {
            "plain": lambda p, study=study: study(p, runs=1024).values,
            "one": jax.jit(lambda p, study=study: study(p, runs=1024).values),
            "halves": jax.jit(
                lambda p, study=study: [study(p, runs=512, first_run=r).values for r in (0, 512)]
            ),
            "devices": jax.jit(lambda p, study=study: study(p, runs=1024, devices=devices).values),
        }
        problem = workloads.make(kind, BLOCKS).problem
        times = harness.race({name: functools.partial(f, problem) for name, f in forms.items()})
        rows.append(
            [f"`estimate`, {kind}", *(f"{times[n] / times['plain']:.2f}" for n in list(forms)[1:])]
        )
    header = ["time under `jit` / plain call", "as it is", "as two halves", "with two devices"]
    plants, demands = jaxcd.datasets.ieee300(limits=True).blocks, jnp.linspace(100, 32_000, 8760)
    year = jax.jit(jax.vmap(lambda demand: jaxcd.solve(jaxcd.Problem(plants, demand)).price))
    mesh = jax.sharding.Mesh(devices, ("hours",))
    spread = jax.device_put(demands, jax.NamedSharding(mesh, jax.P("hours")))
    times = harness.race({"one": lambda: year(demands), "two": lambda: year(spread)})
    return (
        f"{harness.table(header, rows)}\n\n`vmap(solve)` over 8,760 demands takes "
        f"{times['two'] / times['one']:.2f} of its time when they are spread over two devices."
    )


def short():
    """A plain call checks its arguments and judges its runs, which shows in a short study."""
    jax.config.update("jax_enable_x64", False)
    problem, key = jaxcd.datasets.random_logistic(BLOCKS, seed=0), jax.random.key(0)
    options, rows = {"method": jaxcd.Pairwise("uniform"), "record_at": []}, []
    for runs in (1, 16, 256):
        calls = {
            "ours": functools.partial(jaxcd.estimate, problem, key, 2000, runs, **options),
            "scan": functools.partial(scan_peer.uniform_runs, problem, key, 2000, runs),
        }
        ours, scan = harness.race(calls, rounds=20).values()
        rows.append([runs, f"{ours * 1e3:.2f}", f"{scan * 1e3:.2f}", f"{ours / scan:.2f}"])
    harness.headline("short study", f"{rows[0][1]} ms: {rows[0][3]}× the time of a plain `scan`")
    return harness.table(["runs", "`estimate` ms", "`scan` ms", "time / `scan`"], rows)


def layers(blocks=24, batch=256):
    import qpax

    jax.config.update("jax_enable_x64", False)
    rng = np.random.default_rng(0)
    matrix, scores = rng.uniform(0, 1, (3, blocks)), jnp.asarray(rng.normal(size=(batch, blocks)))
    caps, eye = 4 * matrix.mean(1), np.eye(blocks)

    def ours(score):
        costs = jaxcd.costs.quadratic(np.ones(blocks), score, lower=0, upper=1)
        rows = {"rows": jaxcd.Constraint(matrix, at_most=caps)}
        return jaxcd.solve(jaxcd.Problem(costs, 4.0, constraints=rows)).x

    def theirs(score):
        bounds = np.concatenate([caps, np.ones(blocks), np.zeros(blocks)])
        inequalities = jnp.vstack([matrix, eye, -eye]), jnp.asarray(bounds)
        return qpax.solve_qp_primal(
            jnp.eye(blocks), -score, jnp.ones((1, blocks)), jnp.full(1, 4.0), *inequalities
        )

    def gradient(layer):
        return functools.partial(
            jax.jit(jax.grad(lambda s: (jax.vmap(layer)(s) ** 3).sum())), scores
        )

    calls = {"`solve`": gradient(ours), "qpax": gradient(theirs)}
    first = {name: harness.seconds(call) for name, call in calls.items()}
    later = harness.race(calls, patience=0.5)
    rows = [[name, f"{first[name]:.1f}", f"{later[name] * 1e3:.1f}"] for name in calls]
    rows.append(["`solve` / qpax", *(f"{t['`solve`'] / t['qpax']:.2f}" for t in (first, later))])
    harness.headline("first layer", f"{rows[0][1]} s, where qpax takes {rows[1][1]} s")
    speed_up = later["qpax"] / later["`solve`"]
    harness.headline("layer", f"{rows[0][2]} ms: {speed_up:.1f}× as fast as qpax")
    return harness.table(["layer", "first call, s", "later calls, ms"], rows)


def main():
    """Each section gets a process of its own, since it sets the cores or the precision."""
    sections = (sweeps, cores, short, layers)
    if any(section.__name__ in sys.argv for section in sections):
        jax.config.update("jax_enable_x64", True)
        return harness.report_sections("performance.md", "batches", sections)
    for section in sections:
        subprocess.run(
            [sys.executable, "-m", __spec__.name, section.__name__, *sys.argv[1:]], check=True
        )


if __name__ == "__main__":
    main()
