"""The whole job of `expected_gap` as a tuned Numba loop: draws, steps, gaps and resampling.

It is told the optimum, measures the gaps only at the records, and keeps no floor or status.
"""

import functools

import jax
import numba
import numpy as np

from benchmarks.numba_peer import ONE, U, draw, draws_of, inline, slope_of

HALF, ZERO = np.float32(0.5), np.float32(0)


@inline
def softplus(z):
    return max(z, ZERO) + np.log(ONE + np.exp(-abs(z)))


@functools.cache
def compiled(kind, width):
    limited, logistic = kind == "limits", int(kind == "logistic")
    third, fourth = U(min(3, width - 1)), U(min(4, width - 1))

    @inline
    def step(x, rows, i, j):
        p, q = U(i) * U(width), U(j) * U(width)
        move = slope_of(
            logistic, x[i], rows[p + U(1)], rows[p + U(2)], rows[p + third], rows[p + fourth]
        ) - slope_of(
            logistic, x[j], rows[q + U(1)], rows[q + U(2)], rows[q + third], rows[q + fourth]
        )
        move /= rows[p] + rows[q]
        if limited:
            move = max(move, x[i] - rows[p + fourth], rows[q + third] - x[j])
            move = min(move, x[i] - rows[p + third], rows[q + fourth] - x[j])
        x[i] -= move
        x[j] += move

    @inline
    def gap_of(x, best, a, b, d, slope, level):
        """Each term is the cost above its tangent at the optimum, plus what a limit holds back."""
        gap = ZERO
        for i in range(len(x)):
            move = x[i] - best[i]
            gap += HALF * a[i] * move * move
            if limited or logistic:
                gap += slope[i] * move
            if logistic:
                gap += softplus(b[i] * (x[i] - d[i])) - level[i]
        return gap

    @numba.njit(fastmath=True, error_model="numpy")
    def loop(rows, table, seeds, start, best, a, b, d, slope, level, records, every):
        (islands, size), blocks = seeds.shape, len(start)
        means, x = np.zeros(records), np.empty((size, blocks), np.float32)
        first, second = np.empty(every, np.uint32), np.empty(every, np.uint32)
        coins, parents = np.empty(every, np.uint32), np.empty(size, np.int64)
        gaps, weights = np.empty(size), np.empty(size)
        for island in range(islands):
            x[:], weights[:] = start, 1 / size
            for record in range(records):
                for run in range(size):
                    own = x[run]
                    draw(
                        seeds[island, run],
                        record * every,
                        every,
                        blocks,
                        table,
                        first,
                        second,
                        coins,
                    )
                    for k in range(every):
                        step(own, rows, first[k], second[k])
                    gaps[run] = gap_of(own, best, a, b, d, slope, level)
                ends = np.cumsum(weights * gaps)
                means[record] += ends[-1] / islands
                # Systematic resampling, in which a run that has children keeps its place.
                points = (np.arange(size) + np.random.random()) * (ends[-1] / size)
                parents[:] = np.minimum(np.searchsorted(ends, points), size - 1)
                survives, vacant = np.zeros(size, np.bool_), 0
                survives[parents] = True
                weights[:] = ends[-1] / size / gaps
                for child in range(1, size):
                    if parents[child] == parents[child - 1]:
                        while survives[vacant]:
                            vacant += 1
                        x[vacant], weights[vacant] = x[parents[child]], weights[parents[child]]
                        survives[vacant] = True
        return means

    return loop


def prepare(workload, optimum, islands, size, records, every):
    """A call that gives the mean gap at each record after step 0. Its set-up is not timed."""
    table, seeds = draws_of(workload, jax.random.split(jax.random.key(1), islands * size))
    rows, best = workload.scalars, np.asarray(optimum.x, np.float64)
    a, c, b, d = (rows[:, min(column, rows.shape[1] - 1)] for column in (1, 2, 3, 4))
    start = workload.problem.project(np.zeros(len(best)))
    columns = start, best, a, b, d, a * (best - c) - float(optimum.price)
    columns = [np.array(c, np.float32) for c in (*columns, np.logaddexp(0, b * (best - d)))]
    loop, rows = compiled(workload.kind, rows.shape[1]), rows.ravel().astype(np.float32)
    return lambda: loop(rows, table, seeds.reshape(islands, size), *columns, records, every)
