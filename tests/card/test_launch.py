"""The primitive on a stand-in card: its grid, the driver's errors and the first kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcd._kernel import elementwise, native
from jaxcd._kernel.card import driver, ptx
from jaxcd._kernel.runs import Batching, advance_each, alone, map_each
from jaxcd._kernel.tiles import Advanced
from tests.kernel.compiled import assert_same
from tests.kernel.test_generated import SHAPES, generated

FLOAT = np.dtype(float)
KERNEL = Batching(FLOAT, "kernel")


@pytest.mark.parametrize(("most_bytes", "blocks"), [(2**20, 3), (15_000, 2)])
def test_each_run_has_a_thread_as_far_as_the_memory_holds_them(most_bytes, blocks, card):
    def one(state, row):
        return Advanced(state.at[1].add(row), state.sum(), row * state)

    batching = Batching(FLOAT, "kernel", card_bytes=most_bytes)
    states, rows = np.arange(1400.0).reshape(70, 20), np.arange(70.0)
    new, outputs, sums = jax.jit(lambda n: advance_each(one, states, rows, batching, n))(53)
    np.testing.assert_array_equal(new - states, np.outer(rows, np.arange(20) == 1))
    np.testing.assert_array_equal(outputs, states.sum(1))
    np.testing.assert_array_equal(sums, rows[:53] @ states[:53])
    assert card.launches[-1] == (blocks, 32)


def test_every_axis_of_vmap_adds_threads_to_the_one_launch(card):
    def products(a, b):
        return advance_each(lambda _, c: Advanced((), a * b + c, a * c), (), np.arange(5.0), KERNEL)

    a, b = np.arange(3.0), np.arange(7.0)
    _, outputs, sums = jax.jit(jax.vmap(jax.vmap(products, (None, 0)), (0, None)))(a, b)
    np.testing.assert_array_equal(outputs, np.outer(a, b)[..., None] + np.arange(5))
    np.testing.assert_array_equal(sums, np.outer(a, [10] * 7))
    assert card.launches[-1] == (4, 32)


def in_a_team(function, runs=40, batching=KERNEL):
    """Return a function of two units, whose code outside `map_each` is that of a team."""

    def unit(x):
        return function(x), map_each(lambda k: k + 1, jnp.arange(runs), KERNEL)

    return jax.jit(lambda x: map_each(unit, x, batching))


def test_a_team_takes_more_runs_than_it_has_threads(card):
    _, counted = in_a_team(lambda x: x, runs=600)(np.zeros(2))
    np.testing.assert_array_equal(counted, [np.arange(1, 601)] * 2)
    assert card.launches[-1] == (2, 224)


def test_teams_take_turns_where_the_memory_holds_one_and_are_refused_below_that(card):
    def totals(most_bytes):
        return in_a_team(jnp.cumsum, batching=Batching(FLOAT, "kernel", card_bytes=most_bytes))(x)

    x = np.arange(3000.0).reshape(3, 1000)
    np.testing.assert_array_equal(totals(30_000)[0], x.cumsum(1))
    assert card.launches[-1] == (1, 64)
    with pytest.raises(ValueError, match="bytes of scratch space"):
        totals(9000)


def whole_arrays(x):
    places = x[0].astype(int)
    return [
        *(f(x, axis, reverse=axis > 0) for f in (lax.cumsum, lax.cummin) for axis in (0, 1)),
        x.at[:, places].add(x, mode="drop"),
        lax.pad(x, 7.0, [(1, -1, 1), (2, 0, 0)]),
        jnp.sort(x.T.reshape(-1)),
        lax.dynamic_update_slice(x, x[1:, 3:] / 2, (places[0], places[1])),
        (x > 0) | (x.sum(0) > 0),
    ]


def test_a_team_shares_out_the_work_on_whole_arrays(card):
    x = np.random.default_rng(0).integers(-30, 30, (2, 3, 23)).astype(float)
    assert_same(in_a_team(whole_arrays)(x)[0], jax.vmap(whole_arrays)(x))


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 200, 10))
def test_generated_programs_in_threads_and_in_teams(first, card):
    for seed in range(first, first + 10):
        rng = np.random.default_rng(seed)
        shape, dtype = SHAPES[rng.integers(len(SHAPES))], rng.choice(["f4", "f8"])
        x = rng.integers(-8, 8, (2, *shape)).astype(dtype)

        def program(x, seed=seed):
            return generated(np.random.default_rng(seed), [x, x * x, x + 1], depth=2)

        expected = jax.jit(jax.vmap(program))(x)
        assert_same(in_a_team(program, 2)(x)[0], expected, atol=1e-30, name=str(seed))
        assert_same(map_each(program, x, KERNEL), expected, atol=1e-30, name=str(seed))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_card_keeps_subnormal_numbers_and_the_elementary_functions_take_them(dtype, card):
    info = np.finfo(dtype)
    small = np.array([1, 3, 2**20 + 1], dtype) * info.smallest_subnormal
    powers = np.array([*np.log(small), -1e4, 1e4], dtype)
    both = jax.jit(lambda a, b: alone(lambda: (jnp.log(a), jnp.exp(b)), KERNEL))
    logarithms, exponentials = both(small, powers)
    np.testing.assert_allclose(logarithms, np.log(small), rtol=2 * info.eps)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(exponentials, np.exp(powers), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "code", "cause"),
    [
        ("cuLaunchKernel", 2, "cuLaunchKernel failed with CUDA error 2 CUDA_ERROR_OUT_OF_MEMORY"),
        ("cuLaunchKernel", 7777, "cuLaunchKernel failed with CUDA error 7777"),
        ("cuLibraryLoadData", 218, "cuLibraryLoadData failed with .* CUDA_ERROR_INVALID_PTX"),
    ],
)
def test_an_error_of_the_driver_is_an_exception_that_names_it(function, code, cause, card):
    assert alone(lambda: jnp.asarray(1.0), KERNEL) == 1
    card.failing[function] = code
    add = jax.jit(lambda x: alone(lambda: x + code, KERNEL))
    with pytest.raises(RuntimeError, match=cause):
        add(0.0).block_until_ready()
    card.failing.clear()
    assert add(0.0) == code


def no_driver():
    raise OSError("libcuda.so.1: cannot open shared object file")


@pytest.mark.parametrize(
    ("target", "name", "broken", "cause"),
    [
        (lambda _: elementwise.RULES, "exp", lambda x: x, "gave other numbers"),
        (lambda card: card.failing, "cuLaunchKernel", 2, "CUDA_ERROR_OUT_OF_MEMORY"),
        (lambda _: vars(driver), "library", no_driver, "libcuda.so.1"),
    ],
)
def test_a_card_that_fails_the_first_kernel_warns_once_and_uses_xla(
    target, name, broken, cause, card, monkeypatch, request
):
    native._trouble.cache_clear()
    request.addfinalizer(native._trouble.cache_clear)
    monkeypatch.setitem(target(card), name, broken)
    if name == "library":
        monkeypatch.setattr(native, "_TRIAL_SIZE", 38)  # The usual kernel is loaded already.

    def exponential(x, batching=Batching(FLOAT)):  # noqa: B008
        return jax.jit(lambda x: alone(lambda: jnp.exp(x), batching))(x)

    with pytest.warns(RuntimeWarning, match=f"on the GPU .*{cause}") as warned:
        assert [exponential(1.0), exponential(2.0)] == pytest.approx(np.exp([1, 2]))
    assert len(warned) == 1
    with pytest.raises(ValueError, match="cannot take this machine"):
        exponential(1.0, KERNEL)


def test_what_a_card_lacks_is_named_and_auto_falls_back(card, monkeypatch, tmp_path):
    monkeypatch.setattr(ptx, "cuda_folder", lambda: tmp_path)
    many = list(np.arange(600.0))
    for function, x, cause in [(jnp.sin, 0.5, "no .*libdevice"), (sum, many, "602 arrays")]:

        def call(batching, function=function, x=x):
            return jax.jit(lambda x: alone(lambda: function(x), batching))(x)

        with pytest.raises(ValueError, match=cause):
            call(KERNEL)
        assert call(Batching(FLOAT)) == pytest.approx(function(x))
