"""One picture of a run: constellations, impulse response, errors, learning curve and updates."""

import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from sdrwsn._checks import check_writable
from sdrwsn._errors import InputError
from sdrwsn._text import printable_line
from sdrwsn._types import Array
from sdrwsn.report.site_plot import draw_site
from sdrwsn.scoring.history import History
from sdrwsn.scoring.result import Result

_MAX_CONSTELLATIONS = 4
_FAINTEST_TAP_DB = -40


def plot(result: Result, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw what the receiver did in a run or replay, and save it if `path` is given."""
    history = result._history
    figure = Figure(figsize=(12, 8.5), layout="constrained")
    ber = "" if result.ber is None else f", BER {result.ber:.2e}"
    figure.suptitle(
        f"{printable_line(result.flowgraph)}: {result.frames_ok} frames delivered{ber}",
        parse_math=False,
    )
    if history and history.points:
        top, middle, bottom = figure.subfigures(3, 1, squeeze=False)[:, 0]
        left, right, *site = top.subfigures(1, 3 if result.positions_m else 2, squeeze=False)[0]
        if site:
            draw_site(site[0].subplots(), result)
        _constellations(left, result, history)
        _impulse_response(right.subplots(), history)
        error_axes, rate_axes = middle.subplots(1, 2)
        _over_frames(error_axes, rate_axes, history)
        curve_axes, bound_axes = bottom.subplots(1, 2)
        _learning_curve(curve_axes, history)
        _within_frames(bound_axes, history)
    elif result.positions_m:
        draw_site(axes := figure.subplots(), result)
        axes.set_title("No frames were detected.")
    else:
        figure.text(0.5, 0.5, "No frames were detected.", ha="center")
    if path is not None:
        check_plot_path(Path(path))
        figure.savefig(path, dpi=110)
    return figure


def check_plot_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: name the plot .png, .svg or .pdf")
    check_writable(path)


def _constellations(figure: SubFigure, result: Result, history: History) -> None:
    sources = result.sources[:_MAX_CONSTELLATIONS]
    for index, axes in enumerate(figure.subplots(1, len(sources), squeeze=False)[0]):
        frames = [f["symbols"][index] for f in history.last_frames if f["heard"][index]]
        symbols = np.concatenate([np.zeros(0), *frames])[-8000:]
        axes.plot(symbols.real, symbols.imag, ".", markersize=2, alpha=0.3, color=f"C{index}")
        axes.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal", xlabel="I", ylabel="Q")
        axes.set_title(sources[index].name)
        axes.grid(alpha=0.3)


def _impulse_response(axes: Axes, history: History) -> None:
    """Each hop's power at each lag, over its antennas and sources, in the last frame."""
    layout, detection = history.layout, history.last_frames[-1]
    lags, true = np.array(layout.lags), history.true_taps(detection)

    def by_hop(taps: Array) -> Array:
        return np.sum(
            abs(taps.reshape(len(lags), layout.num_hops, -1).astype(complex)) ** 2, axis=2
        )

    estimated = by_hop(detection["taps"])
    strongest = estimated.max()
    for hop, powers in enumerate(estimated.T):
        at = lags + 0.6 * ((hop + 0.5) / layout.num_hops - 0.5)
        heights = 10 * np.log10(np.maximum(powers / strongest, 1e-10)) - _FAINTEST_TAP_DB
        name = f"relay group {hop}" if hop else "direct"
        axes.bar(at, heights.clip(0), 0.6 / layout.num_hops, _FAINTEST_TAP_DB, label=name)
        if true is not None:
            levels = 10 * np.log10(np.maximum(by_hop(true)[:, hop] / strongest, 1e-10))
            axes.plot(at, levels, "k_", label=None if hop else "true")
    used = lags[estimated.any(axis=1)]
    axes.set(xlim=(used[0] - 3.5, used[-1] + 3.5), ylim=(_FAINTEST_TAP_DB, 3))
    axes.set(title="Impulse response in the last frame", xlabel="lag, symbols", ylabel="power, dB")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper right", fontsize="small")
    axes.grid(alpha=0.3)


def _over_frames(error_axes: Axes, rate_axes: Axes, history: History) -> None:
    seconds = np.array([point.time for point in history.points]) / history.sample_rate_hz
    errors = history.channel_errors()
    if errors is None:
        _series(error_axes, seconds, np.array([point.error_norm for point in history.points]))
        error_axes.set(title="Prediction error (no true channel to compare)", ylabel="whitened RMS")
    else:
        _series(error_axes, seconds, np.maximum(errors, 1e-10), decibels=True)
        error_axes.set(title="Channel estimation error at the end of each frame", ylabel="NMSE, dB")
    _series(rate_axes, seconds, np.array([point.update_rate for point in history.points]))
    rate_axes.set(title="Update rate in each frame", ylabel="updates per symbol")
    rate_axes.set_ylim(bottom=0)


def _series(axes: Axes, seconds: Array, values: Array, *, decibels: bool = False) -> None:
    shown, mean = values, values.mean()
    if decibels:
        shown, mean = 10 * np.log10(values), 10 * np.log10(mean)
    axes.plot(seconds, shown, ".", markersize=3)
    axes.axhline(mean, color="C1", label=f"mean {mean:.3g}")
    axes.set_xlabel("air time, s")
    axes.legend(loc="upper right")
    axes.grid(alpha=0.3)


def _learning_curve(axes: Axes, history: History) -> None:
    axes.plot(10 * np.log10(history.learning_curve), linewidth=0.8)
    axes.axvspan(0, history.layout.training, color="0.9", label="training")
    axes.axhline(0, color="C1", label="noise alone")
    axes.set(xlabel="symbol", ylabel="mean squared error, dB", xlim=(0, history.layout.symbols))
    axes.set_title(f"Learning curve over {history.num_frames} frames")
    axes.legend(loc="upper right", ncols=2)
    axes.grid(alpha=0.3)


def _within_frames(axes: Axes, history: History) -> None:
    frames = list(history.last_frames)[-2:]
    norms, bounds, updated = (
        np.concatenate([frame[name] for frame in frames])
        for name in ("error_norm", "bound", "updated")
    )
    axes.plot(norms, linewidth=0.4, label="error")
    if bounds.any():
        axes.plot(bounds, color="C1", label="bound")
        axes.plot(np.flatnonzero(updated), norms[updated], ".", color="C3", label="update")
    for index in range(1, len(frames)):
        axes.axvline(index * history.layout.data_symbols, color="grey", linewidth=0.8)
    axes.set(xlabel="data symbol", ylabel="whitened norm", xlim=(0, len(norms)))
    axes.set_ylim(0, 1.25 * max(norms.max(), bounds.max(), 1))
    axes.set_title(f"Error against the bound in the last {len(frames)} frames")
    axes.legend(loc="upper right", ncols=3)
