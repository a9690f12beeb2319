"""The code that runs is the code that was written: in methods, in copies and in joined studies."""

import copy
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Blocks, Pairwise, Problem, Projected, solve
from tests.compat.test_waiting import programs
from tests.oracles import quadratic
from tests.test_docs import ROOT

NUMBER, ARRAY = 1.0, np.ones(1)


@pytest.fixture
def change(monkeypatch):
    def to(number):
        monkeypatch.setitem(globals(), "NUMBER", number)
        monkeypatch.setitem(globals(), "ARRAY", np.full(1, number))
        monkeypatch.setattr(ByAttribute, "damping", number)

    return to


def scaled(d):
    return NUMBER * d


class ByGlobal(Pairwise):
    def damped(self, d):
        return scaled(d)

    def update(self, blocks, x):
        (i, j), (x_i, x_j) = blocks, x
        d = self.damped((i.gradient(x_i) - j.gradient(x_j)) / 2)
        return x_i - d, x_j + d


class ByAttribute(ByGlobal):
    damping = 1.0

    def damped(self, d):
        return self.damping * d


class ByArray(ByGlobal):
    def damped(self, d):
        return (d * ARRAY).sum()


class ByBranch(ByGlobal):
    def damped(self, d):
        return jax.lax.cond(d > 0, scaled, scaled, d)


class Whole(jaxcd.Method):
    def init(self, problem, key, x0=None):
        return x0

    def step(self, problem, x):
        return x - jax.lax.cond(x[0] > 0, scaled, scaled, x)

    def position(self, problem, x):
        return x


SCHEDULED = Projected(optax.sgd(lambda count: NUMBER))


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    "method",
    [ByGlobal(), ByAttribute(), ByArray(), ByBranch(), Whole(), SCHEDULED],
    ids=lambda m: type(m).__name__,
)
def test_a_method_runs_with_the_values_that_it_reads_now(method, change, key):
    def after_one_step():
        return jaxcd.run(quadratic([1, 1], [0, 0]), key, 1, method=method, x0=[1, -1]).x[0]

    assert after_one_step() == 0
    change(0.25)
    assert after_one_step() == 0.75
    change(1.0)
    with programs() as compiled:
        assert after_one_step() == 0
    assert not compiled


class ToTheHub(jaxcd.samplers.Sampler):
    def draw(self, problem, key, step):
        return 0, int(NUMBER)


def test_a_sampler_draws_with_the_values_that_it_reads_now(change, key):
    problem, method = quadratic([1, 1, 1], [0, 0, 0]), Pairwise(ToTheHub())
    change(0.0)
    with pytest.raises(ValueError, match="two different"):
        jaxcd.run(problem, key, 1, method=method)
    for hub, x in ((1.0, [1, 1, -2]), (2.0, [0, 0, 0])):
        change(hub)
        assert jaxcd.run(problem, key, 1, method=method, x0=[2, 0, -2]).x.tolist() == x


def test_a_sampling_that_the_class_gives_is_read_at_each_call(key):
    class Own(jaxcd.PairMethod):
        update = Pairwise.update

    for weights in ([1, 0, 0], [0, 0, 1]):
        Own.sampling = jaxcd.samplers.Weighted(weights)
        pairs = jaxcd.sample_pairs(quadratic([1, 1, 1], [0, 0, 0]), key, 9, method=Own())
        assert (pairs[:, 0] == np.argmax(weights)).all()


def taxed(x, a):
    return a * x**2 / 2 + NUMBER * (a - 1) * x


def taxed_by_array(x, a):
    return a * x**2 / 2 + (ARRAY * (a - 1) * x).sum()


def taxed_in_a_branch(x, a):
    return a * x**2 / 2 + jax.lax.cond(x > 0, scaled, scaled, (a - 1) * x)


def market(cost):
    """The optimum is (3, 1) with a tax of 1, and (4, 0) with a tax of 4."""
    return Problem(Blocks(cost, [1.0, 2.0]), 4)


def pickled(problem):
    return pickle.loads(pickle.dumps(problem))


def in_float32(problem):
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), problem)


def test_a_branch_at_module_level_is_read_for_each_problem(change):
    first = market(taxed_in_a_branch)
    change(4.0)
    assert [problem.value([3, 1]) for problem in (first, market(taxed_in_a_branch))] == [6.5, 9.5]


@pytest.mark.parametrize(
    ("cost", "copied"),
    [
        (taxed, copy.copy),
        (taxed, copy.deepcopy),
        (taxed, lambda problem: Problem(copy.deepcopy(problem.blocks), 4)),
        (taxed_by_array, pickled),
        (taxed_by_array, in_float32),
    ],
)
def test_a_copy_keeps_what_its_cost_read(cost, copied, change):
    first = market(cost)
    change(4.0)
    np.testing.assert_allclose(solve(copied(first)).x, [3, 1], rtol=1e-6)


@pytest.mark.parametrize("copied", [pickled, in_float32])
def test_a_copy_that_cannot_keep_it_raises_at_its_first_use(copied, change):
    first = market(taxed)
    assert copied(first).value([3, 1]) == 6.5
    change(4.0)
    other = copied(first)
    with pytest.raises(ValueError, match="has changed since the problem was built"):
        solve(other)


def beyond_three(x):
    return NUMBER * jnp.maximum(x - 3, 0) ** 2


def fined(x, a):
    return a * x**2 / 2 + beyond_three(x)


def study(runs, cost=taxed, **options):
    return jaxcd.estimate(market(cost), jax.random.key(0), 3, runs, **options)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"cost": fined}, "costs"),
        ({"cost": lambda x, a: a * x**2, "metrics": {"m": beyond_three}}, "metrics"),
    ],
)
def test_functions_that_agree_at_one_point_do_not_join(options, name, change):
    earlier = study(2, **options)
    assert study(4, resume=earlier, **options).runs == 4
    change(10.0)
    with pytest.raises(ValueError, match=f"differ in {name}"):
        study(4, resume=earlier, **options)


@pytest.mark.slow
def test_an_element_of_a_sweep_over_a_closure_goes_on_in_a_plain_call():
    def with_fine(fine, runs, **options):
        return study(runs, lambda x, a: a * x**2 + fine * jnp.maximum(x - 3, 0) ** 2, **options)

    swept = jax.vmap(lambda fine: with_fine(fine, 2))(jnp.array([0.5, 2.0]))
    assert with_fine(2.0, 4, resume=swept[1]).runs == 4


ELSEWHERE = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from tests.compat.test_code_as_written import SCHEDULED, beyond_three, fined, study
study(2, fined, method=SCHEDULED, metrics={"m": beyond_three}).save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_study_from_another_process_resumes(tmp_path):
    subprocess.run([sys.executable, "-c", ELSEWHERE, tmp_path / "s.npz"], cwd=ROOT, check=True)
    earlier = jaxcd.load(tmp_path / "s.npz")
    joined = study(4, fined, method=SCHEDULED, metrics={"m": beyond_three}, resume=earlier)
    assert joined.runs == 4 and joined._identity.keys() == earlier._identity.keys()


def test_a_pickle_from_float64_loads_with_x64_off(request):
    stored = pickle.dumps(market(taxed_by_array))
    request.getfixturevalue("x64_off")
    value = pickle.loads(stored).value([3, 1])
    assert value == 6.5 and value.dtype == np.float32
