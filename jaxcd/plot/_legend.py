"""Placing a legend where it hides no curve, and leaves the plot its width."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, ScaledTranslation

_COLUMN = 3  # inches: a legend goes beside the plot only if that stays as wide as a paper's column
_WITH_MARGIN = 1.17  # A legend below may also use the margin of the y axis.
_MOST_COLUMNS = 4
# Smaller letters would be hard to read in print.
_COMPACT = {
    "fontsize": 6.5,
    "columnspacing": 0.8,
    "labelspacing": 0.3,
    "handletextpad": 0.5,
    "borderpad": 0.2,
}


def with_legend(ax: Axes) -> Axes:
    """Put it beside a wide plot, and in as many columns as fit below a narrow one."""
    figure: Any = ax.get_figure()
    cell = ax.get_subplotspec()
    if cell is None:  # These axes were placed by hand, so they keep their place.
        ax.legend(fontsize="small", edgecolor="none")
        return ax
    is_laid_out = figure.get_layout_engine() is not None
    if not is_laid_out:
        ax.set_position(cell.get_position(figure))
    room = cell.get_position(figure).transformed(figure.transSubfigure)
    legend = _extent(ax, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    if room.width - legend.width >= _COLUMN * figure.dpi and legend.height <= room.height:
        left = Bbox.from_extents(room.x0, room.y0, room.x1 - legend.width, room.y1)
    else:
        legend = _put_below(ax, _WITH_MARGIN * room.width)
        bottom = max(room.y0 + legend.height, ax.bbox.y0 - legend.y0)
        left = Bbox.from_extents(room.x0, min(bottom, room.y1 - room.height / 3), room.x1, room.y1)
    if not is_laid_out:
        ax.set_position(left.transformed(figure.transSubfigure.inverted()))
        ax.set_in_layout(True)
    return ax


def _put_below(ax: Axes, width: float) -> Bbox:
    """Put the legend under the axis's label, and return its extent."""
    figure: Any = ax.get_figure()
    labels = ax.xaxis.get_tightbbox() or ax.bbox
    drop = ScaledTranslation(0, (labels.y0 - ax.bbox.y0) / figure.dpi, figure.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper right",
        "bbox_to_anchor": (1, 0),
        "bbox_transform": ax.transAxes + drop,
    }
    has_dashes = any(line.get_linestyle() == "--" for line in ax.lines)
    place["handlelength"] = 3 if has_dashes else 1.6  # It takes a longer sample to show a pattern.
    for columns in range(_MOST_COLUMNS, 0, -1):
        legend = _extent(ax, ncols=columns, borderaxespad=0.1, **place, **_COMPACT)
        if legend.width <= width:
            break
    return legend


def _extent(ax: Axes, **options: Any) -> Bbox:
    return ax.legend(frameon=False, **options).get_window_extent()
