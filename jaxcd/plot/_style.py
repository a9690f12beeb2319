"""Colours, markers and axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxcd.plot._legend import with_legend

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Shapes that differ at 4 points, filled and then open. Dots and dashes mean doubt and theorems.
_MARKERS = "os^DvX"
_MARKER_SPACING = 0.16  # as a share of the plot's diagonal
_SOURCE_COLORS = {"fxy": _COLORS[1], "nng": _COLORS[2], "sharp": _COLORS[3], "nesterov": _COLORS[3]}
_DASHES = {"sublinear": (0, (5, 2)), "linear": (0, (4, 1.5, 1, 1.5))}
AXES = {
    "steps": "step $k$",
    "passes": "passes $k / N$",
    "evaluations": "block gradients",
    "time": "seconds a run",
}


def color(number: int) -> str:
    return _COLORS[number % len(_COLORS)]


def curve_style(number: int, count: int) -> dict[str, Any]:
    """Return the look of one among `count` curves, which tells them apart in grey too."""
    if count == 1:
        return {"color": color(number), "linewidth": 1.7}
    turn, shape = divmod(number, len(_MARKERS))
    return {
        "color": color(number),
        "linewidth": 1.2,
        "linestyle": "-" if turn < 2 else "--",
        "marker": _MARKERS[shape],
        "markersize": 4.5,
        "markeredgewidth": 0.8,
        "markerfacecolor": "white" if turn % 2 else color(number),
        # The markers are staggered, so that those of curves that coincide do not hide each other.
        "markevery": (_MARKER_SPACING * (number + 1) / count, _MARKER_SPACING),
    }


def theorem_style(source: str, kind: str) -> dict[str, Any]:
    return {"color": _SOURCE_COLORS[source], "linestyle": _DASHES[kind], "linewidth": 1.3}


def prepare(ax: Axes | None) -> Axes:
    ax = ax or plt.subplots(figsize=(7, 3.6), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(linewidth=0.4, alpha=0.4)
    return ax


def finish(ax: Axes, steps: np.ndarray, xlabel: str) -> Axes:
    spacing = np.diff(steps)
    if len(spacing) > 2 and spacing.max() > 20 * spacing[0]:  # recorded at log-spaced steps
        ax.set_xscale("log", nonpositive="mask")
    if ax.get_xscale() == "linear":
        # Counts of steps are long numbers, so the usual ticks would collide in a column.
        ax.locator_params(axis="x", nbins=5)
    ax.margins(x=0)
    ax.set_xlabel(xlabel)
    return with_legend(ax)
