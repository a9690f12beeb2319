"""The chance of having reached an accuracy, beside the steps that the theorems ask for."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcd._compat.settings import with_standard_settings
from jaxcd._reports.curves import Curve, Study, on_axis, unpack
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.gaps import runs_to_show
from jaxcd.plot._legend import with_legend
from jaxcd.plot._style import AXES, color, curve_style, prepare, theorem_style
from jaxcd.theory._analysis import Analysis, name_source


@with_standard_settings
def success(
    study: Study,
    analysis: Analysis | None = None,
    *,
    eps: float,
    rho: float = 0.05,
    ax: Axes | None = None,
    level: float = 0.95,
    by: str = "steps",
) -> Axes:
    """Plot P[f(x^k) - f* ≤ eps] against k, with the steps that each theorem asks for 1 - rho.

    The legend counts steps, even if the axis is `by="passes"`.

    Examples:
        >>> import jax, jaxcd
        >>> result = jaxcd.theory.compare(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 200)
        >>> jaxcd.plot.success(result, eps=5000.0).get_xscale()
        'log'
    """
    curves, analysis = unpack(study, analysis)
    ax = prepare(ax)
    steps = curves[0].mean.steps
    firsts = []
    unit = on_axis(1, curves[0].study, by)
    for number, curve in enumerate(curves):
        chance, low, high = _failures(curve.runs or curve.mean, eps, level)
        # With too few runs a chance of 0 does not show that it is below rho, but its interval may.
        shows_rho = (curve.runs or curve.mean).runs >= runs_to_show(rho)
        label = _label(curve, steps, chance if shows_rho else high, rho)
        ax.fill_between(
            unit * steps, 1 - high, 1 - low, color=color(number), alpha=0.25, linewidth=0
        )
        ax.plot(unit * steps, 1 - chance, label=label, **curve_style(number, len(curves)))
        firsts.append(int(steps[(chance < 1).argmax()]))
    ax.axhline(1 - rho, color="0.5", linewidth=0.7)
    last = max([int(steps[-1]), 1, *_mark_counts(ax, analysis, eps, rho, np.inf, unit)])
    ax.set(
        xscale="log", xlim=(unit * max(min(firsts), 3) / 3, unit * 2.0 * last), ylim=(-0.02, 1.02)
    )
    ax.set(xlabel=AXES[by], ylabel=rf"$P\,[f(x^k) - f^* \leq {eps:.3g}]$")
    return with_legend(ax)


@with_standard_settings
def failure(
    study: Study,
    analysis: Analysis | None = None,
    *,
    eps: float,
    rho: float = 1e-6,
    ax: Axes | None = None,
    level: float = 0.95,
    by: str = "steps",
) -> Axes:
    """Plot P[f(x^k) - f* > eps] on a log scale, with those step counts for rho that are in view.

    From `expected_gap` or `compare` it reaches far below 1 / runs. The legend gives the first
    step at which the whole interval is below rho.

    Examples:
        >>> import jax, jaxcd
        >>> result = jaxcd.theory.compare(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 200)
        >>> jaxcd.plot.failure(result, eps=5000.0, rho=0.01).get_yscale()
        'log'
    """
    curves, analysis = unpack(study, analysis)
    ax = prepare(ax)
    steps = curves[0].mean.steps
    unit = on_axis(1, curves[0].study, by)
    for number, curve in enumerate(curves):
        chance, low, high = _failures(curve.mean, eps, level)
        ax.fill_between(unit * steps, low, high, color=color(number), alpha=0.25, linewidth=0)
        shown = np.where(chance > 0, chance, np.nan)
        label = _label(curve, steps, high, rho)
        ax.plot(unit * steps, shown, label=label, **curve_style(number, len(curves)))
    ax.axhline(rho, color="0.5", linewidth=0.7)
    _mark_counts(ax, analysis, eps, rho, 2 * steps[-1], unit)
    ax.set(yscale="log", ylim=(rho / 100, 2))
    ax.set(xlabel=AXES[by], ylabel=rf"$P\,[f(x^k) - f^* > {eps:.3g}]$")
    return with_legend(ax)


def _failures(gaps: Any, eps: float, level: float) -> np.ndarray:
    if isinstance(gaps, ExpectedGap):
        return np.asarray(gaps.failure_probability(eps, level))
    share, low, high = gaps.success_probability(eps, level)
    return 1 - np.array([share, high, low])


def _label(curve: Curve, steps: np.ndarray, chance: np.ndarray, rho: float) -> str:
    reached = steps[chance <= rho * (1 + 1e-12)]
    return f"measured{curve.suffix}" + (f": {reached[0]:,}" if len(reached) else "")


def _mark_counts(
    ax: Axes, analysis: Analysis | None, eps: float, rho: float, most: float, unit: float
) -> list[int]:
    counts = analysis._step_counts(eps, rho) if analysis else {}
    for (source, kind), count in counts.items():
        if count <= most:
            label = f"{name_source(source)} {kind}: {count:{',' if count < 1e6 else '.1e'}}"
            ax.axvline(unit * float(count), label=label, **theorem_style(source, kind))
    return list(counts.values())
