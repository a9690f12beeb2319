"""What is compiled, and when."""

import contextlib

import jax
import numpy as np
import pytest

import jaxcd


@contextlib.contextmanager
def programs():
    """Yield a list of the names of those that are lowered, which no cache on disk can hide."""
    seen, listening = [], True

    def note(event, seconds, fun_name=None, **_):
        if listening and event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    listening = False


def test_other_steps_and_runs_compile_nothing(key):
    problem = jaxcd.datasets.random_quadratic(7, seed=0)
    with programs() as first:
        short = jaxcd.estimate(problem, key, 20, 5)
    with programs() as later:
        long = jaxcd.estimate(problem, key, 123_457, 3)
        listed = jaxcd.estimate(problem, key, 1399, 40, record_at=[20])
    assert first and not later
    assert len(long.steps) == 102 and len(listed.steps) == 3
    np.testing.assert_array_equal(np.asarray(listed.values)[:5, 1], np.asarray(short.values)[:, -1])


def test_more_records_than_a_program_can_hold_compile_nothing(key):
    problem = jaxcd.datasets.random_quadratic(7, seed=0, mu=1e-3)
    jaxcd.estimate(problem, key, 20, 3, record_every=2)
    with programs() as later:
        dense = jaxcd.estimate(problem, key, 1600, 3, record_every=2)
    sparse = jaxcd.estimate(problem, key, 1600, 3)
    assert not later and (np.diff(dense.mean) < 0).mean() > 0.99
    np.testing.assert_allclose(np.asarray(dense.values)[:, ::8], sparse.values, rtol=1e-13)


@pytest.mark.slow
def test_compare_compiles_at_most_eight_programs(key):
    problem = jaxcd.datasets.random_logistic(11, seed=0)
    with programs() as seen:
        repr(jaxcd.theory.compare(problem, key, 50, 16))
    assert 0 < len(seen) <= 8


@pytest.mark.slow
def test_a_first_study_is_three_kernels_and_a_further_method_two(key):
    problem = jaxcd.datasets.random_quadratic(6, seed=0)
    jaxcd.solve(jaxcd.datasets.random_quadratic(2, seed=0))  # This has the trial kernel behind it.
    with programs() as first:
        jaxcd.expected_gap(problem, key, 20, 16, schedule="kernel")
    with programs() as further:
        jaxcd.expected_gap(problem, key, 20, 16, method=jaxcd.Accelerated(), schedule="kernel")
    assert first == ["jit(_search)", "jit(_set_up)", "jit(run_units)"] and further == first[1:]


@pytest.mark.slow
def test_an_ordinary_problem_with_rows_is_one_program(x64_off):
    rng = np.random.default_rng(0)
    matrix, centers = rng.uniform(0, 1, (3, 24)), rng.normal(size=24)
    blocks = jaxcd.costs.quadratic(np.ones(24), centers, lower=0, upper=1)
    rows = {"rows": jaxcd.Constraint(matrix, at_most=4 * matrix.mean(1))}
    with programs() as seen:
        assert jaxcd.solve(jaxcd.Problem(blocks, 4, constraints=rows)).converged
    assert "jit(_search)" in seen and "jit(with_placement_checked)" not in seen
