"""Steps to an accuracy, ratios of means and the table, against exact means."""

import jax
import numpy as np
import pytest

import jaxcd
from benchmarks import coverage
from jaxcd import Gaps, Pairwise, StatusWarning
from jaxcd.samplers import Cyclic
from tests.oracles import Relaxed, quadratic

A, C = np.array([1.0, 2, 3, 4, 5, 6]), np.array([1.1, -2.3, 5.7, 0.2, 3.9, -4.4])
PROBLEM = quadratic(A, C)
STEPS = np.arange(0, 1001, 50)


def gaps_of(curve, runs=40, noise=0.0, seed=0, floor=1e-30):
    factors = 1 + noise * np.random.default_rng(seed).uniform(-1, 1, (runs, 1))
    return Gaps(STEPS, curve * factors, floor)


@pytest.mark.parametrize(
    "law",
    [lambda k: 0.99**k, lambda k: (1 + k / 30) ** -2.0, lambda k: 0.9**k + 0.01 * 0.995**k],
    ids=["linear", "power", "two rates"],
)
def test_the_interval_allows_for_what_lies_between_records(law):
    gaps, every = gaps_of(law(STEPS)), law(np.arange(1001))
    for eps in np.geomspace(0.9, 1.1 * every[-1], 25):
        estimate, low, high = gaps.steps_to(eps)
        assert low <= (every <= eps).argmax() <= high and low <= estimate <= high <= low + 50
    assert high - low <= 2 and gaps.steps_to(2.0) == (0, 0, 0)


def test_it_says_why_there_is_no_count():
    gaps = gaps_of(0.99**STEPS, floor=1e-9)
    with pytest.warns(StatusWarning, match="never reached"):
        assert gaps.steps_to(1e-6) == (np.inf, 1000, np.inf)
    with pytest.raises(ValueError, match="rounding noise"):
        gaps.steps_to(1e-10)
    with pytest.warns(StatusWarning, match="not reliable"):
        assert np.isnan(gaps_of(0.99**STEPS, runs=5, noise=0.1).steps_to(1e-2)).all()
    batch = Gaps(STEPS, np.stack([gaps.values] * 2), np.array([1e-9, 0.1]))
    with pytest.warns(StatusWarning, match="below the rounding floor in 1 of 2"):
        np.testing.assert_array_equal(batch.steps_to(0.01).estimate, [459, np.nan])
    np.testing.assert_array_equal(jax.jit(lambda g: g.steps_to(0.01))(batch)[0], [459, np.nan])


def test_pairing_takes_out_the_noise_that_two_studies_share():
    fast, slow = (gaps_of(factor**STEPS, noise=0.5) for factor in (0.99, 0.995))
    np.testing.assert_allclose(fast.versus(slow), [(0.99 / 0.995) ** STEPS] * 3)
    other = gaps_of(0.995**STEPS, runs=90, noise=0.5, seed=1)
    ratio, low, high = jax.jit(Gaps.versus)(fast, other)
    apart = np.hypot(fast.stderr / fast.mean, other.stderr / other.mean)
    np.testing.assert_allclose(np.log([high / ratio, ratio / low]), [2.02 * apart] * 2, 0.2)
    with pytest.warns(StatusWarning, match="No record after the first"):
        assert np.isnan(fast.versus(gaps_of(0.99**STEPS, runs=5, noise=0.1))).all()
    with pytest.raises(ValueError, match="other records"):
        fast.versus(Gaps(2 * STEPS, slow.values, 0.0))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("driver", coverage.DRIVERS)
def test_the_intervals_hold_the_exact_answers(driver):
    for found in coverage.comparison_scores(driver, same_key=True, repeats=25):
        assert np.nanmean(found) > 0.87 and np.isfinite(found[:, 0]).all()


def test_a_table_with_a_mean_and_the_one_run_of_a_method_that_is_not_random(key, tmp_path):
    mean = jaxcd.expected_gap(PROBLEM, key, 400, 1000, record_every=4)
    cyclic = jaxcd.run(PROBLEM, key, 400, method=Pairwise(Cyclic()), record_every=1)
    cyclic.save(tmp_path / "cyclic.npz")
    studies = {"mean": mean, "cyclic": jaxcd.load(tmp_path / "cyclic.npz")}
    studies["one"] = jaxcd.run(PROBLEM, key, 400, record_every=1)
    eps = float(mean.mean[0]) * 0.8**39.5  # Each step takes a fifth of the mean gap.
    table = jaxcd.table(studies, eps=eps)
    assert table["status"].tolist() == ["SUCCESS", "SUCCESS", "NOT RELIABLE"]
    assert table.loc["mean", "low"] <= 40 <= table.loc["mean", "high"] < 43
    assert table.loc["mean", "rate"] == pytest.approx(0.2, 0.05)
    first = int((cyclic.values - mean.optimum <= eps).argmax())
    assert table.loc["cyclic"].tolist()[:4] == [first, first, first, 2 * first]
    assert table.loc["cyclic", "seconds"] == pytest.approx(cyclic.seconds * first / 400)
    # The runs stop at the floor, after some 300 of the 400 steps.
    worked = mean.steps[np.asarray(mean.mean) > 0][-1]
    share = table.loc["mean", "steps"] / worked / mean.runs
    assert table.loc["mean", "seconds"] == pytest.approx(mean.seconds * share, 0.05)
    assert "_" not in table.to_latex()


@pytest.mark.slow
def test_a_table_of_a_sweep_names_each_trouble(key):
    def study(factor):
        return jaxcd.expected_gap(PROBLEM, key, 300, 1000, method=Relaxed(factor))

    sweep = jax.vmap(study)(np.array([1, 0.01, 2.5]))
    table = jaxcd.table({"factor": sweep}, eps=1e-6, labels=[1, 0.01, 2.5])
    statuses = {"factor 1": "SUCCESS", "factor 0.01": "NOT REACHED", "factor 2.5": "DIVERGED"}
    assert table["status"].to_dict() == statuses
    assert table["steps"].isna().tolist() == [False, True, True] and table["seconds"].isna().all()
    assert jaxcd.table({"a": sweep[0]}, eps=1e-40).loc["a", "status"] == "BELOW FLOOR"
