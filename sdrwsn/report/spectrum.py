"""The spectrum and waterfall of a recording of any length."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdrwsn._types import Array
from sdrwsn.iq.reader import IqFile

_MAX_BINS, _MAX_ROWS, _MAX_LEGEND_ENTRIES = 1024, 400, 10
_RANGE_DB = 120  # A floor under the peak, since a bin of exact zero has no logarithm.


class Spectrogram:
    """Averages Hann-windowed periodograms into a fixed number of rows, chunk by chunk.

    Power is per bin, scaled so that a full-scale complex tone on a bin's centre gives 1.
    """

    def __init__(self, samples: int, channels: int) -> None:
        # A short recording gives up frequency resolution to keep some in time.
        self.bins = min(samples, max(16, min(_MAX_BINS, 1 << (samples // 64).bit_length())))
        self._frames = samples // self.bins
        self.covered_samples = self._frames * self.bins
        window = np.hanning(self.bins + 2)[1:-1]
        self._window = window / window.sum()
        self._row_sums = np.zeros((min(self._frames, _MAX_ROWS), self.bins))
        self._row_counts = np.zeros(len(self._row_sums))
        self._channel_sums = np.zeros((channels, self.bins))
        self._held = np.zeros((0, channels), np.complex64)
        self._frames_done = 0

    def add(self, samples: Array) -> None:
        """Take the next samples, of shape (n, channels)."""
        samples = np.concatenate([self._held, samples])
        count = len(samples) // self.bins
        self._held = samples[count * self.bins :]
        frames = samples[: count * self.bins].reshape(count, self.bins, samples.shape[1])
        power = np.abs(np.fft.fft(frames.transpose(0, 2, 1) * self._window)) ** 2
        rows = (self._frames_done + np.arange(count)) * len(self._row_sums) // self._frames
        np.add.at(self._row_sums, rows, power.mean(axis=1))
        np.add.at(self._row_counts, rows, 1)
        self._channel_sums += power.sum(axis=0)
        self._frames_done += count

    @property
    def frequencies(self) -> Array:
        """Each bin's centre in cycles per sample, rising."""
        return np.fft.fftshift(np.fft.fftfreq(self.bins))

    @property
    def spectrum(self) -> Array:
        """Mean power, of shape (channels, bins)."""
        return np.fft.fftshift(self._channel_sums / self._frames, axes=1)

    @property
    def waterfall(self) -> Array:
        """Power averaged over the channels, of shape (rows, bins)."""
        return np.fft.fftshift(self._row_sums / self._row_counts[:, None], axes=1)


def save_spectrum(path: Path, spectrogram: Spectrogram, file: IqFile, title: str) -> None:
    """A PNG of each channel's spectrum above the waterfall, with gaps and retunes marked."""
    figure = Figure(figsize=(9, 7), dpi=110, layout="constrained")
    (upper, corner), (lower, side) = figure.subplots(
        2, 2, height_ratios=(2, 3), width_ratios=(40, 1)
    )
    corner.set_axis_off()
    upper.sharex(lower)
    upper.set_title(title, parse_math=False, usetex=False)
    centre, span, frequency_label = _frequency_axis(file)
    frequencies = centre + span * spectrogram.frequencies
    _draw_spectrum(upper, frequencies, spectrogram.spectrum)

    time_step = 1 / (file.sample_rate or 1)
    half_bin = span / spectrogram.bins / 2
    left, right = frequencies[0] - half_bin, frequencies[-1] + half_bin
    levels_db = _decibels(spectrogram.waterfall)
    image = lower.imshow(
        levels_db,
        aspect="auto",
        extent=(left, right, spectrogram.covered_samples * time_step, 0),
        vmin=np.percentile(levels_db, 2),
    )
    breaks = [segment.file_start * time_step for segment in file.segments[1:]]
    if breaks:
        lower.hlines(breaks, left, right, "red", "dashed", linewidth=0.8, label="gap or retune")
        lower.legend(loc="lower right")
    lower.set_xlim(left if file.datatype.startswith("c") else max(left, centre - half_bin), right)
    lower.set_xlabel(frequency_label)
    lower.set_ylabel("Time in the file (s)" if file.sample_rate else "Sample")
    lower.ticklabel_format(axis="x", useOffset=False)
    figure.colorbar(image, cax=side, label="Power per bin (dBFS)")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, format="png")


def _draw_spectrum(axes: Axes, frequencies: Array, spectrum: Array) -> None:
    for channel, levels_db in enumerate(_decibels(spectrum)):
        axes.plot(frequencies, levels_db, linewidth=0.9, label=f"channel {channel}")
    if 1 < len(spectrum) <= _MAX_LEGEND_ENTRIES:
        axes.legend(loc="upper right", ncols=2, fontsize="small")
    axes.set_ylabel("Power per bin (dBFS)")
    axes.grid(alpha=0.3)


def _frequency_axis(file: IqFile) -> tuple[float, float, str]:
    """The centre and the span in the axis's unit, and its label."""
    if file.sample_rate is None:
        return 0, 1, "Frequency (cycles per sample)"
    is_tuned = file.frequency and all(part.frequency == file.frequency for part in file.segments)
    centre_hz = (file.frequency or 0) if is_tuned else 0
    top_hz = abs(centre_hz) + file.sample_rate / 2
    scale, unit = (1e6, "MHz") if top_hz >= 1e6 else (1e3, "kHz") if top_hz >= 1e3 else (1, "Hz")
    quantity = "Frequency" if is_tuned else "Baseband frequency"
    return centre_hz / scale, file.sample_rate / scale, f"{quantity} ({unit})"


def _decibels(power: Array) -> Array:
    floor = (power.max() or 1) * 10 ** (-_RANGE_DB / 10)
    return 10 * np.log10(np.maximum(power, floor))
