import dataclasses
import itertools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from benchmarks import coverage
from jaxcd import Accelerated, Status, StatusWarning, expected_gap, theory
from jaxcd._execution import dispatch
from jaxcd._execution.devices import memory, placement
from tests import oracles
from tests.oracles import Relaxed, mixed_case, quadratic

A, C = np.array([1.0, 2, 3, 4, 5]), np.array([1.0, -2, 5, 0, 3])


@pytest.fixture(scope="module")
def grid():
    problem = jaxcd.datasets.ieee300()
    best = jaxcd.solve(problem)

    def mean(runs=1000, seed=0, steps=2200, **options):
        options = {"optimum": best, "record_every": 100} | options
        return expected_gap(problem, jax.random.key(seed), steps, runs, **options)

    return mean


def assert_near(mean, exact, error=0.0, most=0.2):
    """Within five standard errors, which are themselves small."""
    spread = np.hypot(np.asarray(mean.stderr), error)
    assert (np.abs(mean.mean - exact) <= 5 * spread + 1e-12 * exact[0] * (mean.steps == 0)).all()
    assert (spread <= most * exact).all()


@pytest.mark.slow
def test_fourteen_decades_of_the_300_bus_case(grid):
    means = [grid(seed=seed) for seed in range(30)]
    exact = float(means[0].mean[0]) * (1 - 1 / 68) ** means[0].steps
    assert exact[-1] < 1e-14 * exact[0]
    ratios = np.array([mean.mean for mean in means]) / exact
    assert np.abs(ratios.mean(0) - 1).max() < 0.08
    assert np.sqrt(((ratios - 1) ** 2).mean(0)).max() < 0.22  # Other seeds give 0.16 ± 0.02.
    low, high = np.array([mean.interval() for mean in means]).swapaxes(0, 1)[:, :, 1:]
    assert ((low <= exact[1:]) & (exact[1:] <= high)).mean() > 0.88
    assert np.mean([mean.reliable for mean in means]) > 0.98
    rate, low, high = np.array([mean.rate() for mean in means]).T
    assert ((low < 1 / 68) & (high > 1 / 68)).mean() > 0.8
    assert np.median(high - low) < 0.05 * rate.mean()


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 5))
def test_intervals_cover_on_other_problems(number):
    case = list(coverage.cases().values())[number]
    found = coverage.score(case, expected_gap, repeats=12, records=7)
    assert found.covered.mean() > 0.8
    assert coverage.rms_error(found).max() < 0.3


@pytest.mark.optimized
@pytest.mark.slow
def test_too_few_runs_are_not_called_reliable():
    found = coverage.score(coverage.grid(), expected_gap, runs=32, repeats=100, records=7)
    assert found.covered[:, -1].mean() < 0.85
    assert not found.reliable[:, -1].any()


def test_it_stops_at_the_floor_and_says_so(grid):
    mean = grid(steps=10**12, record_every=None, record_at=range(200, 4001, 200))
    assert mean.resolved[:-1].all() and mean.mean[-1] == 0 and not mean.reliable[-1]
    assert mean.interval().high[-1] == mean.floor < 1e-20
    assert "below the rounding floor" in repr(mean)


@pytest.mark.slow
def test_float32_is_right_down_to_its_floor(key, x64_off):
    mean = expected_gap(jaxcd.datasets.ieee300(), key, 3000, 4000)
    exact, clear = float(mean.mean[0]) * (1 - 1 / 68) ** mean.steps, np.asarray(mean.reliable)
    assert mean.mean.dtype == np.float32
    assert exact[clear][-1] < 1e-9 * exact[0] and not mean.resolved[-1]
    np.testing.assert_allclose(mean.mean[clear], exact[clear], rtol=0.3)


def test_recording_threads_and_time_slices_change_no_bit(grid, monkeypatch):
    whole = grid(steps=300)
    np.testing.assert_array_equal(
        grid(steps=300, record_every=None, record_at=[7, 111]).mean[-1], whole.mean[-1]
    )
    monkeypatch.setattr(dispatch.Dispatcher, "_budget", lambda *_: 13)
    monkeypatch.setattr(placement.Placement, "threads", 3)
    chex.assert_trees_all_equal(grid(steps=300), whole)


@pytest.mark.slow
def test_jit_devices_and_schedules_give_the_same_islands(grid):
    whole = grid(200, steps=400)
    for other in (
        grid(200, steps=400, devices=jax.devices()),
        grid(200, steps=400, schedule="scan"),
        jax.jit(lambda: grid(200, steps=400, optimum=None))(),
    ):
        np.testing.assert_allclose(other.mean, whole.mean, rtol=1e-8)


@pytest.mark.slow
def test_a_sweep_under_vmap(key):
    def mean(total):
        return expected_gap(quadratic(A, C, total=total, upper=9), key, 40, 400)

    means = jax.vmap(mean)(jnp.array([0.0, 5, 50]))
    np.testing.assert_allclose(means[1].mean, mean(5.0).mean, rtol=1e-8)
    assert means.status[:, 0].tolist() == [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE]
    assert not means.reliable[2].any()
    assert means.rate().low.shape == (3,) and len(means.to_dataframe()) == 3 * len(means.steps)
    assert repr(means[0]) in repr(means)
    inside = jax.jit(lambda m: (m.reliable, m.interval(), m.rate(), m.failure_probability(1e-3)))
    chex.assert_trees_all_close(inside(means[1])[1:3], (means[1].interval(), means[1].rate()))
    with pytest.raises(TypeError, match="no derivative"):
        jax.make_jaxpr(jax.grad(lambda total: mean(total).mean[-1]))(0.0)


def test_ctrl_c_keeps_the_finished_islands(grid, monkeypatch, tmp_path, capsys):
    store = dispatch.Dispatcher._store

    def interrupt(self, *args):
        if self.finished.any():
            raise KeyboardInterrupt
        store(self, *args)

    whole = grid(steps=300, progress=True)
    assert "100%" in capsys.readouterr().err
    with monkeypatch.context() as patch, pytest.raises(jaxcd.Interrupted) as stopped:
        patch.setattr(dispatch.Dispatcher, "_store", interrupt)
        patch.setattr(dispatch.Dispatcher, "_budget", lambda *_: 500)
        grid(steps=300)
    assert 0 < stopped.value.partial.islands < 8
    stopped.value.partial.save(tmp_path / "partial.npz")
    partial = jaxcd.load(tmp_path / "partial.npz")
    chex.assert_trees_all_equal(grid(steps=300, resume=partial), whole)
    with pytest.raises(ValueError, match="here: key"):
        grid(steps=300, seed=1, resume=partial)


@pytest.mark.slow
def test_failure_probabilities_far_below_one_over_runs(key):
    """With x = (d, -d, 0), only the pair {0, 1} moves at first, and it moves to the optimum."""
    problem, steps = jaxcd.Problem(jaxcd.costs.linear([1, 2, 2, 2], lower=0, upper=1), 1), 100
    mean = expected_gap(problem, key, steps, 1000, x0=[0, 1, 0, 0], record_every=10)
    exact = (1 - 1 / 6) ** mean.steps  # the unit waits in block 1 until it meets block 0
    assert exact[-1] < 2e-8
    chance, low, high = mean.failure_probability(0.5)
    np.testing.assert_allclose(chance, exact, rtol=0.3)
    assert ((low <= exact) & (exact <= high)).mean() > 0.8
    assert (high < 2 * chance).all()
    assert_near(mean, exact)


@pytest.mark.slow
def test_theorem_2_holds_at_one_in_a_million(key):
    problem = jaxcd.datasets.ieee300()
    needed = theory.analyze(problem).iterations(1.0, 1e-6, strongly_convex=True)
    mean = expected_gap(problem, key, needed, 4000, record_at=[700, 800, 900])
    chance, low, high = mean.failure_probability(1.0)
    assert high[-1] < 1e-6
    plain = jaxcd.estimate(
        problem, key, 900, 10**5, record_at=[700, 800], optimum=jaxcd.solve(problem)
    )
    _, least, most = plain.gap().success_probability(1.0, 0.999)
    assert ((low[1:4] <= 1 - least[1:]) & (1 - most[1:] <= high[1:4])).all()
    np.testing.assert_allclose(chance[1:4], 1 - (least + most)[1:] / 2, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [False, True])
def test_logistic_costs_and_limits_by_enumeration(limits, key):
    blocks = jaxcd.costs.logistic(
        [1, 0.3, 2], [2, -3, 1], [1, -2, 0], 0, upper=0.4 if limits else None
    )
    problem, steps = jaxcd.Problem(blocks, -1.0), 9
    pairs, chances = oracles.pair_probabilities(blocks.lipschitz)
    sequences = np.array(list(itertools.product(range(3), repeat=steps)))
    values = jax.vmap(lambda s: problem.value(jaxcd.replay(problem, s)))(pairs[sequences])
    exact = chances[sequences].prod(1) @ (values - jaxcd.solve(problem).value)
    mean = expected_gap(problem, key, steps, 20_000)
    assert abs(mean.mean[-1] - exact) < 4 * mean.stderr[-1] < 0.1 * exact


def exact_for_accelerated(a, c, lipschitz, strong, steps):
    from tests.theory.test_analysis import subset_steps

    one, zero, m = np.eye(len(a)), np.zeros((len(a),) * 2), len(a) - 1
    moment, gaps = np.outer(*[np.tile(-oracles.quadratic_optimum(a, c)[0], 2)] * 2), []
    alpha, theta = np.sqrt((a / lipschitz).min()) / m, 1 / m
    moves, keep = list(subset_steps(a, lipschitz, 2)), np.kron(np.eye(2), one - 1 / len(a))
    for _ in range(steps + 1):
        gaps.append(a @ np.diag(moment)[: len(a)] / 2)
        mix = alpha / (1 + alpha) if strong else theta
        y, z = np.hstack([(1 - mix) * one, mix * one]), np.hstack([zero, one])
        z, gain = ((1 - alpha) * z + alpha * y, 1 / (m * alpha)) if strong else (z, 1 / (m * theta))
        maps = [(p, keep @ np.vstack([y - move @ y, z - gain * move @ y])) for p, move in moves]
        moment = sum(p * step @ moment @ step.T for p, step in maps)
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
    return np.array(gaps)


@pytest.mark.slow
@pytest.mark.parametrize(("strong", "decades"), [(True, 14), (False, 6)])
def test_accelerated_against_its_second_moments(strong, decades, key):
    a, c, lipschitz = oracles.random_quadratic(2, 8)
    exact = exact_for_accelerated(a, c, lipschitz, strong, 1500)
    steps = int(np.flatnonzero(exact < exact[0] * 10.0**-decades)[0])
    problem = quadratic(a, c, lipschitz, convexity=a if strong else None)
    mean = expected_gap(problem, key, steps, 4000, method=Accelerated(restart=False))
    assert_near(mean, exact[mean.steps])
    assert mean.reliable.all()


class Keyed(NamedTuple):
    x: jax.Array
    key: jax.Array
    step: jax.Array


@dataclasses.dataclass(frozen=True)
class OwnPairs(jaxcd.Method):
    """Uniform pairs on equal quadratics, whose mean gap falls by 1 / (N - 1) a step."""

    keys: str

    def init(self, problem, key, x0=None):
        return Keyed(x0, key, jnp.int32(0))

    def step(self, problem, state):
        key, used = jax.random.split(state.key) if self.keys == "split" else (state.key, None)
        if self.keys == "fold":
            used = jax.random.fold_in(key, state.step)
        if self.keys == "reused":
            used = jax.random.split(jax.random.fold_in(key, state.step // 3), 3)[state.step % 3]
        pair = jax.random.choice(used, 5, (2,), replace=False)
        error = state.x[pair] - jnp.asarray(C)[pair]
        return Keyed(state.x.at[pair].add(error.mean() - error), key, state.step + 1)


class OwnStep(jaxcd.Pairwise):
    def step(self, problem, state):
        return super().step(problem, state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [OwnPairs("split"), OwnPairs("fold"), OwnStep(), Relaxed(1.0)], ids=repr
)
def test_children_of_a_users_method_share_no_draws(method, key):
    mean = expected_gap(quadratic(np.ones(5), C), key, 100, 2000, method=method)
    assert mean.resampled and mean.reliable.all()
    assert_near(mean, float(mean.mean[0]) * 0.75**mean.steps)


@pytest.mark.slow
def test_a_method_that_reuses_its_key_is_not_resampled_and_says_so(key):
    with pytest.warns(StatusWarning, match="could not be resampled"):
        mean = expected_gap(quadratic(np.ones(5), C), key, 100, 2000, method=OwnPairs("reused"))
    assert not mean.resampled and mean.reliable[0] and not mean.reliable[-1]


@pytest.mark.long
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("listed", [False, True])
def test_random_starts_and_learned_curvature_against_many_plain_runs(listed, key):
    problem = mixed_case((2,), limits=True, weights=True, known=False).problem
    best = jaxcd.solve(problem)

    def start(key):
        return jax.tree.map(lambda x: jax.random.normal(key, x.shape), best.x)

    rows = jax.vmap(start)(jax.random.split(key, 10_000))
    x0 = rows if listed else start
    plain = jaxcd.estimate(problem, key, 40, 10_000, x0=x0, optimum=best)
    mean = expected_gap(problem, jax.random.key(1), 40, 4000, x0=x0, optimum=best)
    assert_near(mean, np.asarray(plain.gap().mean), np.asarray(plain.gap().stderr))
    np.testing.assert_allclose(mean.evaluations, plain.evaluations.mean(0), rtol=0.1)


@pytest.mark.slow
def test_too_small_a_constant_is_reported(key):
    with pytest.warns(StatusWarning, match="OBJECTIVE_ROSE in 8 of 8 islands"):
        assert not expected_gap(quadratic(A, C, lipschitz=A / 3), key, 20, 100).reliable.any()


def test_bad_requests_are_refused_at_once(grid, monkeypatch):
    with pytest.raises(ValueError, match="runs must be at least 2"):
        grid(1)
    with pytest.raises(ValueError, match="rounding noise"):
        grid().failure_probability(1e-40)
    monkeypatch.setattr(memory, "device_bytes", lambda _: 10**5)
    with pytest.raises(ValueError, match="One island of 125 runs would need"):
        grid()


class RarelyFails(jaxcd.Method):
    """A step ends near the optimum, except that one in a thousand ends where the gap is 100."""

    def init(self, problem, key, x0=None):
        return x0, key

    def step(self, problem, state):
        key, coin = jax.random.split(state[1])
        return jnp.array([1.0, -1]) * jnp.where(jax.random.uniform(coin) < 1e-3, 10, 0.05), key

    def position(self, problem, state):
        return state[0]


@pytest.mark.slow
def test_failure_probability_covers_the_truth_before_any_resampling():
    problem = quadratic([1, 1], [0, 0])
    options = {"method": RarelyFails(), "x0": [1, -1], "optimum": jaxcd.solve(problem)}
    means = [expected_gap(problem, jax.random.key(s), 3, 1000, **options) for s in range(30)]
    _, low, high = np.stack([mean.failure_probability(50.0) for mean in means], 1)[..., 1:]
    assert high.min() >= 1 - 0.025 ** (1 / 1000) - 1e-9  # No failure in 1,000 runs allows this.
    assert ((low <= 1e-3) & (high >= 1e-3)).mean() >= 0.95
