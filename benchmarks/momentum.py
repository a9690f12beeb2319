"""A step with momentum on the edges, beside a plain step and the same loop in Numba.

python -m benchmarks.momentum [--write]
"""

import jax
import numba
import numpy as np

import jaxcd
from benchmarks import harness, workloads
from benchmarks.numba_peer import CHUNK, U, slope_of
from jaxcd._sampling import alias, splitmix

BETA, RUNS, STEPS = 0.3, 1000, 100_000


def numba_loop(kind):
    """It has jaxcd's generator and alias table, draws ahead, and has hand-written gradients."""

    @numba.njit(fastmath=True, error_model="numpy")
    def loop(rows, edges, table, seeds, steps, beta):
        found = np.zeros((len(seeds), len(rows)), np.float32)
        drawn = np.empty(CHUNK, np.uint32)
        for run in range(len(seeds)):
            x, trades = found[run], np.zeros(len(edges), np.float32)
            for done in range(0, steps, CHUNK):
                count = min(CHUNK, steps - done)
                draw_edges(seeds[run], done, count, table, drawn)
                for edge in drawn[:count]:
                    i, j = edges[edge, 0], edges[edge, 1]
                    g_i = slope_of(kind, x[i], rows[i, 1], rows[i, 2], rows[i, -2], rows[i, -1])
                    g_j = slope_of(kind, x[j], rows[j, 1], rows[j, 2], rows[j, -2], rows[j, -1])
                    d = (g_i - g_j) / (rows[i, 0] + rows[j, 0]) + beta * trades[edge]
                    x[i] -= d
                    x[j] += d
                    trades[edge] = d
        return found

    return loop


@numba.njit(inline="always", error_model="numpy")
def draw_edges(seed, done, count, table, drawn):
    size, coins = U(np.uint32(len(table))), np.empty(CHUNK, np.uint32)
    for k in range(count):
        z = seed + U(done + k + 1) * U(0x9E3779B97F4A7C15)
        z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
        z ^= z >> U(31)
        drawn[k] = ((z >> U(32)) * size + (((z & U(0xFFFFFFFF)) * size) >> U(32))) >> U(32)
        coins[k] = (z * size) >> U(32)
    for k in range(count):
        slot, other = drawn[k], table[drawn[k], 1]
        drawn[k] = other ^ ((other ^ slot) & ((U(coins[k]) - U(table[slot, 0])) >> U(32)))


def row(kind, side):
    workload, graph, key = workloads.make(kind, side**2), workloads.grid(side), jax.random.key(0)
    keys = jax.vmap(lambda run: jax.random.fold_in(key, run))(np.arange(RUNS, dtype=np.uint32))
    halves = np.asarray(jax.vmap(splitmix.seed)(keys), U)
    arrays = (
        workload.scalars.astype(np.float32),
        np.asarray(graph.edges, np.uint32),
        np.asarray(alias.alias_table(np.ones(len(graph.edges), np.float32))),
        halves[:, 0] << U(32) | halves[:, 1],
    )
    loop, momentum = numba_loop(int(kind == "logistic")), workloads.Momentum(BETA, graph)

    def study(method, steps=STEPS):
        options = {"method": method, "record_every": steps, "keep_x": True}
        return jaxcd.estimate(workload.problem, key, steps, RUNS, **options).x

    np.testing.assert_allclose(
        loop(*arrays, 500, np.float32(BETA)), study(momentum, 500), atol=1e-3
    )
    times = harness.race(
        {
            "momentum": lambda: study(momentum),
            "plain": lambda: study(jaxcd.Pairwise(graph)),
            "numba": lambda: loop(*arrays, STEPS, np.float32(BETA)),
        }
    )
    ratios = (f"{times['momentum'] / times[peer]:.2f}" for peer in ("plain", "numba"))
    return [kind, f"{times['momentum'] / RUNS / STEPS * 1e9:.1f}", *ratios]


def main():
    harness.use_cores(1)
    rows = [row(kind, 32) for kind in ("quadratic", "logistic")]
    text = harness.table(["cost", "ns a step", "/ `Pairwise`", "/ Numba"], rows)
    harness.report("performance.md", "momentum", f"{text}\n\n({harness.machine()}.)")


if __name__ == "__main__":
    main()
