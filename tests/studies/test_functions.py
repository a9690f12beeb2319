"""Metrics, kept iterates, and a start for each run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from tests.oracles import flat, mixed_case, numpy_pair_steps, quadratic

A, C = np.array([1.0, 2, 3, 4]), np.array([1.0, -2, 5, 0])
METRICS = {
    "x": lambda x: x,
    "norm": lambda x: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)),
    "positive": lambda x: x["first"] > 0,
}


@pytest.fixture
def problem():
    return quadratic(A, C)


@pytest.mark.parametrize("schedule", ["auto", pytest.param("scan", marks=pytest.mark.slow)])
def test_metrics_and_x_match_a_numpy_loop(schedule, key):
    case = mixed_case()
    study = jaxcd.estimate(
        case.problem, key, 9, 11, metrics=METRICS, keep_x=True, record_every=4, schedule=schedule
    )
    draws = [jaxcd.sample_pairs(case.problem, jax.random.fold_in(key, r), 9) for r in range(11)]
    x = np.array([[numpy_pair_steps(case, pairs[:k]) for k in (0, 4, 8, 9)] for pairs in draws])
    np.testing.assert_allclose(study.metrics["x"]["first"], x[..., :3], atol=1e-13)
    np.testing.assert_allclose(study.metrics["norm"], (x**2).sum(-1))
    np.testing.assert_allclose(study.x["rest"][1], x[:, -1, 6], atol=1e-13)

    first = study.metric("x")
    np.testing.assert_allclose(first.mean["first"], x.mean(0)[:, :3], atol=1e-13)
    stderr = x.std(0, ddof=1)[:, :3] / 11**0.5
    np.testing.assert_allclose(first.stderr["first"], stderr, atol=1e-13)
    high = x.mean(0)[:, :3] + 2.2281389 * stderr  # Student's t with 10 degrees of freedom
    np.testing.assert_allclose(first.interval().high["first"], high, atol=1e-7)
    np.testing.assert_allclose(study.metric("positive").mean, (x[..., :3] > 0).mean(0))
    frame = study.to_dataframe()
    np.testing.assert_allclose(frame[frame.run == 3]["x['first'][2]"], x[3, :, 2], atol=1e-13)
    np.testing.assert_array_equal(study.to_dict()["metrics.norm"], study.metrics["norm"])
    assert "'norm', 11 runs" in repr(study.metric("norm"))


def test_a_metric_means_what_it_reads_now_and_compiles_once(problem, key, caplog):
    def last(target):
        trace = jaxcd.run(problem, key, 20, metrics={"off": lambda x: x - target})
        return np.asarray(trace.metrics["off"]), np.asarray(trace.x)

    target = np.zeros(4)
    last(target)
    target += 5
    with jax.log_compiles():
        off, x = last(target)
    assert "Compiling" not in caplog.text
    assert off.shape == (11, 4)
    np.testing.assert_allclose(off[-1], x - 5)


def random_start(key):
    return 3 * jax.random.normal(key, (4,))


@pytest.mark.slow
def test_each_run_gets_a_projected_start_of_its_own(key):
    problem = quadratic(A, C, total=2, lower=-1)
    study = jaxcd.estimate(problem, key, 6, 40, x0=random_start, metrics={"x": lambda x: x})
    starts = np.asarray(study.metrics["x"][:, 0])
    assert len(np.unique(starts.round(9), axis=0)) > 20
    assert starts.min() == -1
    np.testing.assert_allclose(starts.sum(1), 2)
    np.testing.assert_allclose(study.values[:, 0], (A / 2 * (starts - C) ** 2).sum(1))
    run_key = jax.random.fold_in(key, 7)
    pairs = jaxcd.sample_pairs(problem, run_key, 6)
    expected = jaxcd.replay(problem, pairs, x0=starts[7])
    np.testing.assert_allclose(study.metrics["x"][7, -1], expected, atol=1e-13)
    trace = jaxcd.run(problem, run_key, 6, x0=random_start)
    np.testing.assert_allclose(trace.values, study.values[7])


@pytest.mark.slow
def test_runs_go_on_from_the_kept_x(key):
    problem = mixed_case(known=False).problem
    first = jaxcd.estimate(problem, key, 5, 9, keep_x=True)
    second = jaxcd.estimate(problem, key, 5, 9, x0=first.x, first_run=100)
    np.testing.assert_allclose(second.values[:, 0], first.values[:, -1])
    assert flat(first.x).size == 9 * 7


BAD = {
    "must map names to functions": {"metrics": jnp.sum},
    r"cannot trace metrics\['m'\]": {"metrics": {"m": np.linalg.norm}},
    "must return real numbers": {"metrics": {"m": lambda x: None}},
    "GB.*smaller metrics": {"metrics": {"m": lambda x: jnp.zeros((10**6, 10**5))}},
    r"x0\(key\) has shape \(3,\)": {"x0": lambda key: jnp.zeros(3)},
    r"x0 has shape \(2, 4\), but needs shape \(3, 4\)": {"x0": np.zeros((2, 4))},
    "not finite in the start of run 1": {"x0": np.zeros((3, 4)) * [[1], [np.nan], [1]]},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_argument_names_its_cause(message, problem, key):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcd.estimate(problem, key, 5, 3, **BAD[message])


def test_too_many_iterates_to_keep_are_refused_at_once(key):
    with pytest.raises(ValueError, match="GB.*keep_x=False"):
        jaxcd.estimate(quadratic(np.ones(10**5), np.ones(10**5)), key, 5, 10**8, keep_x=True)
