"""Seeded, generated programs against `vmap`.

They update arrays in place within loops and branches, and go on reading the older versions. Their
numbers are whole and small, so that every result is exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcd._kernel import runs
from jaxcd._kernel.runs import Batching, map_each
from tests.kernel.compiled import WIDTHS, assert_same

SHAPES = [(3,), (7,), (16,), (37,), (200,), (5, 2), (9, 3), (4, 21), (16, 5), (50, 8)]


def small(x):
    return jnp.clip(x - 16 * jnp.floor(x / 16) - 8, -8, 8)


def generated(rng, arrays, depth):
    """Return as many arrays as it is given, of the same shape."""
    arrays, count, shape = list(arrays), len(arrays), arrays[0].shape

    def pick():
        return arrays[-1 - min(rng.geometric(0.4) - 1, len(arrays) - 1)]

    def number():
        return pick().ravel()[rng.integers(arrays[0].size)].astype(np.int32)

    def place():
        return number() * int(rng.choice([1, 1, 30]))

    def inner():
        seed = rng.integers(2**31)
        return lambda state: generated(np.random.default_rng(seed), state, depth - 1)

    def loop():
        body, outer = inner(), pick()
        stop = abs(number()) % 3 if rng.random() < 0.5 else 2
        return lax.fori_loop(0, stop, lambda _, s: body([outer, *s])[1:], [pick(), pick(), pick()])

    def branch():
        cases = [inner(), inner(), lambda state: state, lambda state: state[::-1]]
        return lax.switch(number() % 4, list(rng.permutation(cases)), [pick(), pick()])

    def exchange():
        x, places = pick(), jnp.stack([abs(number()) % 2, 2 + abs(place()) % (shape[0] - 2)])
        return [x.at[places].set(x[places[::-1]] + 1)]

    def axis():
        return int(rng.integers(len(shape)))

    choices = [
        lambda: [small(pick() * pick() + pick())],
        lambda: [pick() - pick()[place()]],
        lambda: [jnp.where(pick() > 0, pick(), -pick())],
        lambda: [small(pick() + pick().sum(axis(), keepdims=True))],
        lambda: [jnp.minimum(pick(), pick().max(axis(), keepdims=True))],
        lambda: [jnp.flip(pick(), axis())],
        lambda: [jnp.roll(pick(), 1, axis())],
        lambda: [pick().T.reshape(shape)],
        lambda: [lax.dynamic_update_index_in_dim(pick(), pick()[place()], place(), 0)],
        lambda: [lax.dynamic_update_slice_in_dim(x := pick(), x[:-1], place(), 0)],
        lambda: [small(pick().at[jnp.stack([place(), place()])].add(pick()[:2]))],
        lambda: [pick()[pick().reshape(shape[0], -1)[:, 0].astype(np.int32)]],
        exchange,
        *[loop, branch] * (2 if depth else 0),
    ]
    for _ in range(rng.integers(2, 4 + 2 * depth)):
        arrays += choices[rng.integers(len(choices))]()
    return [pick() for _ in range(count)]


def check(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    dtype, shape = np.dtype(rng.choice(["f4", "f8"])), SHAPES[rng.integers(len(SHAPES))]
    monkeypatch.setattr(runs, "vector_width", lambda _: WIDTHS[seed % len(WIDTHS)])
    batching = Batching(dtype, "kernel", lanes=rng.random() < 0.5, sweeps=True)
    common, rows = (rng.integers(-8, 8, (count, *shape)).astype(dtype) for count in (5, 6))

    def run(common, row):
        return generated(np.random.default_rng(seed), [common, row, row + 1], depth=2)

    def compiled(common):
        return map_each(lambda row: run(common, row), rows, batching)

    def reference(common):
        return jax.vmap(run, (None, 0))(common, rows)

    if rng.random() < 0.3:
        compiled, reference = jax.vmap(compiled), jax.vmap(reference)
    else:
        common = common[0]
    assert_same(jax.jit(compiled)(common), jax.jit(reference)(common), atol=1e-30, name=str(seed))


@pytest.mark.parametrize("seed", range(4))
def test_a_few_programs(seed, monkeypatch):
    check(seed, monkeypatch)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("first", range(4, 404, 20))
def test_many_programs(first, monkeypatch):
    for seed in range(first, first + 20):
        check(seed, monkeypatch)
