"""What is compiled, and when."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcd
from jaxcd._compat.releases import OLD_XLA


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


def test_the_islands_that_are_compiled_ahead_are_the_ones_that_run(key):
    with programs() as seen:
        jaxcd.expected_gap(jaxcd.datasets.random_quadratic(6, seed=0), key, 20, 16)
    assert [name for name in seen if name != "jit(<lambda>)"] == [
        "jit(run_groups)",
        "jit(search)",
        "jit(_set_up)",
    ]


def test_an_ordinary_problem_with_rows_is_one_program(x64_off):
    rng = np.random.default_rng(0)
    matrix, centers = rng.uniform(0, 1, (3, 24)), rng.normal(size=24)
    blocks = jaxcd.costs.quadratic(np.ones(24), centers, lower=0, upper=1)
    rows = {"rows": jaxcd.Constraint(matrix, at_most=4 * matrix.mean(1))}
    with programs() as seen:
        assert jaxcd.solve(jaxcd.Problem(blocks, 4, constraints=rows)).converged
    assert "jit(search)" in seen and "jit(with_placement_checked)" not in seen


@pytest.mark.slow
@pytest.mark.skipif(OLD_XLA, reason="Each release of XLA fuses in its own way.")
def test_a_first_study_compiles_few_kernels(tmp_path):
    """The wait for it goes as their number. The limits are a tenth above today's counts."""
    study = "jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 1000)"
    flags = {"XLA_FLAGS": f"--xla_dump_to={tmp_path} --xla_dump_hlo_as_text"}
    command = [sys.executable, "-c", f"import jax, jaxcd; {study}"]
    subprocess.run(command, check=True, env=os.environ | flags)
    for program, most in {"search": 218, "_set_up": 103, "run_groups": 230}.items():
        (dump,) = tmp_path.glob(f"*jit_{program}.*after_optimizations.txt")
        assert most / 2 < dump.read_text().count(" fusion(") <= most, program
