"""Drawing the paper's figures."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sdrwsn.experiments.paper.results import MARGIN_STANDARD_ERRORS, Chart, Panel, Series

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_GREYS = ("#000000", "#777777")
_DASHES = ("--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "os^vDP"
_MAX_MARKED_POINTS = 15


def render_png(chart: Chart) -> bytes:
    count = len(chart.panels)
    figure = Figure(figsize=(8 if count == 1 else 12, 5.4), layout="constrained")
    figure.suptitle(chart.title)
    row = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    for axes, panel in zip(row, chart.panels, strict=True):
        if chart.logarithmic:
            axes.set_yscale("log")
        _draw_panel(axes, panel, num_columns=2 if count == 1 else 1)
        axes.set_xlabel(chart.x_label)
    row[0].set_ylabel(chart.y_label)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _draw_panel(axes: Axes, panel: Panel, num_columns: int) -> None:
    solid = [series for series in panel.series if not series.dashed]
    dashed = [series for series in panel.series if series.dashed]
    for index, series in enumerate(solid):
        _draw_series(axes, series, _COLOURS[index], _MARKERS[index], "-")
    spare_colours = (*_GREYS, *_COLOURS[len(solid) :])
    for index, series in enumerate(dashed):
        _draw_series(axes, series, spare_colours[index], "", _DASHES[index])
    if all(x.is_integer() for x in panel.series[0].x):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.set_title(panel.title, fontsize="medium")
    axes.grid(alpha=0.3)
    # Below the axes, where it can hide no curve.
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=num_columns,
        frameon=False,
        fontsize=9,
    )


def _draw_series(axes: Axes, series: Series, colour: str, marker: str, style: object) -> None:
    label = series.label
    if series.update_rate is not None:
        label += f" (update rate {series.update_rate:.3g})"
    y, margin = np.array(series.y), MARGIN_STANDARD_ERRORS * np.array(series.standard_error)
    lowest = y - margin
    if (
        axes.get_yscale() == "log"
    ):  # Zero has no place on it, and a band near zero would flatten it.
        y = np.where(y > 0, y, np.nan)
        lowest = np.maximum(lowest, y / 3)
    marker = marker if len(y) <= _MAX_MARKED_POINTS else ""
    axes.plot(series.x, y, color=colour, linestyle=style, marker=marker, markersize=4, label=label)
    axes.fill_between(series.x, lowest, y + margin, color=colour, alpha=0.12, linewidth=0)
