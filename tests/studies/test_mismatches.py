"""Things that do not belong together, and statuses that fit their cause."""

import jax
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Blocks, Problem, Projected, Status, StatusWarning, solve
from tests.methods.test_method import OwnDescent
from tests.oracles import Relaxed, quadratic

A, C = np.array([1.0, 2, 3, 4]), np.array([1.0, -2, 5, 0])
OWN = {"a": A, "c": C, "total": 0.0, "upper": 2.0, "weight": np.ones(4)}


@pytest.mark.parametrize(
    "change",
    [
        {"c": C + [0, 1e-3, 0, 0]},
        {"total": 0.01},
        {"upper": 2.1},
        {"upper": 1.9},
        {"weight": [1, 1, 1, 2]},
    ],
    ids=str,
)
def test_the_optimum_of_another_problem_is_refused(change, key):
    problem = quadratic(**OWN)
    jaxcd.estimate(problem, key, 5, 2, optimum=solve(problem))
    with pytest.raises(ValueError, match="not the optimum of this problem"):
        jaxcd.estimate(problem, key, 5, 2, optimum=solve(quadratic(**OWN | change)))


@pytest.mark.slow
def test_studies_of_different_optimizers_do_not_join(key):
    def study(rate, **options):
        return jaxcd.estimate(
            quadratic(A, C), key, 5, 2, method=Projected(optax.sgd(rate)), **options
        )

    slow = study(0.01)
    assert slow.merge(study(0.01, first_run=2)).runs == 4
    with pytest.raises(ValueError, match="differ in method"):
        study(0.3, resume=slow)


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_any_kind_of_key_gives_the_same_runs(impl):
    key, problem = jax.random.key(0, impl=impl), quadratic(A, C)
    study = jaxcd.estimate(problem, key, 8, 700)
    np.testing.assert_array_equal(
        study.values[600:], jaxcd.estimate(problem, key, 8, 100, first_run=600).values
    )
    np.testing.assert_allclose(
        study.values[5], jaxcd.run(problem, jax.random.fold_in(key, 5), 8).values
    )


def test_a_method_that_blows_up_gets_a_status(key):
    with pytest.warns(StatusWarning, match="DIVERGED"):
        assert jaxcd.run(quadratic(A, C), key, 60, method=Relaxed(3.0)).status == Status.DIVERGED


@pytest.mark.slow
def test_solve_does_not_call_a_diverging_method_unbounded(key):
    with pytest.warns(StatusWarning, match="DIVERGED"):
        solve(quadratic(A, C), method=Relaxed(3.0), key=key)


def random_log_sum_exp(seed):
    rng = np.random.default_rng(seed)
    params = rng.normal(size=(3, 3, 2)), rng.normal(size=(3, 3))
    blocks = Blocks(lambda x, p: jax.nn.logsumexp(p[0] @ x + p[1]), params)
    return Problem(blocks, rng.normal(size=2))


def tilted(x, p):
    return jax.nn.logsumexp(x) - p @ x


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: Problem(Blocks(tilted, [[2.0, 0], [0, 0.5]]), [0, 0]),
        lambda: random_log_sum_exp(16),  # the line search gives up on the way out
        lambda: random_log_sum_exp(96),  # far out, rounding makes the Hessian indefinite
        lambda: Problem(Blocks(lambda x, p: jax.nn.logsumexp(p * x), [[1.0, 2], [3, 4]]), 0),
    ],
)
def test_an_unbounded_log_sum_exp(problem):
    with pytest.warns(StatusWarning, match="UNBOUNDED"):
        solve(problem())


@pytest.mark.slow
def test_advice_about_edges_is_only_for_graphs(key):
    kinked = Problem(Blocks(lambda x, c: abs(x - c), C, lipschitz=1))
    with pytest.warns(StatusWarning, match="STALLED.*kink"):
        assert "edges" not in solve(kinked, method=Relaxed(0.0), key=key).message


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.1, 100, 1000)),
        optax.chain(
            optax.add_decayed_weights(optax.linear_schedule(0, 0.1, 10, 500)), optax.sgd(0.1)
        ),
        pytest.param(
            optax.chain(optax.add_decayed_weights(0.1), optax.lbfgs()), marks=pytest.mark.slow
        ),
    ],
    ids=["warm-up", "late", "before lbfgs"],
)
def test_hidden_weight_decay_is_refused(optimizer):
    with pytest.raises(ValueError, match="weight decay"):
        Projected(optimizer).check(quadratic(A, C))


@pytest.mark.slow
def test_a_default_count_of_evaluations_is_marked(key):
    problem = quadratic([1, 2], [3, 0])
    study = jaxcd.estimate(problem, key, 5, 2, method=OwnDescent(0.5))
    assert study.evaluations_assumed
    assert not jaxcd.estimate(quadratic(A, C), key, 8, 2).evaluations_assumed
    ax = jaxcd.plot.methods([study], 0.0, by="evaluations")
    assert "assumed" in ax.get_legend_handles_labels()[1][0]
