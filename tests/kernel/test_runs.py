"""The primitive under JAX's transformations, and the life of its machine code."""

import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd._kernel import elementwise, handler, machine_code, native
from jaxcd._kernel.runs import Batching, advance_each, alone, map_each
from jaxcd._kernel.tiles import Advanced

FLOAT = np.dtype(float)
KERNEL = Batching(FLOAT, "kernel")


@pytest.mark.parametrize(
    "batching",
    [KERNEL, Batching(FLOAT, "kernel", lanes=True), Batching(FLOAT, "scan", cpu_tile=4)],
    ids=["in turn", "lanes", "reference"],
)
def test_states_outputs_and_sums_of_the_first_runs(batching):
    def one(state, row):
        return Advanced(state.at[1].add(row), state.sum(), row * state)

    states, rows = np.arange(57.0).reshape(19, 3), np.arange(19.0)
    new, outputs, sums = jax.jit(lambda n: advance_each(one, states, rows, batching, n))(13)
    np.testing.assert_array_equal((new - states)[:13], np.outer(rows, [0, 1, 0])[:13])
    np.testing.assert_array_equal(outputs[:13], states.sum(1)[:13])
    np.testing.assert_array_equal(sums, rows[:13] @ states[:13])


def test_under_vmap_only_what_depends_on_the_batch_gets_its_axis():
    def loop(shift):
        def trip(_, state):
            return state[1], state[2], state[2] + shift, state[3] + 1

        return alone(lambda: jax.lax.fori_loop(0, jnp.int32(3), trip, (0.0, 0.0, 0.0, 0.0)), KERNEL)

    shifts = jnp.arange(5.0)
    first, _, third, count = jax.jit(jax.vmap(loop, out_axes=(0, 0, 0, None)))(shifts)
    np.testing.assert_array_equal([first, third], [shifts, 3 * shifts])
    assert count == 3


def test_derivatives_take_the_reference():
    def total(scale):
        return map_each(lambda row: jnp.sin(scale * row), jnp.arange(5.0), Batching(FLOAT)).sum()

    assert jax.grad(total)(0.0) == 10


def test_effects_happen_once_for_each_run_in_order():
    seen = []

    def one(row):
        jax.debug.callback(lambda row: seen.append(int(row)), row, ordered=True)
        return row

    jax.jit(lambda: map_each(one, jnp.arange(5), Batching(FLOAT, lanes=True, cpu_tile=4)))()
    jax.effects_barrier()
    assert seen == [0, 1, 2, 3, 4]


def adding(number):
    return jax.jit(lambda x: alone(lambda: x + number, KERNEL))


@pytest.mark.slow
def test_few_kernels_stay_loaded_and_the_others_are_loaded_again_from_any_thread():
    def engines():
        gc.collect()
        return sum(type(x).__name__ == "ExecutionEngine" for x in gc.get_objects())

    before = engines()
    functions = [adding(number) for number in range(handler.SLOTS + 9)]
    assert [f(0.0) for f in functions] == list(range(len(functions)))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda f: float(f(1.0)), functions * 5))
    assert found == list(range(1, len(functions) + 1)) * 5
    assert engines() <= before + handler.SLOTS + 1  # with the handler's own


def test_a_kernel_that_cannot_be_loaded_is_an_error(monkeypatch):
    adding(-76)(0.0)
    monkeypatch.setattr(handler._Handler, "load", lambda *_: False)
    with pytest.raises(Exception, match="could not load a kernel"):
        adding(-77)(0.0).block_until_ready()


def fails(*_):
    raise OSError("no executable memory")


@pytest.mark.parametrize(
    ("target", "name", "broken", "cause"),
    [
        (elementwise.RULES, "exp", lambda x: x, "gave other numbers"),
        (vars(machine_code), "object_code", fails, "no executable memory"),
    ],
)
def test_a_machine_that_fails_the_first_kernel_warns_once_and_uses_xla(
    target, name, broken, cause, monkeypatch, request
):
    native._trouble.cache_clear()
    request.addfinalizer(native._trouble.cache_clear)
    monkeypatch.setitem(target, name, broken)

    def exponential(x, batching=None):
        return jax.jit(lambda x: alone(lambda: jnp.exp(x), batching or Batching(FLOAT)))(x)

    with pytest.warns(RuntimeWarning, match=cause) as warned:
        assert [exponential(1.0), exponential(2.0)] == pytest.approx(np.exp([1, 2]))
    assert len(warned) == 1
    with pytest.raises(ValueError, match="cannot take this machine"):
        exponential(1.0, KERNEL)


CACHED = """
import jax, jaxcd
from jaxcd._kernel import machine_code
compiled, events, original = [], [], machine_code._compiled
machine_code._compiled = lambda text: compiled.append(1) or original(text)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
mean = jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 99, 64).mean[-1]
print(len(compiled), sum(event.endswith("cache_misses") for event in events), mean)
"""


@pytest.mark.slow
def test_the_next_process_compiles_nothing_and_a_damaged_file_is_made_again(tmp_path):
    def process():
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        cache |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command = [sys.executable, "-c", CACHED]
        found = subprocess.run(command, env=os.environ | cache, check=True, stdout=subprocess.PIPE)
        return list(map(float, found.stdout.split()))

    kernels, misses, mean = process()
    assert kernels and misses and process() == [0, 0, mean]
    damaged = max((tmp_path / "cache").glob("jaxcd-*"), key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-99])
    assert process() == [1, 0, mean]


def test_the_readme_s_calls_are_kernels(key):
    problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 2, 3], lower=0, upper=9), 5)
    for call in (jaxcd.solve, lambda problem: jaxcd.expected_gap(problem, key, 10, 1000).mean):
        assert "@jaxcd_kernel" in jax.jit(call).lower(problem).as_text()
