import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcd
from jaxcd import theory
from tests.oracles import Relaxed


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
    for by, end in (
        ("steps", 6000),
        ("passes", 6000 / 69),
        ("evaluations", 12000),
        ("time", grid.estimate.seconds / 300),
    ):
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        jaxcd.plot.convergence,
        lambda study, by: jaxcd.plot.metric(study, "two", by=by),
        lambda study, by: jaxcd.plot.success(study, eps=1.0, by=by),
        lambda study, by: jaxcd.plot.failure(study, eps=1.0, by=by),
    ],
    ids=["convergence", "metric", "success", "failure"],
)
def test_passes_are_steps_in_units_of_n(grid, draw):
    steps, passes = (draw(grid, by=by) for by in ("steps", "passes"))
    assert "passes" in passes.get_xlabel()
    np.testing.assert_allclose(69 * np.array(passes.get_xlim()), steps.get_xlim())
    for ours, theirs in zip(passes.lines, steps.lines, strict=True):
        if list(theirs.get_xdata()) != [0, 1]:  # A horizontal line spans the axes.
            np.testing.assert_allclose(69 * np.array(ours.get_xdata()), theirs.get_xdata())
    with pytest.raises(ValueError, match="by must be 'steps' or 'passes'"):
        draw(grid, by="time")
    plt.close("all")


@pytest.mark.slow
def test_a_comparison_is_a_table_with_every_bound(grid):
    table, mean = grid.to_dataframe(), grid.expected_gap
    np.testing.assert_array_equal(table["step"], mean.steps)
    np.testing.assert_allclose(table["passes"], mean.steps / 69)
    np.testing.assert_array_equal(table[["mean", "low", "high"]].T, [mean.mean, *mean.interval()])
    assert sum("linear" in column for column in table) == 6
    np.testing.assert_allclose(2 * table["sharp_sublinear"], table["fxy_sublinear"])
    assert "sharp sublinear" in repr(grid)
    assert "sharp linear" in labelled(jaxcd.plot.convergence(grid))
    plt.close("all")


@pytest.mark.slow
def test_a_sweep_that_diverges_leaves_the_frame_to_the_others(key):
    problem = jaxcd.Problem(jaxcd.costs.quadratic(np.ones(8), c=np.arange(8.0)), 0)

    def study(factor):
        return jaxcd.expected_gap(problem, key, 600, 200, method=Relaxed(factor))

    sweep = jax.vmap(study)(np.array([0.5, 1, 1.5, 2.5]))
    low, high = jaxcd.plot.convergence(sweep).get_ylim()
    assert sweep.floor[3] > 1 > 1e-20 > low and sweep.mean[0, 0] < high < 10 * sweep.mean[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["constrained", None])
def test_a_dozen_curves_differ_in_grey_and_keep_the_width_of_a_column(grid, layout):
    figure, ax = plt.subplots(figsize=(3.4, 3), layout=layout)
    jaxcd.plot.methods({f"method {k}": grid for k in range(12)}, ax=ax)
    figure.canvas.draw()
    lines = [line for line in ax.lines if line.get_label().startswith("method")]
    assert len({(line.get_marker(), line.get_markerfacecolor() == "white") for line in lines}) == 12
    legend = ax.get_legend().get_window_extent()
    assert (ax.bbox.size > (0.75, 0.5) * figure.bbox.size).all()
    assert not legend.overlaps(ax.xaxis.get_tightbbox()) and min(legend.x0, legend.y0) >= -1
    plt.close("all")


@pytest.mark.slow
def test_one_run_of_a_method_that_is_not_random_is_drawn_as_exact(grid, key):
    cyclic = jaxcd.Pairwise(jaxcd.samplers.Cyclic())
    traces = [jaxcd.run(jaxcd.datasets.ieee300(), key, 200, method=m) for m in (cyclic, Relaxed())]
    lines = labelled(jaxcd.plot.methods({"a": grid, "b": traces[0], "c": traces[1]}))
    for label, trace in zip(("b", "c (one run)"), traces, strict=True):
        np.testing.assert_allclose(lines[label], trace.values - grid.analysis.optimum, atol=1e-8)
    assert "exact" in labelled(jaxcd.plot.convergence(traces[0], grid.analysis))
    plt.close("all")
