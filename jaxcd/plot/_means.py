"""Means against steps, work or time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxcd._compat.settings import with_standard_settings
from jaxcd._reports.curves import (
    Curve,
    Study,
    as_estimate,
    labelled_elements,
    named_curves,
    on_axis,
    unpack,
)
from jaxcd._results.estimate import Estimate
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.trace import Trace
from jaxcd.plot._style import AXES, color, curve_style, finish, prepare, theorem_style
from jaxcd.theory._analysis import Analysis, name_source
from jaxcd.theory._comparison import Comparison

_LEGEND_ENTRIES = 12
_DIVERGED = 10  # A curve that ends this many times above its start does not set the frame.


@with_standard_settings
def convergence(
    study: Study,
    analysis: Analysis | None = None,
    *,
    ax: Axes | None = None,
    quantiles: tuple[float, float] | None = (0.05, 0.95),
    level: float = 0.95,
    labels: Any = None,
    by: str = "steps",
) -> Axes:
    """Plot the mean gap with its confidence band and the runs' quantiles, under every bound.

    The mean is dotted where its band is not reliable, and ends at the rounding floor. An
    `ExpectedGap` has no independent runs, and so no quantiles. The legend names the law that
    `decay` finds, and a power law gets a logarithmic axis of steps. A `Comparison` also shows the
    slope of its asymptotic rate.

    Args:
        labels: For a batch, a label for each element, such as the values of a sweep.
        by: `"steps"`, or `"passes"` for steps in units of N. The other plots take it too.

    Examples:
        >>> import jax, jaxcd
        >>> result = jaxcd.theory.compare(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 200)
        >>> jaxcd.plot.convergence(result).get_yscale()
        'log'
    """
    curves, analysis = unpack(study, analysis, labels)
    ax = prepare(ax)
    steps = curves[0].mean.steps
    x = on_axis(steps, curves[0].study, by)
    for number, curve in enumerate(curves):
        is_sample = curve.study._is_random and not curve.is_one_random_run
        if quantiles is not None and curve.runs is not None and is_sample:
            band = np.maximum(np.asarray(curve.runs.quantile(quantiles)), curve.runs.floor)
            _draw_quantiles(ax, x, band, color(number), None if number else quantiles)
        label = f"mean{curve.suffix}{_law_of(curve.mean, level)}"
        if not is_sample:
            label = f"{'one run' if curve.is_one_random_run else 'exact'}{curve.suffix}"
        _draw_gap(ax, x, curve, curve_style(number, len(curves)), label, level)
    highest = [_highest(curves)]
    for (source, kind), bound in (analysis.bounds(steps) if analysis else {}).items():
        ax.plot(x, bound, label=f"{name_source(source)} {kind}", **theorem_style(source, kind))
        highest.append(bound[len(bound) // 10] if np.isinf(bound[0]) else bound[0])
    if isinstance(study, Comparison) and study.asymptotic_rate is not None:
        _draw_slope(ax, x, study._mean, study.asymptotic_rate)
    _frame_gaps(ax, curves, max(filter(np.isfinite, highest), default=1))
    if all(isinstance(c.mean, ExpectedGap) and c.mean.decay().kind == "power" for c in curves):
        ax.set_xscale("log", nonpositive="mask")
    return finish(ax, steps, AXES[by])


@with_standard_settings
def methods(
    studies: Mapping[str, Study] | Sequence[Study] | Study,
    analysis: Any = None,
    *,
    by: str = "steps",
    ax: Axes | None = None,
    level: float = 0.95,
    labels: Any = None,
) -> Axes:
    """Plot several studies' mean gaps by `"steps"`, `"passes"`, `"evaluations"` or `"time"`.

    A mapping's keys label the curves, and `labels` those of a batch. Time is a study's `seconds`,
    shared out by evaluations. A `Trace`, or an `Estimate` made without `optimum`, takes f* from
    `analysis`, which may also be a `Solution` or the number, or else from the other studies.

    Examples:
        >>> import jax, jaxcd
        >>> result = jaxcd.theory.compare(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 200)
        >>> jaxcd.plot.methods({"pairs": result}, by="evaluations").get_xlabel()
        'block gradients'
    """
    if by not in AXES:
        raise ValueError(f"by must be one of {tuple(AXES)}, got {by!r}.")
    named = named_curves(studies, analysis, labels)
    ax = prepare(ax)
    drawn = [curve for _, curve in named]
    for number, (name, curve) in enumerate(named):
        if by == "evaluations" and curve.study.evaluations_assumed:
            name += " (assumed N a step)"
        if curve.is_one_random_run and name != curve.study.method:
            name += " (one run)"
        _draw_gap(ax, curve.work(by), curve, curve_style(number, len(named)), name, level)
    _frame_gaps(ax, drawn, _highest(drawn))
    return finish(ax, drawn[0].mean.steps, AXES[by])


@with_standard_settings
def metric(
    study: Comparison | Estimate | Trace,
    name: str,
    *,
    ax: Axes | None = None,
    quantiles: tuple[float, float] | None = (0.05, 0.95),
    level: float = 0.95,
    labels: Any = None,
    by: str = "steps",
) -> Axes:
    """Plot a metric's mean with its confidence band, with a curve for each of its entries.

    A lone curve also gets the runs' quantiles. The scale is logarithmic if the means are positive
    and span more than two decades. `labels` name the elements of a batch.

    Examples:
        >>> import jax, jaxcd
        >>> problem, key = jaxcd.datasets.ieee300(), jax.random.key(0)
        >>> study = jaxcd.estimate(problem, key, 300, 200, metrics={"largest": lambda x: x.max()})
        >>> jaxcd.plot.metric(study, "largest").get_ylabel()
        'largest'
    """
    study = study.estimate if isinstance(study, Comparison) else study
    study = as_estimate(study) if isinstance(study, Trace) else study
    if not isinstance(study, Estimate):
        raise TypeError(
            f"Only an Estimate or a Trace has metrics to plot, got {type(study).__name__}."
        )
    lines = []
    for suffix, one in labelled_elements(study.metric(name), labels):
        parts = (one.mean, *one.interval(level), one.reliable, one.quantile(quantiles or (0, 1)))
        for path, *arrays, band in zip(_paths(one.mean), *map(jax.tree.leaves, parts), strict=True):
            arrays = [np.asarray(array) for array in arrays]
            band = np.asarray(band)
            for entry in np.ndindex(band.shape[2:]):
                label = f"{name}{path}{list(entry) or ''}{suffix}"
                lines.append((label, [array[:, *entry] for array in arrays], band[:, :, *entry]))
    steps = on_axis(study.steps, study, by)
    ax = prepare(ax)
    for number, (label, (mean, low, high, reliable), band) in enumerate(lines):
        if quantiles is not None and len(lines) == 1:
            _draw_quantiles(ax, steps, band, color(0), quantiles)
        shown = label if number < _LEGEND_ENTRIES else None
        _draw_mean(ax, steps, mean, (low, high), reliable, curve_style(number, len(lines)), shown)
    means = np.array([arrays[0] for _, arrays, _ in lines])
    ax.set(ylabel=name, yscale="log" if 0 < 100 * means.min() < means.max() else "linear")
    return finish(ax, steps, AXES[by])


def _paths(tree: Any) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _law_of(mean: Any, level: float) -> str:
    decay = mean.decay() if isinstance(mean, ExpectedGap) else None
    if decay is None or decay.kind == "unclear":
        return f", {level:.0%} interval"
    law = (
        f"$r$ = {decay.estimate:.3g}"
        if decay.kind == "linear"
        else f"$k^{{-{decay.estimate:.2g}}}$"
    )
    return f" ({law}), {level:.0%} interval"


def _draw_slope(ax: Axes, x: np.ndarray, gaps: Any, rate: float) -> None:
    """The rate fixes only a slope, so its line is put a little below the mean's last point."""
    last = max(np.flatnonzero(gaps.resolved), default=0)
    shown = (gaps.steps <= gaps.steps[last]) & (2 * gaps.steps >= gaps.steps[last])
    steps = gaps.steps[shown]
    with np.errstate(all="ignore"):
        line = (
            float(gaps.mean[last]) / 4 * (1 - min(rate, 1.0)) ** (steps - steps[-1]).astype(float)
        )
    ax.plot(x[shown], line, color="black", linewidth=1, label=f"asymptotic slope, $r$ = {rate:.3g}")


def _draw_quantiles(ax: Axes, steps: np.ndarray, band: Any, color: str, levels: Any) -> None:
    label = None if levels is None else f"{levels[0]:.0%} to {levels[1]:.0%} of runs"
    ax.fill_between(steps, *band, color=color, alpha=0.12, linewidth=0, label=label)


def _draw_mean(
    ax: Axes,
    x: Any,
    mean: Any,
    interval: Any,
    reliable: Any,
    style: dict[str, Any],
    label: str | None,
) -> None:
    ax.fill_between(
        x, interval[0], interval[1], where=reliable, color=style["color"], alpha=0.3, linewidth=0
    )
    # The dotted line has the markers, since a mean may be in doubt all along.
    ax.plot(x, mean, **style)[0].set(linestyle=":", zorder=2.1)
    ax.plot(x, np.where(reliable, mean, np.nan), label=label, **style)[0].set_markevery([])


def _draw_gap(
    ax: Axes, x: np.ndarray, curve: Curve, style: dict[str, Any], label: str, level: float
) -> None:
    gaps = curve.mean
    resolved = np.asarray(gaps.resolved)
    floor = float(gaps.floor)
    # The first point below the floor is drawn on it, so that the curve is seen to get there.
    shown = resolved | np.append(False, resolved[:-1])
    mean = np.where(shown, np.maximum(np.asarray(gaps.mean), floor), np.nan)
    interval = np.maximum(np.asarray(gaps.interval(level)), floor)
    _draw_mean(ax, x, mean, interval, shown & ~_in_doubt(curve), style, label)


def _in_doubt(curve: Curve) -> np.ndarray:
    """One run claims to be no mean, and a mean that is surely at its floor is drawn there."""
    known = np.asarray(curve.mean.reliable) | curve.mean._is_surely_at_floor()
    return ~known & (not curve.is_one_random_run)


def _highest(curves: list[Curve]) -> float:
    """A curve that diverges counts only with its start, so that it leaves the frame."""
    means = [np.asarray(curve.mean.mean) for curve in _bounded(curves)]
    means += [np.asarray(curve.mean.mean)[:1] for curve in curves]
    return max(float(mean[np.isfinite(mean)].max(initial=0)) for mean in means)


def _bounded(curves: list[Curve]) -> list[Curve]:
    """Return the curves that do not end far above their starts, or all if there is none."""
    ends = (np.asarray(curve.mean.mean)[[0, -1]] for curve in curves)
    return [c for c, (a, b) in zip(curves, ends, strict=True) if b <= _DIVERGED * a] or curves


def _frame_gaps(ax: Axes, curves: list[Curve], highest: float) -> None:
    """Each curve ends on its own floor. Only what is below all of them is shaded."""
    means = [curve.mean for curve in _bounded(curves)]
    if any(
        (np.asarray(curve.mean.resolved) & _in_doubt(curve)).any() for curve in _bounded(curves)
    ):
        ax.plot([], [], ":", color="0.3", label="too few runs")
    floor = min(float(gaps.floor) for gaps in means)
    lowest = min(max(float(np.nanmin(gaps.mean)), float(gaps.floor)) for gaps in means) / 30
    ax.set(yscale="log", ylabel="$f(x^k) - f^*$")
    if 0 < lowest < highest < np.inf:
        ax.set_ylim(lowest, 4 * highest)
    if floor > lowest:
        ax.axhspan(lowest, floor, color="0.88", linewidth=0, zorder=0, label="rounding floor")
