"""The usual JAX loop: split a key, read, then write, in `scan` under `vmap`."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxcd._sampling.alias import alias_table


def prepare(workload, keys, steps, every):
    """A call that gives f at each record after step 0. Its set-up is not timed."""
    kind, shape = workload.kind, workload.problem.total.shape
    rows = jnp.asarray(workload.scalars)
    details = jnp.asarray(workload.vectors) if shape else rows[:, 2:]
    table, blocks = jax.jit(alias_table)(1 / rows[:, 0]), len(rows)

    def cost(x, a, p):
        value = a / 2 * (x - p[0]) ** 2
        if kind == "logistic":
            value += jax.nn.softplus(p[1] * (x - p[2]))
        if kind == "mixed":
            value += jnp.where(p[3] == 1, jax.nn.softplus(p[1] * (x - p[2])), 0)
            value = jnp.where(p[3] == 2, a * jnp.sqrt(1 + (x - p[0]) ** 2), value)
        return value.sum()

    def one_run(key, rows, details, table):
        def step(x, key):
            slot_key, coin_key, partner_key = jax.random.split(key, 3)
            i = jax.random.randint(slot_key, (), 0, blocks)
            i = jnp.where(jax.random.bits(coin_key, dtype="uint32") < table[i, 0], i, table[i, 1])
            j = jax.random.randint(partner_key, (), 0, blocks - 1)
            j += j >= i
            g_i, g_j = (jax.grad(cost)(x[k], rows[k, 1], details[k]) for k in (i, j))
            d = (g_i - g_j) / (rows[i, 0] + rows[j, 0])
            if kind == "limits":
                d = jnp.clip(d, x[i] - details[i, 2], x[i] - details[i, 1])
                d = jnp.clip(d, details[j, 1] - x[j], details[j, 2] - x[j])
            return x.at[i].add(-d).at[j].add(d), None

        def interval(x, key):
            x, _ = lax.scan(step, x, jax.random.split(key, every))
            return x, jax.vmap(cost)(x, rows[:, 1], details).sum()

        start = jnp.zeros((blocks, *shape))
        return lax.scan(interval, start, jax.random.split(key, steps // every))[1]

    runs = jax.jit(jax.vmap(one_run, in_axes=(0, None, None, None)))
    return lambda: runs(keys, rows, details, table)


@functools.partial(jax.jit, static_argnums=(2, 3))
def uniform_runs(problem, key, steps, runs):
    """The last f of each run. Uniform pairs can all be drawn first, which is the fastest form."""
    blocks, count = problem.blocks, problem.num_blocks

    def step(x, pair):
        rows = jax.tree.map(lambda column: column[pair], blocks.params)
        g = jax.vmap(jax.grad(blocks.cost))(x[pair], rows)
        d = (g[0] - g[1]) / blocks.lipschitz[pair].sum()
        return x.at[pair].add(jnp.stack([-d, d])), None

    def one_run(first, offset):
        pairs = jnp.stack([first, (first + 1 + offset) % count], axis=1)
        x, _ = lax.scan(step, jnp.zeros(count), pairs)
        return jax.vmap(blocks.cost)(x, blocks.params).sum()

    ends = jnp.array([count, count - 1])[:, None, None]
    return jax.vmap(one_run)(*jax.random.randint(key, (2, runs, steps), 0, ends))
