import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcd
from jaxcd import theory


@pytest.fixture(scope="module")
def grid():
    return theory.compare(
        jaxcd.datasets.ieee300(), jax.random.key(0), 6000, 300, metrics={"two": lambda x: x[:2]}
    )


@pytest.mark.slow
def test_plots_draw_the_numbers(grid):
    gaps, axes = grid.expected_gap, plt.subplots(1, 3)[1]
    assert jaxcd.plot.convergence(grid, ax=axes[0]) is axes[0]
    lines = {line.get_label(): line.get_ydata() for line in axes[0].lines}
    np.testing.assert_allclose(lines["FXY linear"], grid.analysis.linear_bound(gaps.steps))
    (label,) = (label for label in lines if label.startswith("mean ($r$ = 0.01"))
    assert lines[label][1] == gaps.mean[1]
    assert np.nanmin(axes[0].lines[0].get_ydata()) == gaps.floor

    jaxcd.plot.success(grid.estimate, grid.analysis, eps=1.0, ax=axes[1])
    assert "FXY linear: 1,119" in axes[1].get_legend_handles_labels()[1]
    for rho, shown in ((0.05, True), (1e-4, False)):  # 300 runs cannot show the second
        labels = labelled(jaxcd.plot.success(grid.estimate, eps=1.0, rho=rho))
        assert ("measured" not in labels) == shown
    for by, end in (("steps", 6000), ("evaluations", 12000), ("time", grid.estimate.seconds / 300)):
        jaxcd.plot.methods({"a": grid, "b": grid.estimate}, by=by, ax=axes[2])
        curves = {line.get_label(): line.get_xdata() for line in axes[2].lines}
        assert curves["b"][-1] == pytest.approx(end)
    plt.close("all")


def labelled(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


@pytest.mark.slow
def test_metrics_and_failures_are_drawn(grid):
    ax = jaxcd.plot.metric(grid, "two")
    np.testing.assert_allclose(ax.lines[2].get_ydata(), grid.estimate.metric("two").mean[:, 1])
    assert ax.get_legend_handles_labels()[1] == ["two[0]", "two[1]"]
    ax = jaxcd.plot.failure(grid, eps=1.0)
    chance = grid.expected_gap.failure_probability(1.0).estimate
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:12], chance[:12])
    assert "NNG linear: 1,807" in labelled(ax)
    assert not any(
        "%" in label for label in labelled(jaxcd.plot.success(grid.expected_gap, eps=1.0))
    )
    plt.close("all")
