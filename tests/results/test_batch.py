"""Results made under `vmap`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcd
from tests.oracles import quadratic

A, C, TOTALS = np.array([1.0, 2, 3, 4]), np.array([1.0, -2, 5, 0]), jnp.array([0.0, 10, 20])
BEST = (TOTALS - C.sum()) ** 2 / (1 / A).sum() / 2


def study(total):
    problem = quadratic(A, C, total=total)
    return jaxcd.estimate(problem, jax.random.key(0), 12, 40, metrics={"first": lambda x: x[0]})


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(study)(TOTALS)


def test_an_element_is_the_study_made_alone(batch):
    alone = study(10.0)
    assert (len(batch), batch.batch_shape, batch[1:].batch_shape) == (3, (3,), (2,))
    assert repr(batch[1]) == repr(list(batch)[1]) == repr(alone)
    assert repr(alone) in repr(batch)
    np.testing.assert_allclose(batch[-2].values, alone.values)
    np.testing.assert_allclose(batch.metric("first").stderr[1], alone.metric("first").stderr)
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="not a batch"):
        alone[0]


def test_gaps_of_a_batch(batch):
    gaps = batch.gap(BEST)
    np.testing.assert_allclose(gaps.mean, batch.mean - BEST[:, None], atol=1e-12)
    assert gaps.resolved.shape == gaps.success_probability(0.1).low.shape == (3, 13)
    assert gaps.iterations(1.0, 0.5)[2] == batch[2].gap(BEST[2]).iterations(1.0, 0.5)
    assert repr(gaps[2]) == repr(batch[2].gap(BEST[2])) in repr(gaps)
    inside = jax.vmap(lambda one, best: one.gap(best))(batch, BEST)
    np.testing.assert_allclose(inside.values, gaps.values)
    with pytest.raises(ValueError, match="batch shape"):
        batch.gap(BEST[:2])


def test_table_of_a_batch(batch):
    frame = batch.to_dataframe()
    np.testing.assert_allclose(frame.groupby(["batch", "step"]).value.mean(), batch.mean.ravel())
    nested = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), batch)
    assert nested.to_dataframe().groupby(["batch_0", "batch_1"]).ngroups == 6
    assert repr(nested[1, 2]) == repr(batch[2])


@pytest.mark.slow
def test_solutions_traces_and_plots_of_a_batch(key):
    def results(total):
        problem = quadratic(A, C, total=total)
        best = jaxcd.solve(problem)
        study = jaxcd.estimate(problem, key, 12, 40, optimum=best, metrics={"x": lambda x: x})
        return best, jaxcd.run(problem, key, 12), study

    solutions, traces, studies = jax.vmap(results)(TOTALS)
    assert solutions[2].value == pytest.approx(BEST[2])
    assert repr(solutions).count("SUCCESS") == repr(traces).count("SUCCESS") == 3
    assert len(traces.to_dataframe()) == 3 * 13
    for ax in (jaxcd.plot.convergence(studies), jaxcd.plot.methods(studies)):
        np.testing.assert_allclose(ax.lines[4].get_ydata(), studies.gap().mean[2])
    assert len(jaxcd.plot.success(studies, eps=0.1).get_legend_handles_labels()[1]) == 3
    assert len(jaxcd.plot.metric(studies, "x").lines) == 2 * 3 * 4
    plt.close("all")
