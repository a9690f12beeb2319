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


def test_more_records_than_a_program_has_room_for_compile_nothing(key):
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
