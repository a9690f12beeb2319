"""`run` and `estimate`: transformations, recording, compilation and statuses."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Status, StatusWarning
from jaxcd._results import recording
from tests.oracles import half_square, mixed_case, quadratic

A, C = np.array([1.0, 2, 3, 4]), np.array([1.0, -2, 5, 0])


@pytest.fixture
def problem():
    return quadratic(A, C)


def test_run_r_is_run_with_the_folded_key(key):
    problem = mixed_case().problem
    study = jaxcd.estimate(problem, key, 20, 11)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(11))
    traces = jax.vmap(lambda key: jaxcd.run(problem, key, 20))(keys)
    np.testing.assert_allclose(study.values, traces.values, rtol=1e-13)
    np.testing.assert_allclose(study.mean, np.mean(traces.values, 0))
    np.testing.assert_allclose(study.stderr, np.std(traces.values, 0, ddof=1) / 11**0.5, atol=1e-14)
    np.testing.assert_allclose(study.quantile(0.3), np.quantile(traces.values, 0.3, 0))


@pytest.mark.slow
def test_recording_does_not_change_the_run(key):
    problem = quadratic(A, C, lipschitz=1000 * A)
    every = jaxcd.run(problem, key, 5000, record_every=1)
    for options in ({}, {"record_every": 1700}, {"record_at": "log"}, {"record_at": [4321, 3]}):
        trace = jaxcd.run(problem, key, 5000, **options)
        np.testing.assert_allclose(trace.values, every.values[trace.steps], rtol=1e-13)
        assert trace.steps[[0, -1]].tolist() == [0, 5000]
    assert trace.steps.tolist() == [0, 3, 4321, 5000]


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "records"), [(0, 1), (3, 4), (20, 11), (200, 51), (10**4, 101)])
def test_default_recording(problem, key, steps, records):
    assert len(jaxcd.run(problem, key, steps).values) == records


def test_step_counts_past_32_bits_with_x64_off(x64_off):
    problem = quadratic(A, C)
    trace = jax.eval_shape(lambda: jaxcd.run(problem, jax.random.key(0), 10**10, record_every=6e9))
    assert trace.steps.tolist() == [0, 6 * 10**9, 10**10]
    intervals, recorded = recording.Recording(trace.steps).intervals()
    assert np.cumsum(intervals, dtype=np.int64)[recorded].tolist() == trace.steps.tolist()


def test_long_intervals_are_cut_without_changing_the_run(problem, key, monkeypatch):
    expected = jaxcd.run(problem, key, 20, record_every=15).values
    monkeypatch.setattr(recording, "_LONGEST_INTERVAL", 4)
    np.testing.assert_allclose(jaxcd.run(problem, key, 20, record_every=15).values, expected)


@pytest.mark.slow
def test_x64_off_gives_the_same_runs(request, key):
    expected = np.asarray(jaxcd.estimate(mixed_case().problem, key, 20, 11).values)
    request.getfixturevalue("x64_off")
    study = jaxcd.estimate(mixed_case().problem, key, 20, 11)
    assert study.values.dtype == np.float32
    np.testing.assert_allclose(study.values, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["auto", "scan"])
def test_jit_and_vmap_over_problems(schedule, key):
    problems = [quadratic(A**power, C, total=power) for power in (1, 2, 3)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    studies = jax.jit(jax.vmap(lambda p: jaxcd.estimate(p, key, 20, 5, schedule=schedule)))(stacked)
    np.testing.assert_allclose(studies.mean, [jaxcd.estimate(p, key, 20, 5).mean for p in problems])


@pytest.mark.slow
def test_cost_may_close_over_a_traced_value(key):
    def last_x(shift):
        blocks = jaxcd.Blocks(lambda x, a: a / 2 * (x - shift * a) ** 2, A, lipschitz=A)
        return jaxcd.run(jaxcd.Problem(blocks), key, 20).x

    expected = [jaxcd.run(quadratic(A, shift * A), key, 20).x for shift in (1.0, 2.0)]
    np.testing.assert_allclose(jax.vmap(last_x)(jnp.array([1.0, 2.0])), expected, atol=1e-13)


@pytest.mark.slow
def test_one_trace_under_jit(key):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def last_mean(problem, key):
        return jaxcd.estimate(problem, key, 20, 5).mean[-1]

    assert last_mean(quadratic(A, C), key) != last_mean(quadratic(A, C, total=7), jax.random.key(1))


def test_new_numbers_compile_nothing(key, caplog):
    def calls(problem, key, runs):
        jaxcd.run(problem, key, 30)
        jaxcd.estimate(problem, key, 30, runs)
        jaxcd.solve(problem)

    first, second = quadratic(A, C, total=1), quadratic(2 * A, -C, total=np.float64(3))
    other_key = jax.random.key(5)
    with jax.log_compiles():
        calls(first, key, 4)
        assert "Compiling" in caplog.text
        caplog.clear()
        calls(second, other_key, 900)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_program_does_not_grow_with_the_sizes(key):
    def lines(blocks, steps, runs):
        study = jax.jit(lambda p: jaxcd.estimate(p, key, steps, runs).values)
        return study.lower(jaxcd.datasets.random_quadratic(blocks, seed=0)).as_text().count("\n")

    assert lines(500_000, 10**8, 10**4) < 1.2 * lines(100, 100, 10)


def test_progress_bar_changes_nothing(problem, key, capsys):
    shown = jaxcd.estimate(problem, key, 30, 40, progress=True)
    assert "100%" in capsys.readouterr().err
    chex.assert_trees_all_equal(shown, jaxcd.estimate(problem, key, 30, 40))


def test_too_small_a_constant_is_reported(key):
    with pytest.warns(StatusWarning, match="Lipschitz constant is too small"):
        assert jaxcd.run(quadratic(A, C, lipschitz=A / 3), key, 20).status == Status.OBJECTIVE_ROSE


@pytest.mark.slow
def test_rounding_noise_is_not_a_rise(key, x64_off):
    expanded = jaxcd.Blocks(lambda x, c: x**2 - 2 * c * x + c**2, 100 * C, lipschitz=7)
    for problem in (jaxcd.Problem(expanded, 400), jaxcd.datasets.ieee300()):
        study = jaxcd.estimate(problem, key, 4000, 30)
        assert (np.diff(study.values) > 0).any()
        assert (study.status == Status.SUCCESS).all()


@pytest.mark.slow
def test_a_nan_spoils_only_its_own_run(key):
    blocks = jaxcd.Blocks(lambda x, c: (x - c) ** 2 + 0 * jnp.sqrt(x + 3), C, lipschitz=2)
    with pytest.warns(StatusWarning, match=r"NON_FINITE in \d+ of 40 runs"):
        study = jaxcd.estimate(jaxcd.Problem(blocks), key, 2, 40)
    failed = study.status == Status.NON_FINITE
    assert 0 < failed.sum() < 40
    assert np.isfinite(study.values[~failed]).all()


@pytest.mark.slow
def test_bad_numbers_under_a_trace_get_a_status_each(key):
    def status(lipschitz, x0):
        problem = jaxcd.Problem(jaxcd.Blocks(half_square, {"a": A, "c": C}, lipschitz=lipschitz))
        return jaxcd.run(problem, key, 20, x0=x0 * jnp.ones(4)).status

    statuses = jax.vmap(status)(jnp.array([4, -4, 0, jnp.nan, 4]), jnp.array([0, 0, 0, 0, 1.0]))
    assert statuses.tolist() == [Status.SUCCESS] + [Status.INVALID_INPUT] * 4
    assert np.isnan(jax.jit(jaxcd.replay)(quadratic(A, C), jnp.array([[0, 4]]))).all()


BAD = {
    "at least 2 blocks": lambda p, k: jaxcd.run(jaxcd.Problem(jnp.square), k, 20),
    "x0 is infeasible.*add up to 4": lambda p, k: jaxcd.run(p, k, 20, x0=np.ones(4)),
    "block 1 is outside": lambda p, k: jaxcd.run(quadratic(A, C, lower=0), k, 20, x0=[1, -1, 0, 0]),
    r"x0 has shape \(2,\)": lambda p, k: jaxcd.run(p, k, 20, x0=[0, 0]),
    r"jax.random.key\(0\), got 0": lambda p, k: jaxcd.run(p, 0, 20),
    "one key": lambda p, k: jaxcd.run(p, jax.random.split(k), 20),
    "steps must be at least 0": lambda p, k: jaxcd.run(p, k, -1),
    "steps must be a whole number": lambda p, k: jaxcd.run(p, k, 2.5),
    "static argument": lambda p, k: jax.jit(lambda steps: jaxcd.run(p, k, steps))(5),
    "runs must be at least 1": lambda p, k: jaxcd.estimate(p, k, 5, 0),
    "record_every must be at least 1": lambda p, k: jaxcd.run(p, k, 5, record_every=0),
    "from 0 to steps": lambda p, k: jaxcd.run(p, k, 5, record_at=[6]),
    "must be a Problem": lambda p, k: jaxcd.run(p.blocks, k, 5),
    "method object": lambda p, k: jaxcd.run(p, k, 5, method=jaxcd.Pairwise),
    "schedule must be": lambda p, k: jaxcd.run(p, k, 5, schedule="gpu"),
    "sampling must be": lambda p, k: jaxcd.Pairwise("cyclic"),
    r"pairs\[1\] is \[0, 4\]": lambda p, k: jaxcd.replay(p, [(0, 1), (0, 4)]),
    r"pairs\[0\] is \[-1, 2\]": lambda p, k: jaxcd.replay(p, [(-1, 2)]),
    "two different": lambda p, k: jaxcd.replay(p, [(2, 2)]),
    r"need [\d,.]+ GB.*Lower runs": lambda p, k: jaxcd.estimate(p, k, 1e9, 1e6, record_every=1),
    "block 0: lipschitz is negative": lambda p, k: jaxcd.run(jax.tree.map(jnp.negative, p), k, 20),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_call_names_its_cause(message, problem, key):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message](problem, key)
