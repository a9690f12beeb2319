"""However a study is cut up, the runs are the same."""

import _thread
import itertools
import signal
import socket
import subprocess
import sys
import threading
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxcd
from jaxcd._execution import binding, dispatch
from jaxcd._execution.devices import memory, placement
from tests.oracles import mixed_case
from tests.test_docs import ROOT, examples


@pytest.fixture(scope="module", params=["lanes", pytest.param("learning", marks=pytest.mark.slow)])
def study(request):
    problem = mixed_case(known=request.param == "lanes").problem
    best = jaxcd.solve(problem)
    return lambda runs, seed=0, steps=30, **options: jaxcd.estimate(
        problem, jax.random.key(seed), steps, runs, optimum=best, **options
    )


def test_extending_and_merging_give_exactly_one_long_call(study):
    whole = study(37)
    chex.assert_trees_all_equal(study(37, resume=study(5)), whole)
    parts = study(20, first_run=17).merge(study(3)).merge(study(14, first_run=3))
    chex.assert_trees_all_equal(parts, whole)


def test_merging_refuses_overlaps_and_other_studies(study):
    for other, message in (
        (study(5, first_run=4), "hold run 4"),
        (study(5, seed=1, first_run=5), "problem, key or x0"),
        (study(5, steps=31, first_run=5), "differ in steps"),
    ):
        with pytest.raises(ValueError, match=message):
            study(5).merge(other)
    with pytest.raises(ValueError, match="problem, key or x0"):
        study(9, seed=1, resume=study(5))


@pytest.mark.parametrize("budget", [1, 2, 13])
def test_threads_and_time_slices_change_no_bit(study, budget, monkeypatch):
    whole = study(19)
    monkeypatch.setattr(dispatch.Dispatcher, "_budget", lambda *_: budget)
    monkeypatch.setattr(placement.Placement, "threads", 3)
    chex.assert_trees_all_equal(study(19), whole)


@pytest.mark.slow
def test_devices_share_any_number_of_runs(study, monkeypatch):
    whole, mesh = study(29), Mesh(np.array(jax.devices()[:2]).reshape(1, 2), ("a", "b"))
    for shared in (
        study(29, devices=jax.devices()),
        jax.jit(lambda: study(29, devices=mesh, schedule="scan"))(),
    ):
        np.testing.assert_allclose(shared.values, whole.values, rtol=1e-12)
    monkeypatch.setattr(dispatch.Dispatcher, "_budget", lambda *_: 13)
    np.testing.assert_allclose(study(2, devices=jax.devices()).values, whole.values[:2], rtol=1e-12)


def test_lanes_that_retry_at_different_steps_are_the_single_runs(key):
    prior = np.geomspace(0.01, 100, 6)
    problem = jaxcd.Problem(jaxcd.Blocks(lambda x, p: x * jnp.log(x / p), prior, lower=0), 6.0)
    assert binding.batching_for(problem, jaxcd.Pairwise()).lanes
    together = jaxcd.estimate(problem, key, 20, 64, record_every=1)
    assert len(np.unique(together.evaluations[:, -1])) > 1
    for run in range(5):
        alone = jaxcd.run(problem, jax.random.fold_in(key, run), 20, record_every=1)
        np.testing.assert_allclose(together.values[run], alone.values, rtol=1e-9)
        np.testing.assert_array_equal(together.evaluations[run], alone.evaluations)


def test_groups_shrink_to_the_devices_memory(key, monkeypatch):
    problem = jaxcd.datasets.random_quadratic(1000, seed=0)
    whole = jaxcd.estimate(problem, key, 50, 7)
    monkeypatch.setattr("jaxcd._studies.plan._CPU_TILE_BYTES", 150_000)
    widths, run = [], dispatch.Dispatcher.run
    monkeypatch.setattr(
        dispatch.Dispatcher, "run", lambda self: (widths.append(self._width), run(self))
    )
    tiled = jaxcd.estimate(problem, key, 50, 7, schedule="scan")
    assert widths == [3]  # A run takes six copies of its 8,000 bytes
    np.testing.assert_allclose(tiled.values, whole.values, rtol=1e-12)
    monkeypatch.setattr(memory, "device_bytes", lambda _: 1000)
    with pytest.raises(ValueError, match="One run would need"):
        jaxcd.estimate(problem, key, 50, 7)


def test_memory_does_not_grow_with_runs_times_blocks_or_with_steps(key):
    def temporaries(steps, runs):
        study = jax.jit(lambda p: jaxcd.estimate(p, key, steps, runs).mean)
        compiled = study.lower(jaxcd.datasets.random_quadratic(10**5, seed=0)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporaries(10**9, 10**4) < 2**26


def test_plain_arrays_and_dataframe(study, tmp_path):
    result = study(4)
    np.savez(tmp_path / "study", **result.to_dict())
    np.testing.assert_array_equal(np.load(tmp_path / "study.npz")["values"], result.values)
    frame = result.to_dataframe()
    np.testing.assert_allclose(frame.groupby("step")["gap"].mean(), result.gap().mean)
    np.testing.assert_array_equal(frame[frame.run == 2].value, result.values[2])


def python(script, *args):
    command = [sys.executable, "-c", script, *map(str, args)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


INTERRUPTED = """
import signal, jax, jaxcd, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)
problem, key = jaxcd.datasets.random_quadratic(500, seed=0, mu=1e-6), jax.random.key(0)
jaxcd.estimate(problem, key, 10**6, 2)
print("ready", flush=True)
try:
    jaxcd.estimate(problem, key, 10**6, 10**6)
except KeyboardInterrupt as error:
    runs = int(error.partial.run_ids.max()) + 2
    resumed = jaxcd.estimate(problem, key, 10**6, runs, resume=error.partial)
    print(np.array_equal(resumed.values, jaxcd.estimate(problem, key, 10**6, runs).values))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_keeps_the_finished_runs():
    child = python(INTERRUPTED)
    try:
        assert child.stdout.readline() == "ready\n"
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0] == "True\n"
    finally:
        child.kill()


def test_ctrl_c_is_seen_where_it_does_not_end_a_wait(key, monkeypatch, request):
    """`interrupt_main` acts as Ctrl-C does on Windows: it only sets a flag."""
    store, timer = dispatch.Dispatcher._store, threading.Timer(0.2, _thread.interrupt_main)
    calls, handler = itertools.count(), signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    def slowly(self, *args):
        if not next(calls):
            timer.start()
        time.sleep(0.05)
        store(self, *args)

    monkeypatch.setattr(placement.Placement, "threads", 2)
    monkeypatch.setattr(dispatch.Dispatcher, "_budget", lambda *_: 1000)
    monkeypatch.setattr(dispatch.Dispatcher, "_store", slowly)
    with pytest.raises(jaxcd.Interrupted) as stopped:
        jaxcd.estimate(jaxcd.datasets.ieee300(), key, 10, 400)
    assert stopped.value.partial.runs < 400


AGREE = """
import numpy as np
np.testing.assert_allclose(study.values, jaxcd.estimate(problem, key, 100, 101).values, rtol=1e-6)
means = [jaxcd.expected_gap(problem, key, 99, 64, devices=d).mean for d in (jax.devices(), None)]
np.testing.assert_allclose(*means, rtol=1e-4)
print("agree on", jax.device_count(), "devices")
"""


@pytest.mark.slow
def test_two_hosts_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    *_, script = examples(ROOT / "docs" / "devices.md", "py")
    hosts = [python(script + AGREE, address, 2, number) for number in range(2)]
    try:
        for host in hosts:
            assert "agree on 2 devices" in host.communicate(timeout=180)[0]
    finally:
        for host in hosts:
            host.kill()
