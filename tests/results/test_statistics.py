import jax
import numpy as np
import pytest
from scipy import stats

import jaxcd
from jaxcd import StatusWarning, theory
from tests.oracles import quadratic, random_quadratic


@pytest.fixture(scope="module")
def grid():
    return theory.compare(jaxcd.datasets.ieee300(), jax.random.key(0), 6000, 300)


@pytest.mark.slow
def test_intervals_cover_where_they_are_called_reliable(key):
    problem, steps = jaxcd.datasets.ieee300(), [20, 70, 140, 280, 600, 1500]
    gaps = jaxcd.estimate(
        problem, key, 1500, 200 * 400, record_at=steps, optimum=jaxcd.solve(problem)
    ).gap()
    batches = jaxcd.Gaps(gaps.steps, gaps.values.reshape(200, 400, -1), gaps.floor)
    (low, high), exact = (
        batches.interval(),
        theory.exact_expectation(problem, 1500, gap=True)[gaps.steps],
    )
    covered, reliable = np.array(((low <= exact) & (exact <= high), batches.reliable))[:, :, 1:]
    assert reliable[:, :2].mean() > 0.9
    assert 0.92 < covered[reliable].mean() < 0.98
    assert covered[:, -1].mean() < 0.5  # late in a run the interval misleads,
    assert reliable[:, -1].mean() < 0.05  # and says so


@pytest.mark.parametrize("spacing", [1, 12])
def test_a_sample_whose_slow_runs_are_gone_is_not_reliable_while_they_carry_the_mean(spacing):
    """At each step a run loses its gap of 1 with the chance 1/2. A gap near 1e-12 stays."""
    rng, steps = np.random.default_rng(0), np.arange(0, 73, spacing)
    values = (rng.geometric(0.5, (1000, 1)) > steps) + rng.uniform(1e-12, 2e-12, (1000, 1))
    gaps, exact = jaxcd.Gaps(steps, values, 0.0), 0.5**steps + 1.5e-12
    for reliable in (gaps.reliable, jax.jit(lambda gaps: gaps.reliable)(gaps)):
        np.testing.assert_allclose(np.asarray(gaps.mean)[reliable], exact[reliable], rtol=0.5)
        assert reliable[0] and reliable[-1]


def test_a_step_count_warns_if_the_runs_cannot_show_its_chance():
    gaps = jaxcd.Gaps(np.arange(3), np.outer(np.arange(1.0, 201), [1, 1e-2, 1e-4]), 0.0)
    assert gaps.iterations(1.0, 0.02) == 2
    with pytest.warns(StatusWarning, match="200 runs cannot show.*2,995.*failure_probability"):
        assert gaps.iterations(1.0, 1e-3) == 2


@pytest.mark.slow
def test_success_probability_and_its_interval(grid):
    gaps = grid.estimate.gap()
    share, low, high = gaps.success_probability(1.0)
    for record in (0, 10, 12, -1):
        hits = int((gaps.values[:, record] <= 1).sum())
        assert (low[record], high[record]) == pytest.approx(
            stats.binomtest(hits, 300).proportion_ci()
        )
    reached = gaps.iterations(1.0, 0.05)
    assert share[gaps.steps < reached].max() < 0.95 <= share[gaps.steps == reached]
    assert reached < grid.analysis.iterations(1.0, 0.05, strongly_convex=True)
    with pytest.raises(ValueError, match="rounding noise"):
        gaps.success_probability(1e-30)


@pytest.mark.slow
def test_float32_gaps_are_real_far_below_the_rounding_of_f(grid, key, x64_off):
    problem = jaxcd.datasets.ieee300()
    best = jaxcd.solve(problem)
    single, double = (
        jaxcd.estimate(problem, key, 6000, 300, optimum=best).gap(),
        grid.estimate.gap(),
    )
    truth = np.asarray(double.values)
    clear = truth > 100 * single.floor
    assert single.floor < 1e-4
    assert truth[clear].min() < 0.01
    np.testing.assert_allclose(np.asarray(single.values)[clear], truth[clear], rtol=0.05)
    assert not single.resolved[-1]
    assert 0.06 < jaxcd.estimate(problem, key, 6000, 300).gap(best).floor < 1


@pytest.mark.slow
def test_float64_gaps_end_below_their_floor(grid):
    gaps = grid.estimate.gap()
    assert gaps.mean[-1] < gaps.floor < 1e-20
    np.testing.assert_allclose(gaps.values, grid.estimate.values - grid.analysis.optimum, atol=1e-8)


@pytest.mark.slow
def test_running_until_the_standard_error_is_met(key):
    problem = quadratic(*random_quadratic(0))
    enough = jaxcd.estimate(problem, key, 5, 1024)
    study = jaxcd.estimate(problem, key, 5, 10**5, target_stderr=1.01 * float(enough.stderr[-1]))
    np.testing.assert_array_equal(study.values, enough.values)
    with pytest.warns(StatusWarning, match="above target_stderr"):
        assert jaxcd.estimate(problem, key, 5, 300, target_stderr=1e-12).runs == 300


@pytest.mark.slow
def test_results_print_briefly(grid, key):
    problem = jaxcd.datasets.ieee300()
    for result in (
        grid.estimate,
        grid.analysis,
        grid.analysis.solution,
        jaxcd.run(problem, key, 6000),
    ):
        assert "706240.27" in repr(result)
        assert len(repr(result)) < 250
    assert "(floor)" in repr(grid)
    assert "NNG linear" in repr(grid)
