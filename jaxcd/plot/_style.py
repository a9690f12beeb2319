"""Colours, axes and legends."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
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
    ax.margins(x=0)
    ax.set_xlabel(xlabel)
    return with_legend(ax)


def with_legend(ax: Axes) -> Axes:
    """Add a legend, beside the axes if the layout will make room, so that it hides no curve."""
    figure = ax.get_figure()
    roomy = figure is not None and figure.get_layout_engine() is not None  # type: ignore[union-attr]
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if roomy else {}
    ax.legend(fontsize="small", edgecolor="none", **beside)
    return ax
