"""One picture of a sweep: bit errors, frame errors and updates, with their intervals."""

import io
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sdrwsn.experiments.sweep.outputs import replace_file
from sdrwsn.experiments.sweep.plan import value_text
from sdrwsn.experiments.sweep.result import PointResult, SweepResult
from sdrwsn.report.plots import check_plot_path
from sdrwsn.report.sweep_summary import one_line, title
from sdrwsn.scoring.intervals import CONFIDENCE

_MEASURES = {
    "ber": "bit error rate",
    "fer": "frame error rate",
    "update_rate": "updates per symbol",
}
_MARKERS = "osD^PX*<>h"
_MAX_ROWS = 6
_MAX_TICKS = 16
_LABEL_CHARACTERS, _TICK_CHARACTERS = 64, 28
# On a linear axis, the small ones of values so far apart would crowd together.
_LOG_AXIS_RATIO = 30
# A lower end under this share of the least rate runs off the panel, or it would squash the curves.
_DEEPEST_SHOWN = 0.1


def plot_sweep(result: SweepResult, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a sweep, and save it if `path` is given.

    The first numeric key runs along the x axis, the next key tells the curves apart, and any others
    make rows of panels.
    """
    points = result.points
    keys = [key for key in points[0].settings if len(_split(points, [key])) > 1]
    keys = keys or list(points[0].settings)[:1]
    along = next((key for key in keys if _is_numeric(points, key)), keys[0] if keys else None)
    others = [key for key in keys if key != along]
    rows, curves = _split(points, others[1:]), _split(points, others[:1])
    shown_rows = rows[:_MAX_ROWS]

    figure = Figure(figsize=(13, 1.3 + 3.4 * len(shown_rows)), layout="constrained")
    panels = figure.subplots(len(shown_rows), len(_MEASURES), squeeze=False, sharey="col")
    for row, row_axes in zip(shown_rows, panels, strict=True):
        for measure, axes in zip(_MEASURES, row_axes, strict=True):
            _panel(axes, _split(row, others[:1])[: len(_MARKERS)], along, measure)
        heading = "\n".join(_setting(row[0], key) for key in others[1:])
        row_axes[0].set_title(heading, loc="left", fontsize="medium", parse_math=False)
    for measure, axes in zip(_MEASURES, panels[0], strict=True):
        _limit_height(axes, [point for row in shown_rows for point in row], measure)

    heading = f"{title(result)}; bars are {CONFIDENCE:.0%} intervals"
    if len(rows) > _MAX_ROWS or len(curves) > len(_MARKERS):
        drawn = sum(len(c) for row in shown_rows for c in _split(row, others[:1])[: len(_MARKERS)])
        heading += f"\n{drawn} of {len(points)} points are drawn; the CSV has them all"
    figure.suptitle(heading, parse_math=False)
    labels = [_setting(curve[0], others[0]) for curve in curves] if others else []
    _legend(figure, labels, any(point.fer == 0 or point.ber == 0 for point in points))
    if path is not None:
        check_plot_path(Path(path))
        image = io.BytesIO()
        figure.savefig(image, format=Path(path).suffix[1:].lower(), dpi=110)
        replace_file(Path(path), image.getvalue())
    return figure


def _split(points: Iterable[PointResult], keys: Sequence[str]) -> list[list[PointResult]]:
    """The points that agree on `keys`, in order of first appearance."""
    groups: dict[str, list[PointResult]] = {}
    for point in points:
        groups.setdefault(value_text([point.settings[key] for key in keys]), []).append(point)
    return list(groups.values())


def _is_numeric(points: Iterable[PointResult], key: str) -> bool:
    return all(type(point.settings[key]) in (int, float) for point in points)


def _panel(axes: Axes, curves: list[list[PointResult]], along: str | None, measure: str) -> None:
    numeric = along is not None and _is_numeric(curves[0], along)
    values = [point.settings[along] if along else "" for point in curves[0]]
    places = np.array(values, float) if numeric else np.arange(len(values), dtype=float)
    order = places.argsort()
    logarithmic = measure != "update_rate"
    if logarithmic:
        axes.set_yscale("log")
    for index, curve in enumerate(curves):
        rate, low, high = (
            np.array([getattr(point, measure + end) for point in curve], float)[order]
            for end in ("", "_low", "_high")
        )
        # Categories have room for their curves to stand side by side.
        x = places[order] + (0 if numeric else 0.5 * ((index + 0.5) / len(curves) - 0.5))
        colour = f"C{index}"
        if logarithmic:
            unseen = rate == 0
            axes.plot(x[unseen], high[unseen], "v", color=colour, markerfacecolor="none")
            rate[unseen] = math.nan
        axes.errorbar(
            x,
            rate,
            (rate - low, high - rate),
            color=colour,
            marker=_MARKERS[index],
            markersize=4,
            linestyle="-" if numeric else "none",
            linewidth=1.2,
            elinewidth=0.8,
            capsize=2,
        )
    if numeric:
        _number_axis(axes, values)
    else:
        _category_axis(axes, values)
    axes.set_xlabel(_short(along or ""), parse_math=False)
    axes.set_ylabel(_MEASURES[measure])
    axes.grid(alpha=0.3)


def _limit_height(axes: Axes, points: list[PointResult], measure: str) -> None:
    if measure == "update_rate":
        axes.set_ylim(-0.03, 1.03)
        return
    least = min(getattr(point, measure) or getattr(point, f"{measure}_high") for point in points)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], _DEEPEST_SHOWN * least))


def _number_axis(axes: Axes, values: list[Any]) -> None:
    ordered = np.sort(values)
    steps = np.diff(ordered)
    if ordered[0] > 0 and ordered[-1] >= _LOG_AXIS_RATIO * ordered[0] and steps[-1] > 2 * steps[0]:
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        axes.locator_params("x", integer=True)


def _category_axis(axes: Axes, values: list[Any]) -> None:
    ticks = range(0, len(values), math.ceil(len(values) / _MAX_TICKS))
    labels = [_short(values[tick], _TICK_CHARACTERS) for tick in ticks]
    crowded = len(labels) * max(map(len, labels)) > 40
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
    axes.set_xticks(ticks, labels, parse_math=False, **slant)
    axes.set_xlim(-0.5, len(values) - 0.5)


def _legend(figure: Figure, labels: list[str], any_unseen: bool) -> None:
    handles = [
        Line2D([], [], color=f"C{index}", marker=marker, markersize=4, label=label)
        for index, (marker, label) in enumerate(zip(_MARKERS, labels, strict=False))
    ]
    if any_unseen:
        label = "no errors seen: the upper bound"
        handles.append(Line2D([], [], color="grey", marker="v", mfc="none", ls="", label=label))
    if handles:
        columns = max(1, 150 // (8 + max(len(str(handle.get_label())) for handle in handles)))
        legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _setting(point: PointResult, key: str) -> str:
    return f"{_short(key)} = {_short(point.settings[key])}"


def _short(value: Any, length: int = _LABEL_CHARACTERS) -> str:
    """Both ends are kept, since long values tend to differ at one of them."""
    text, half = one_line(value), length // 2
    return text if len(text) <= length else f"{text[: half - 1]}…{text[-half:]}"
