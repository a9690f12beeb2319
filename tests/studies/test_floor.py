"""A mean is right, or is marked as rounding noise."""

import numpy as np
import optax
import pytest

import jaxcd
from benchmarks import coverage, harness, quadratic_family
from jaxcd import Constraint, Graph, MultiBlock, Pairwise, Problem, costs, estimate, expected_gap
from jaxcd.penalties import l1
from tests.released_runs import without_constants

START = (lambda x: x - x.mean())(np.random.default_rng(0).normal(size=20))


def gossip(average=0.0):
    return Problem(costs.quadratic(np.ones(20)), 20 * average)


def exact_gossip(steps, start=START):
    return start @ start / 2 * (1 - 1 / 19) ** steps


def assert_right_or_noise(mean, exact, decades):
    """It resolves at least so many decades, and then says that it is noise."""
    reliable = np.asarray(mean.reliable)
    np.testing.assert_allclose(np.asarray(mean.mean)[reliable], exact[reliable], rtol=0.6)
    assert exact[reliable].min() < exact[0] * 10.0**-decades and not mean.resolved[-1]
    assert mean.interval().low[-1] == 0 and mean.interval().high[-1] == mean.floor


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(("scale", "average"), [(1, 0.0), (1000, 0.001)])
def test_gossip_in_float32(scale, average, key, x64_off):
    options = {"x0": scale * START + average, "optimum": jaxcd.solve(gossip(average))}
    mean = expected_gap(gossip(average), key, 2000, 1000, **options)
    assert_right_or_noise(mean, exact_gossip(mean.steps, scale * START), decades=13)
    assert mean.rate().estimate == pytest.approx(1 / 19, rel=0.05)
    assert mean.decay().estimate == pytest.approx(1 / 19, rel=0.05)
    gaps = estimate(gossip(average), key, 2000, 1000, **options).gap()
    assert not (gaps.resolved | gaps.reliable)[gaps.steps > 700].any() and gaps.resolved[:20].all()
    assert gaps.mean[-1] < gaps.floor < 100 * gaps.mean[-1]
    assert gaps.interval().low[-1] == 0


def test_gaps_from_the_least_cost_alone_have_such_a_floor_too(key, x64_off):
    gaps = estimate(gossip(), key, 2000, 1000, x0=START).gap(0.0)
    assert gaps.mean[-1] > 0 and not gaps.reliable[-1] and gaps.floor < 1e-11


@pytest.mark.parametrize("driver", [expected_gap, estimate])
def test_the_floor_stays_when_the_total_is_restored_after_a_stall(driver, key, x64_off):
    """In float32 that happens at step 4,096, and takes the drift away."""
    options = {"x0": START, "optimum": jaxcd.solve(gossip())}
    mean = driver(gossip(), key, 4200, 1000, **options)
    mean = mean.gap() if driver is estimate else mean
    assert not mean.resolved[mean.steps > 700].any()


@pytest.mark.optimized
@pytest.mark.slow
def test_a_restored_total_gives_float32_more_decades_than_it_has_digits(key, x64_off):
    ring = Pairwise(Graph([(i, (i + 1) % 20) for i in range(20)]))
    mean = expected_gap(gossip(), key, 20_000, 1000, x0=START, method=ring)
    exact = jaxcd.theory.exact_expectation(gossip(), 20_000, x0=START, method=ring, gap=True)
    assert_right_or_noise(mean, exact[mean.steps], decades=30)


@pytest.mark.slow
@pytest.mark.parametrize(("error", "decades"), [(0, 28), (1e-9, 15)])
def test_float64_stops_where_the_way_or_the_start_has_lost_the_total(error, decades, key):
    at = range(0, 2000, 20)
    mean = expected_gap(gossip(), key, 10**12, 1000, x0=START + error, record_at=at)
    assert_right_or_noise(mean, exact_gossip(mean.steps), decades)


def test_the_floors_of_parts_join_and_are_saved(key, tmp_path, x64_off):
    def study(runs, **options):
        return estimate(
            gossip(), key, 2000, runs, x0=START, optimum=jaxcd.solve(gossip()), **options
        )

    study(3).save(tmp_path / "part.npz")
    joined = study(50, resume=jaxcd.load(tmp_path / "part.npz"))
    assert joined.gap().floor == study(50).gap().floor != study(3).gap().floor


A = np.linspace(1, 3, 20)
PAIRS = np.kron(np.eye(2), np.ones(10))
SMALL = np.linspace(-1e-3, 1e-3, 20)
# Each converges to x* from a far start, and then stays at a gap that rounding has left.
KINDS = {
    "all blocks at once": lambda: (Problem(costs.quadratic(A)), MultiBlock(20)),
    "momentum": lambda: (Problem(costs.quadratic(A)), jaxcd.Accelerated()),
    "full gradient": lambda: (Problem(costs.quadratic(A, SMALL)), jaxcd.Projected(optax.sgd(0.4))),
    "logistic, learning": lambda: (
        Problem(without_constants(costs.logistic(A, 1, 0, 0))),
        Pairwise(),
    ),
    "limits and a penalty": lambda: (
        Problem(costs.quadratic(A, SMALL, lower=[0] + [-1e4] * 19, penalty=l1(1e-4))),
        Pairwise(),
    ),
    "at most": lambda: (Problem(costs.quadratic(A, 1e-3), at_most=0), Pairwise()),
    "rows": lambda: (
        Problem(costs.quadratic(A), constraints={"halves": Constraint(PAIRS, [0, 0])}),
        MultiBlock(4),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_study_knows_where_it_has_stalled(kind, key, x64_off):
    problem, method = KINDS[kind]()
    halves = START - np.repeat(START.reshape(2, 10).mean(1), 10)
    mean = expected_gap(problem, key, 2000, 256, method=method, x0=1000 * halves, record_every=1)
    with harness.precision("float64"):
        problem, method = KINDS[kind]()
        finer = expected_gap(
            problem, key, 2000, 256, method=method, x0=1000 * halves, record_every=1
        )
    both = np.asarray(mean.resolved)
    assert not both[-1] and mean.floor < 1e-10 * mean.mean[0]
    ratios = np.asarray(mean.mean)[both] / np.asarray(finer.mean)[both]
    assert np.abs(np.log(ratios)).max() < np.log(2.5)


@pytest.mark.slow
def test_an_optimum_that_is_only_near_raises_the_floor(key):
    problem = Problem(costs.quadratic(A, START))
    near = jaxcd.solve(problem, method=Pairwise(), key=key, tol=1e-2, max_steps=300)
    mean = expected_gap(problem, key, 600, 1000, optimum=near, record_every=1)
    first = float(problem.value(np.zeros(20)) - jaxcd.solve(problem).value)
    assert_right_or_noise(mean, first * (1 - 1 / 19) ** mean.steps, decades=6)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("flat", [(1e-8, 1e-10), (1e-6, 1e-6)])
def test_a_slow_mode_that_starts_small_is_kept(flat):
    a = np.append(flat, np.ones(18))
    study = quadratic_family.Study(a, 0 * a, a, None, 0.0, START, "uniform")
    exact = quadratic_family.exact_means(study)[:1501]
    case = coverage.Case(study.problem(), study.method(), exact, START)
    found = coverage.score(case, expected_gap, repeats=40, records=6)
    assert np.median(found.ratio[:, -1]) == pytest.approx(1, abs=0.1)
    assert found.reliable[:, -1].mean() > 0.9 and found.covered[:, 2:].mean() > 0.88


@pytest.mark.slow
@pytest.mark.optimized
def test_a_sample_of_the_family():
    scores = coverage.family_scores(range(72, 80), repeats=3, drivers=[expected_gap])
    reliable, covered, worst = coverage.pooled([score for (score,) in scores])
    assert reliable > 0.85 and covered > 0.9 and worst < 3


def test_the_exact_means_of_the_family_agree_with_the_theory():
    study = quadratic_family.generate(33)
    options = {"x0": study.x0, "method": study.method(), "gap": True}
    exact = jaxcd.theory.exact_expectation(study.problem(), 40, **options)
    np.testing.assert_allclose(quadratic_family.exact_means(study)[:41], exact, rtol=1e-9)
