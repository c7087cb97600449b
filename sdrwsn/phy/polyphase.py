"""FIR filters that can be read between samples."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from sdrwsn._types import Array

# Positions are rounded to 1/512 of a sample, an error of at most -56 dB at 1/8 cycle per sample.
_PHASES = 256
# Outputs computed together. A product of matrices is five times faster than a sum for each output.
_ROW = 16


class PolyphaseFilter:
    """The real, even impulse `response(offset_samples)`, which is zero beyond `reach` samples.

    Both methods take samples of shape (n, channels) and give (count, channels): the filter's
    output at positions `start + k * step`. Samples outside the array count as zero.
    """

    def __init__(self, response: Callable[[Array], Array], reach: int) -> None:
        self.reach = reach + 1
        # Row p is for a position p / _PHASES past a sample. The kernel takes taps in pairs.
        offsets = np.arange(2 * reach + 2) - reach
        fractions = np.arange(_PHASES + 1)[:, None] / _PHASES
        self.table = response(offsets - fractions).astype(np.float32)

    def at(self, samples: Array, start: float, count: int, step: int = 1) -> Array:
        """For whole steps, in NumPy alone, so that a relay need not load the compiler."""
        whole, rows, channels = math.floor(start), -(-count // _ROW), samples.shape[1]
        band = _band(self, round((start - whole) * _PHASES), step)
        span = padded_slice(samples, whole - self.reach + 1, rows * _ROW * step + len(band))
        parts = np.ascontiguousarray(span, np.complex64).view(np.float32)
        down, across = parts.strides
        shape, strides = (2 * channels, rows, len(band)), (across, _ROW * step * down, down)
        windows = np.ndarray(shape, np.float32, parts, 0, strides).reshape(-1, len(band))
        planes = (np.ascontiguousarray(windows) @ band).reshape(channels, 2, rows * _ROW)
        output = np.empty((count, channels), np.complex64)
        output.real, output.imag = planes[:, 0, :count].T, planes[:, 1, :count].T
        return output

    def resample(
        self, samples: Array, start: float, count: int, step: float, centre: float = 0.0
    ) -> Array:
        """Compiled, and fast for nearly whole steps. The passband is at `centre` cycles/sample."""
        from sdrwsn.phy.kernels import polyphase

        span = padded_slice(samples, math.floor(start) - self.reach + 1, self.span(count, step))
        output = np.empty((count, samples.shape[1]), np.complex64)
        span = np.require(span, np.complex64, ["C", "W"])
        polyphase(span, self.table, start % 1.0, float(step), float(centre), self.reach - 1, output)
        return output

    def span(self, count: int, step: float) -> int:
        """How many samples `count` outputs weigh."""
        return math.ceil(count * step) + self.table.shape[1] + 1


@lru_cache(maxsize=64)
def _band(of: PolyphaseFilter, phase: int, step: int) -> Array:
    """The matrix that takes a window of samples to `_ROW` outputs: the taps, once for each."""
    taps, outputs = of.table[phase], np.arange(_ROW)[:, None]
    band = np.zeros(((_ROW - 1) * step + len(taps), _ROW), np.float32)
    band[outputs * step + np.arange(len(taps)), outputs] = taps
    return band


def padded_slice(samples: Array, start: int, count: int) -> Array:
    """`samples[start : start + count]`, with zeros for what lies outside."""
    if start >= 0 and start + count <= len(samples):
        return samples[start : start + count]
    padded = np.zeros((count, *samples.shape[1:]), samples.dtype)
    low, high = max(start, 0), min(start + count, len(samples))
    if low < high:
        padded[low - start : high - start] = samples[low:high]
    return padded


@cache
def interpolator() -> PolyphaseFilter:
    """A Kaiser-windowed sinc, accurate to -55 dB up to 0.4 cycles per sample."""
    reach, shape = 11, 6.0

    def response(offset: Array) -> Array:
        taper = np.sqrt(np.maximum(0, 1 - (offset / reach) ** 2))
        return np.where(taper > 0, np.sinc(offset) * np.i0(shape * taper) / np.i0(shape), 0)

    return PolyphaseFilter(response, reach)


def phasor(frequency: float, count: int, phase: float = 0.0) -> Array:
    """exp(2 pi j (phase + frequency * k)) for k below `count`, as complex64."""
    # The outer product of two short tables is far cheaper than `count` exponentials.
    width = math.isqrt(count) + 1
    ramp = 2j * np.pi * frequency * np.arange(width)
    coarse = np.exp(ramp * width + 2j * np.pi * (phase % 1)).astype(np.complex64)
    return np.outer(coarse, np.exp(ramp).astype(np.complex64)).ravel()[:count]
