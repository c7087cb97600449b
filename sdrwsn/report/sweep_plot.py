"""A sweep's figures of merit, drawn for print. docs/plots.md says what the marks mean."""

import io
import math
import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from sdrwsn._types import Array
from sdrwsn.experiments.sweep.outputs import read_result, replace_file
from sdrwsn.experiments.sweep.result import PointResult, SweepResult
from sdrwsn.report.plots import check_plot_path
from sdrwsn.report.sweep_curves import AXES, View, choose_curves
from sdrwsn.report.sweep_files import FigureFiles
from sdrwsn.report.sweep_summary import one_line

_LEGEND_POINTS = 8
# A user's own settings are set aside, so that a command gives the same figure anywhere.
_STYLE: list[Any] = [
    "default",
    {
        "font.family": ["STIXGeneral", "DejaVu Sans"],  # Both come with Matplotlib.
        "mathtext.fontset": "stix",
        "font.size": 9,
        "legend.fontsize": _LEGEND_POINTS,
        "axes.linewidth": 0.6,
        "axes.formatter.use_mathtext": True,
        "grid.color": "0.88",
        "grid.linewidth": 0.4,
        "xtick.direction": "in",
        "ytick.direction": "in",
        "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
        "ps.fonttype": 42,
        "svg.hashsalt": "sdrwsn",
    },
]
# Okabe and Ito's colours, less the yellow. Markers and dashes differ too, for print in grey.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#aa4499", "#b8860b")
_MARKERS = "osD^pX*<>hPd"
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (4, 1, 1, 1, 1, 1), (2, 2))
_THEORY: dict[str, Any] = {"color": "0.76", "linewidth": 2.6, "zorder": 1.8}
_LONE_THEORY: dict[str, Any] = {"linestyle": "", "marker": "_", "markersize": 11, "mew": 2.6}
_HOLLOW: dict[str, Any] = {"linestyle": "", "markerfacecolor": "none", "zorder": 3}
_ARROW_POINTS = 9

_MM_PER_INCH, _POINTS_PER_INCH = 25.4, 72
_PANEL_INCHES, _STACKED_INCHES, _LINE_INCHES = 2.35, 1.75, 0.155
_LEAST_PANEL_MM = 55
_CHARACTER_POINTS = 0.46 * _LEGEND_POINTS
_HANDLE_POINTS = 38
_MAX_TICKS, _TICK_CHARACTERS, _LABEL_CHARACTERS = 16, 22, 120
# On a linear axis, the small ones of values so far apart would crowd together.
_LOG_AXIS_RATIO = 30
# What is this far beyond the measured values runs off the panel, or it would squash the curves.
_FARTHEST_SHOWN = 5


def plot_sweep(
    result: SweepResult | str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    y: str | Sequence[str] | None = None,
    x: str | None = None,
    where: Mapping[str, Iterable[Any]] | None = None,
    x_label: str | None = None,
    legend: Sequence[str] | None = None,
    width_mm: float | None = None,
    theory: bool = True,
) -> Figure:
    """Draw a sweep or its folder, as `sdrwsn plot` does, and save it if `path` is given.

    `y` names figures of merit, and `x` a varied key; the other keys tell the curves apart. `where`
    maps keys to the values to keep. The figure's CSV and command go beside `path`, and replace any
    files there. With no `y`, it is an overview of errors and updates, and is saved alone.
    """
    sweep = result if isinstance(result, SweepResult) else read_result(Path(result))
    view = choose_curves(sweep, y, x, where, x_label, legend, width_mm, theory)
    figure = draw(view)
    if path is not None and y:
        files = FigureFiles(sweep, Path(path))
        files.check(overwrite=True)
        save(figure, files.images)
        files.write_beside(view)
    elif path is not None:
        check_plot_path(Path(path))
        save(figure, [Path(path)])
    return figure


def draw(view: View) -> Figure:
    count, width = len(view.figures), view.width_mm / _MM_PER_INCH
    side_by_side = view.width_mm >= count * _LEAST_PANEL_MM
    with style.context(_STYLE):
        figure = Figure(layout="constrained")
        shape = (1, count) if side_by_side else (count, 1)
        panels = figure.subplots(*shape, squeeze=False, sharex=True).ravel()
        notes: dict[str, Line2D] = {}
        for axes, name in zip(panels, view.figures, strict=True):
            notes |= _panel(axes, view, name)
        for axes in panels if side_by_side else panels[-1:]:
            _x_axis(axes, view)
        figure.align_ylabels(panels)
        num_lines = _legend(figure, view, notes, width * _POINTS_PER_INCH)
        if view.title:
            figure.suptitle(view.title, parse_math=False, fontsize="medium")
            num_lines += 2 + view.title.count("\n")
        height = _PANEL_INCHES + (0 if side_by_side else (count - 1) * _STACKED_INCHES)
        figure.set_size_inches(width, height + num_lines * _LINE_INCHES)
        figure.draw_without_rendering()  # Ticks take their font when they are first drawn.
    return figure


def save(figure: Figure, paths: Iterable[Path]) -> None:
    """With no date in them, so that the same figure gives the same files."""
    for path in paths:
        kind, image = path.suffix[1:].lower(), io.BytesIO()
        date = {"pdf": "CreationDate", "svg": "Date"}.get(kind)
        options: dict[str, Any] = {"metadata": {date: None}} if date else {}
        # Enough dots for print at a column's width, and as many for a wider figure.
        dpi = max(150, 1400 / figure.get_figwidth())
        with style.context(_STYLE):
            figure.savefig(image, format=kind, dpi=dpi, **options)
        replace_file(path, image.getvalue())


def _pen(index: int, view: View) -> dict[str, Any]:
    dashes = _DASHES[index % len(_DASHES)]
    line = (0, dashes) if dashes else "-"
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index],
        "markersize": 3.6,
        "markeredgewidth": 0.7,
        "linestyle": line if view.is_numeric else "",
        "linewidth": 0.9,
    }


def _panel(axes: Axes, view: View, name: str) -> dict[str, Line2D]:
    """Returns what its marks mean, for the legend."""
    axis, notes = AXES[name], {}
    shown: list[float] = []
    for index, curve in enumerate(view.curves):
        places = _places(view, curve.points, index)
        value, low, high, theory = (
            axis.scale * np.array([getattr(p, name + end, None) for p in curve.points], float)
            for end in ("", "_low", "_high", "_theory")
        )
        order, pen = places.argsort(), _pen(index, view)
        x, value, low, high, theory = (row[order] for row in (places, value, low, high, theory))
        if view.theory and (theory > 0).any():
            lone = not view.is_numeric or np.isfinite(theory).sum() == 1
            axes.plot(x, theory, **_THEORY | (_LONE_THEORY if lone else {}))
            notes["Theory, known channel"] = Line2D([], [], **_THEORY)
        if axis.logarithmic:
            no_errors, none_delivered = (value == 0) & (high > 0), np.isnan(value) & (low > 0)
            notes |= _limits(axes, x[no_errors], high[no_errors], pen, upper=True)
            notes |= _limits(axes, x[none_delivered], low[none_delivered], pen, upper=False)
            shown += [*high[no_errors], *low[none_delivered], *value[value > 0]]
            value[value == 0] = math.nan
        axes.plot(x, value, **pen)
        bounded = np.isfinite(value + low + high)
        axes.vlines(x[bounded], low[bounded], high[bounded], pen["color"], linewidth=0.6)
    if axis.logarithmic and shown:
        _logarithmic_axis(axes, min(shown), max(shown), is_rate=name in ("ber", "fer", "outage"))
    else:
        axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
    axes.set_ylabel(axis.label)
    axes.grid()
    axes.set_axisbelow(True)
    return notes


def _limits(axes: Axes, x: Array, y: Array, pen: dict[str, Any], upper: bool) -> dict[str, Line2D]:
    """A hollow marker at the interval's end, and an arrow towards the values that it allows."""
    if not len(x):
        return {}
    axes.plot(x, y, **pen | _HOLLOW)
    arrow = {"arrowstyle": "<|-", "color": pen["color"], "lw": 0.6, "mutation_scale": 5}
    tip = (0, -_ARROW_POINTS if upper else _ARROW_POINTS)
    for place in zip(x, y, strict=True):
        ends = arrow | {"shrinkA": 0, "shrinkB": 2}
        axes.annotate("", place, tip, textcoords="offset points", arrowprops=ends, zorder=2)
    label = "No errors: upper limit" if upper else "No delivery: lower limit"
    return {
        label: Line2D([], [], color="0.3", linestyle="", marker="$↓$" if upper else "$↑$", mew=0)
    }


def _logarithmic_axis(axes: Axes, least: float, most: float, is_rate: bool) -> None:
    axes.set_yscale("log")
    lowest, highest = axes.dataLim.minposy / 1.05, axes.dataLim.ymax * 1.05
    bottom, top = max(lowest, least / _FARTHEST_SHOWN), min(highest, most * _FARTHEST_SHOWN)
    margin = max(top / bottom, 2) ** 0.1  # Room for the arrows.
    axes.set_ylim(
        min(bottom, least / margin), max(top, most * (margin**0.3 if is_rate else margin))
    )
    low, high = axes.get_ylim()
    if high < 30 * low and 0.001 < low < 1000:  # Too few decades to be read by.
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 7))
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def _categories(view: View) -> list[str]:
    return list(dict.fromkeys(_category(view, point) for point in view.points))


def _category(view: View, point: PointResult) -> str:
    return one_line(point.settings[view.x]) if view.x else ""


def _places(view: View, points: list[PointResult], index: int) -> Array:
    if view.x and view.is_numeric:
        return np.array([point.settings[view.x] for point in points], float)
    # Categories have room for their curves to stand side by side.
    names, aside = _categories(view), 0.6 * ((index + 0.5) / len(view.curves) - 0.5)
    return np.array([names.index(_category(view, point)) + aside for point in points])


def _x_axis(axes: Axes, view: View) -> None:
    axes.set_xlabel(_short(view.x_label, 60), parse_math=False)
    if view.x and view.is_numeric:
        values = sorted({point.settings[view.x] for point in view.points})
        spread = values[0] > 0 and values[-1] >= _LOG_AXIS_RATIO * values[0]
        if spread and not view.x.endswith("_db") and np.median(values) < np.mean(values) * 0.8:
            axes.set_xscale("log")
        elif all(isinstance(value, int) for value in values):
            axes.locator_params("x", integer=True, steps=[1, 2, 4, 5, 10])
        return
    names = _categories(view)
    ticks = range(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    labels = [_short(names[tick], _TICK_CHARACTERS) for tick in ticks]
    crowded = len(labels) * max(map(len, labels)) > 40
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
    axes.set_xticks(ticks, labels, parse_math=False, **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _legend(figure: Figure, view: View, notes: dict[str, Line2D], width_points: float) -> int:
    """Under the panels, where it hides no point. Returns how many lines it takes."""
    entries: list[tuple[str, Artist]] = [
        (curve.label, Line2D([], [], **_pen(index, view)))
        for index, curve in enumerate(view.curves)
        if curve.label
    ]
    if not (entries := entries + list(notes.items())):
        return 0
    line_length = int((width_points - _HANDLE_POINTS) / _CHARACTER_POINTS)
    labels = [textwrap.fill(_short(label, _LABEL_CHARACTERS), line_length) for label, _ in entries]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, int(width_points / (_HANDLE_POINTS + _CHARACTER_POINTS * longest)))
    legend = figure.legend(
        [handle for _, handle in entries],
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3.2,
        handletextpad=0.5,
        columnspacing=1,
        labelspacing=0.3,
        borderpad=0,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return math.ceil(sum(1 + label.count("\n") for label in labels) / columns)


def _short(text: str, length: int) -> str:
    """Both ends are kept, since long values tend to differ at one of them."""
    half = length // 2
    return text if len(text) <= length else f"{text[: half - 1]}…{text[-half:]}"
