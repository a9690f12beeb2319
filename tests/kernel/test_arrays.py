"""Operations on whole arrays against XLA, with indices in and out of range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcd._kernel.ir import Unsupported
from tests.kernel.compiled import WIDTHS, assert_same, kernel

RNG = np.random.default_rng(0)
PLACES = np.array([3, -1, 0, 2**31 - 1, -(2**31), 18, 19, 3, -20, 7, 3, 1, 2, 5, 8, 4, 9], np.int32)
MODES = ("clip", "fill")


def moves(x):
    return {
        "transposed": x.T.reshape(-1) * 2,
        "strided": x[1::2, ::-3],
        "joined": jnp.concatenate([x, x[:, :1] + 1, x], 1),
        "stacked": jnp.stack([*x[:3], x[0] * x[1]], -1),
        "padded": lax.pad(x, x[0, 0], [(2, -1, 1), (-1, 3, 0)]),
        "split": jnp.split(x, [1, 4]),
        "tiled": jnp.tile(x, (2, 3)),
        "rolled": jnp.roll(x, 2, 1) + jnp.arange(x.shape[1]),
        "diagonal": jnp.diagonal(x) + jnp.tril(x).sum(),
        "empty": (x[:0].sum(0), jnp.concatenate([x[:0], x]), x[:0] + 1),
        "constant": jax.jit(lambda: x[0] * np.linspace(1, 2, x.shape[1], dtype=x.dtype))(),
    }


def reductions(x):
    whole, spoiled = x.astype(np.int32), x.at[2, 1].set(np.nan)
    found = {
        "products": (
            x @ x.T,
            x.T @ x[:, 0],
            jnp.einsum("ab,ab,cb->cb", x, x, x[:2]),
            whole @ whole[0],
        ),
        "top": lax.top_k(x, 2),
        "bits": (lax.reduce_xor(whole, [0]), lax.reduce_and(whole | 5, [1])),
    }
    for axis in (0, 1, None):
        found |= {
            f"sums {axis}": (x.sum(axis), (1 + x / 64).prod(axis).round(3), whole.sum(axis)),
            f"extremes {axis}": (spoiled.max(axis), spoiled.min(axis), whole.max(axis)),
            f"places {axis}": (spoiled.argmax(axis), x.argmin(axis), (x > 0).argmax(axis)),
            f"logic {axis}": ((x > 7).any(axis), (x > -8).all(axis)),
            f"running {axis}": (x.cumsum(axis), lax.cummax(x, axis or 0, reverse=True)),
            f"sorted {axis}": (jnp.sort(spoiled, axis), jnp.argsort(spoiled, axis)),
        }
    return found


def lookups(x):
    places = jnp.asarray(PLACES) + x[0, 0].astype(np.int32) // 99
    found = {}
    for mode in MODES:
        for kind in (np.int8, np.int32, np.uint32, np.int64):
            at = places.astype(kind)
            found[f"{mode} {kind}"] = (
                x.at[at].get(mode=mode),
                x.at[:, at].get(mode=mode),
                x.at[at, at[::-1]].get(mode=mode),
            )
    found["slices"] = jax.vmap(lambda at: lax.dynamic_slice(x, (at, at), (2, 2)))(places)
    found["by row"] = jnp.take_along_axis(x, places[:1, None].repeat(len(x), 0) % 2, 1)
    found["one"] = [lax.dynamic_slice_in_dim(x, at, 3) for at in places[:6]]
    found["register"] = (x[0, :4] + 1).at[places].get(mode="clip")
    return found


def updates(x):
    places, rows = jnp.asarray(PLACES), jnp.resize(x + 1, (len(PLACES), x.shape[1]))
    found = {}
    for mode in MODES:
        for how in ("add", "subtract", "multiply", "min", "max"):
            found[f"{mode} {how}"] = (
                getattr(x.at[places], how)(rows, mode=mode),
                getattr(x[:, 0].at[places], how)(rows[:, 0], mode=mode),
            )
        found[f"{mode} set"] = x.at[places[:5:2]].set(rows[:3], mode=mode)
    found["by lane"] = jax.vmap(lambda row, at: row.at[at].add(3).at[at + 1].set(2))(rows, places)
    found["slices"] = [lax.dynamic_update_slice(x, x[:2, 1:] + 1, (at, at)) for at in places[:6]]
    return found


def keys(x):
    key = jax.random.fold_in(jax.random.key(x[0, 0].astype(np.int32)), 7)
    many = jax.random.split(key, x.shape)
    return {
        "split": jax.random.key_data(many[::2]),
        "bits": [jax.random.bits(key, x.shape, kind) for kind in (np.uint8, np.uint32, np.uint64)],
        "each": jax.vmap(lambda key: jax.random.randint(key, (3,), -5, 99))(many[:, 0]),
        "folded": jax.vmap(lambda n: jax.random.key_data(jax.random.fold_in(key, n)))(PLACES),
        "uniform": (jax.random.uniform(key, x.shape, x.dtype), jax.random.bernoulli(key)),
        "choice": (jax.random.permutation(key, 21), jax.random.categorical(key, x)),
        "raw": jax.random.bits(jax.random.PRNGKey(3) + jax.random.key_data(key)),
    }


def loops(x):
    def collatz(n):
        def step(state):
            return jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2), state[1] + 1

        return lax.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]

    def swapped(k, pair):
        return pair[1].at[k].add(pair[0][k + 1]), pair[0]

    branches = [lambda x: x, lambda x: x.at[0].set(x[1]), lambda x: x[::-1] + 1]
    return {
        "lanes": jax.vmap(collatz)(abs(x[:, 0]).astype(np.int32) * 3),
        "swapped": lax.fori_loop(0, 3, swapped, (x, x)),
        "scan": lax.scan(lambda c, row: (c / 2 + row, c), x[0], x, reverse=True),
        "switch": [lax.switch(at, branches, x + 1) for at in jnp.asarray(PLACES[[1, 11, 12, 3]])],
        "long chain": (lambda y: [y := y[::-1] + x for _ in range(400)][-1])(x),
    }


def cases():
    quick = {(19, 17): 8}
    for shape in ((19, 17), (5, 3), (8, 70), (70, 2)):
        for width in WIDTHS:
            yield pytest.param(
                shape, width, marks=[] if quick.get(shape) == width else pytest.mark.slow
            )


@pytest.mark.parametrize(("shape", "width"), list(cases()))
@pytest.mark.parametrize("results", [moves, reductions, lookups, updates, keys, loops])
def test_against_xla(results, shape, width):
    """The entries are small whole numbers, so that no order of summing rounds them."""
    x = np.random.default_rng(0).integers(-9, 9, shape).astype((np.float32, float)[width % 3 == 1])
    found, expected = kernel(results, width, across_first=width == 8)(x), jax.jit(results)(x)
    for name in expected:
        assert_same(found[name], expected[name], 4, 1e-30, name)


def test_an_index_that_breaks_its_promise_stays_in_its_buffer():
    def broken(x, places):
        options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return x.at[places].get(**options), x.at[places].add(1, **options)

    x = np.arange(19.0)
    read, written = kernel(broken, 8)(x, PLACES)
    np.testing.assert_array_equal(read, PLACES.clip(0, 18))
    inside = PLACES[(PLACES >= 0) & (PLACES < 19)]
    np.testing.assert_array_equal(written - x, np.bincount(inside, minlength=19))


@pytest.mark.parametrize("width", [1, 16])
def test_a_long_sum_keeps_its_digits(width):
    x = np.full(3_000_001, 0.1, np.float32)
    assert float(kernel(jnp.sum, width)(x)) == pytest.approx(x.sum(dtype=float), rel=2e-6)


def test_a_compensated_sum_is_not_simplified_away():
    def kahan(x):
        def add(state, term):
            total = state[0] + (term - state[1])
            return (total, (total - state[0]) - (term - state[1])), None

        return lax.scan(add, (np.float32(1), np.float32(0)), x)[0][0]

    assert float(kernel(kahan, 8)(np.full(10**4, 1e-8, np.float32))) == pytest.approx(1.0001, 1e-6)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.linalg.svd(x, compute_uv=False), "svd"),
        (lambda x: x.astype(np.float16), "float16"),
        (lambda x: x.at[0].apply(jnp.sin), "scatter with a function"),
        (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback"),
        (lambda x: [lax.cond(x[0, 0] > 0, lambda: jax.debug.print("."), lambda: None), x], "debug"),
        (lambda x: jax.random.bits(jax.random.key(0, impl="rbg")), "rbg"),
    ],
)
def test_what_has_no_rule_is_named(function, named):
    with pytest.raises(Unsupported, match=named):
        kernel(function, 8)(np.eye(3))
