"""A tuned Numba loop: hand-written gradients, packed rows, fast math, draws made ahead,
and prefetching for large problems.

It uses jaxcd's generator and alias table, so it makes the same runs and they can be compared.
"""

import functools

import jax
import numba
import numpy as np
from llvmlite import ir

from jaxcd._sampling import alias, splitmix

U = np.uint64
ONE = np.float32(1)  # A plain 1 would turn float32 into float64.
CHUNK, AHEAD = 1024, 12
inline = numba.njit(inline="always", fastmath=True, error_model="numpy")


@numba.extending.intrinsic
def prefetch(_, array, index):
    def emit(context, builder, signature, args):
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address, word = builder.gep(data, [args[1]]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, word(0), word(3), word(1)])

    return numba.void(array, index), emit


@inline
def draw(seed, done, count, blocks, table, first, second, coins):
    """Two passes: the first is vectorized, and the second tosses the coin without a branch."""
    size, rest = U(np.uint32(blocks)), U(np.uint32(blocks - 1))
    for k in range(count):
        z = seed + U(done + k + 1) * U(0x9E3779B97F4A7C15)
        z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
        z ^= z >> U(31)
        first[k] = ((z >> U(32)) * size + (((z & U(0xFFFFFFFF)) * size) >> U(32))) >> U(32)
        z *= size
        second[k] = ((z >> U(32)) * rest + (((z & U(0xFFFFFFFF)) * rest) >> U(32))) >> U(32)
        coins[k] = (z * rest) >> U(32)
    for k in range(count):
        slot = first[k]
        i = table[slot, 1] ^ (
            (table[slot, 1] ^ slot) & ((U(coins[k]) - U(table[slot, 0])) >> U(32))
        )
        first[k], second[k] = i, second[k] + np.uint32(second[k] >= i)


@inline
def softplus(z):
    return max(z, 0.0) + np.log1p(np.exp(-abs(z)))


@inline
def slope_of(kind, x, a, c, b, d):
    if kind == 2:
        return a * (x - c) / np.sqrt(ONE + (x - c) ** 2)
    if kind == 1:
        return a * (x - c) + b / (ONE + np.exp(-b * (x - d)))
    return a * (x - c)


@inline
def cost_of(kind, x, a, c, b, d):
    if kind == 2:
        return a * np.sqrt(1 + (x - c) ** 2)
    if kind == 1:
        return a / 2 * (x - c) ** 2 + softplus(b * (x - d))
    return a / 2 * (x - c) ** 2


@functools.cache
def compiled(kind, width, goods, large):
    """A loop specialized to the cost and to the sizes of a row."""
    mixed, limited = kind == "mixed", kind == "limits"
    logistic = int(kind == "logistic")
    b_at, d_at = min(3, width - 1), min(4, width - 1)
    depth = 1 + 2 * logistic

    def scalar(function):
        @inline
        def at(x, rows, vectors, i, good):
            row = U(i) * U(width)
            family = int(rows[row + U(width - 1)]) if mixed else logistic
            a, c = rows[row + U(1)], rows[row + U(2)]
            return function(family, x[i], a, c, rows[row + U(b_at)], rows[row + U(d_at)])

        return at

    def vector(function):
        @inline
        def at(x, rows, vectors, i, good):
            row = U(i) * U(depth * goods) + U(good)
            b, d = vectors[row + U(logistic * goods)], vectors[row + U(2 * logistic * goods)]
            a, own = rows[U(i) * U(width) + U(1)], x[U(i) * U(goods) + U(good)]
            return function(logistic, own, a, vectors[row], b, d)

        return at

    slope, cost = map(scalar if goods == 1 else vector, (slope_of, cost_of))

    @numba.njit(fastmath=True, error_model="numpy")
    def loop(rows, vectors, table, seeds, steps, every):
        blocks = len(table)
        values, x = np.empty((len(seeds), steps // every)), np.empty(blocks * goods, rows.dtype)
        first, second = np.empty(CHUNK, np.uint32), np.empty(CHUNK, np.uint32)
        coins, moves = np.empty(CHUNK, np.uint32), np.empty(goods, rows.dtype)
        for run in range(len(seeds)):
            x[:] = 0
            for record in range(steps // every):
                for done in range(record * every, (record + 1) * every, CHUNK):
                    count = min(CHUNK, (record + 1) * every - done)
                    draw(seeds[run], done, count, blocks, table, first, second, coins)
                    for k in range(count):
                        if large and k + AHEAD < count:
                            for soon in (first[k + AHEAD], second[k + AHEAD]):
                                prefetch(x, U(soon))
                                prefetch(rows, U(soon) * U(width))
                                prefetch(rows, U(soon) * U(width) + U(width - 1))
                        i, j = first[k], second[k]
                        p, q = U(i) * U(width), U(j) * U(width)
                        if goods == 1:
                            move = slope(x, rows, vectors, i, 0) - slope(x, rows, vectors, j, 0)
                            move /= rows[p] + rows[q]
                            if limited:
                                move = max(move, x[i] - rows[p + U(4)], rows[q + U(3)] - x[j])
                                move = min(move, x[i] - rows[p + U(3)], rows[q + U(4)] - x[j])
                            x[i] -= move
                            x[j] += move
                        else:
                            rate = 1 / (rows[p] + rows[q])
                            for m in range(goods):
                                g_i = slope(x, rows, vectors, i, m)
                                g_j = slope(x, rows, vectors, j, m)
                                moves[m] = rate * (g_i - g_j)
                            for m in range(goods):
                                x[U(i) * U(goods) + U(m)] -= moves[m]
                            for m in range(goods):
                                x[U(j) * U(goods) + U(m)] += moves[m]
                total = 0.0
                for i in range(blocks):
                    for m in range(goods):
                        total += cost(x, rows, vectors, i, m)
                values[run, record] = total
        return values

    return loop


def prepare(workload, keys, steps, every):
    """A call that gives f at each record after step 0. Its set-up is not timed."""
    table, seeds = draws_of(workload, keys)
    loop = compiled(
        workload.kind,
        workload.scalars.shape[1],
        max(workload.vectors.shape[2], 1),
        len(table) > 10**5,
    )
    dtype = workload.problem.total.dtype
    rows, vectors = workload.scalars.ravel().astype(dtype), workload.vectors.ravel().astype(dtype)
    return lambda: loop(rows, vectors, table, seeds, steps, every)


def draws_of(workload, keys):
    """The alias table, and each run's seed."""
    halves, blocks = np.asarray(jax.vmap(splitmix.seed)(keys), U), workload.problem.blocks
    families = blocks if isinstance(blocks, list) else [blocks]
    lipschitz = np.concatenate([family.lipschitz for family in families])
    table = np.asarray(jax.jit(alias.alias_table)(lipschitz.min() / lipschitz))
    return table, halves[:, 0] << U(32) | halves[:, 1]
