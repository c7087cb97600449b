"""Finding a linearly modulated signal with no knowledge of it: when, how fast, and where."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrwsn._types import Array

_BLOCK_SAMPLES = 256
_LINE_SAMPLES, _PSD_SAMPLES = 8192, 2048
_MEASURED_SAMPLES = 1 << 18
# From 500 samples a symbol to 1.3, below which the band's edges, and so the line, are lost.
_SLOWEST, _FASTEST = 0.002, 0.77
_LINE_SIGMAS = 6  # Noise stays below this in every one of the 4,096 bins.
_ROUNDING = 1e-3  # Of the mean: below it, a filtered recording shows only its own artefacts.
_NUM_LINES, _NUM_BANDS = 12, 3
# A block lies within a burst, and the margin is what noise leaves of QPSK's departure at -1 dB.
_KURTOSIS_SAMPLES, _KURTOSIS_MARGIN = 512, 0.15
_TONE_RATIO = 40  # In one bin of 65,536, noise stays below 16 times its median.


class Band(NamedTuple):
    """Both in cycles per sample."""

    centre: float
    symbol_rate: float


def tidied(samples: Array) -> Array:
    """Finite, without DC, and scaled so that single precision can square it twice."""
    values = np.nan_to_num(np.ascontiguousarray(samples).view(np.float32), posinf=0, neginf=0)
    some = np.abs(values.ravel()[:: 1 + 2 * (values.size >> 16)])
    scale = float(np.quantile(some[some > 0], 0.9)) if some.any() else 1.0
    limit = min(1e4 * scale, 1e38)
    scaled = (np.clip(values, -limit, limit) / np.float32(max(scale, 1e-37))).view(np.complex64)
    return scaled - scaled.mean(axis=0) if len(scaled) else scaled


def busiest(samples: Array, count: int) -> Array:
    """The `count` samples in a row that hold most of the bursts: the earliest, if several do."""
    if len(samples) <= count:
        return samples
    whole = np.ascontiguousarray(samples[: len(samples) // _BLOCK_SAMPLES * _BLOCK_SAMPLES])
    blocks = whole.view(np.float32).reshape(len(whole) // _BLOCK_SAMPLES, -1)
    with np.errstate(all="ignore"):
        powers = np.nan_to_num(np.einsum("ij,ij->i", blocks, blocks), posinf=0).astype(float)
    # In logarithms, so that a click counts for little.
    levels = np.log(powers + 1e-3 * powers.mean() + 1e-300)
    width = max(1, count // _BLOCK_SAMPLES)
    totals = np.cumsum(np.r_[0, levels])
    sums = totals[width:] - totals[:-width]
    first = int(np.argmax(sums >= sums.max() - 0.02 * np.ptp(sums)))
    return samples[first * _BLOCK_SAMPLES :][:count]


def baseband(samples: Array, band: Band, samples_per_symbol: int) -> Array:
    """The band alone, centred and resampled, without steady tones."""
    size = len(samples)
    spectrum = np.fft.fft(samples, axis=0)
    length = max(2, round(size * band.symbol_rate * samples_per_symbol))
    reach = min((size - 1) // 2, (length - 1) // 2, round(size * band.symbol_rate))
    bins = np.arange(-reach, reach + 1)
    moved = np.zeros((length, samples.shape[1]), np.complex64)
    moved[bins] = _without_tones(spectrum[(bins + round(band.centre * size)) % size])
    return np.fft.ifft(moved, axis=0).astype(np.complex64)


def _without_tones(spectrum: Array) -> Array:
    power = np.sum(np.abs(spectrum) ** 2, axis=1)
    # A train of bursts has lines too, but none that stands so far above the band as a whole.
    return spectrum * (power <= _TONE_RATIO * np.quantile(power, 0.75))[:, None]


def bands(samples: Array) -> list[Band]:
    """The likeliest signals. |x|^2 has a line at the symbol rate, and the band is about as wide."""
    samples = busiest(samples, _MEASURED_SAMPLES)
    if len(samples) < _LINE_SAMPLES:
        return []
    density, found = _density(samples), []
    for line in _lines(samples):
        # Above half the sample rate, the line is seen as its alias.
        for symbol_rate in (line, 1 - line):
            if symbol_rate < _FASTEST:
                found += _bands_of_width(density, symbol_rate)[:1]
    return found[:_NUM_BANDS]


def bands_at(samples: Array, symbol_rate: float) -> list[Band]:
    """Where the strongest signals of a known symbol rate would lie."""
    samples = busiest(samples, _MEASURED_SAMPLES)
    if len(samples) < _PSD_SAMPLES or not _SLOWEST < symbol_rate < _FASTEST:
        return []
    return _bands_of_width(_density(samples), symbol_rate)


def stands_out(samples: Array, band: Band) -> bool:
    """Whether most of the band is well above what lies beside it, as chance and tones are not."""
    density = _density(busiest(samples, _MEASURED_SAMPLES))
    distance = np.abs((np.fft.fftfreq(len(density)) - band.centre + 0.5) % 1 - 0.5)
    inside = density[distance < 0.4 * band.symbol_rate]
    beside = density[(distance > 0.7 * band.symbol_rate) & (distance < 1.5 * band.symbol_rate)]
    return len(inside) > 0 < len(beside) and bool(np.median(inside) > 2 * np.median(beside))


def is_gaussian(samples: Array, band: Band) -> bool:
    """E|x|^4 / (E|x|^2)^2 is 2 for noise through any filter, and at most 1.5 for PSK or QAM."""
    centred = baseband(busiest(samples, _MEASURED_SAMPLES), band, 2)
    size = min(_KURTOSIS_SAMPLES, len(centred))
    powers = np.abs(centred[: len(centred) // size * size].T.reshape(-1, size)).astype(float) ** 2
    loud = powers[powers.mean(axis=1) >= powers.mean() * (1 - 1e-9)]
    kurtosis = np.median(np.mean(loud**2, axis=1) / (loud.mean(axis=1) ** 2 + 1e-300))
    return bool(abs(kurtosis - 2) < _KURTOSIS_MARGIN)


def _segments(values: Array, size: int) -> Array:
    """Overlapping by half, as (segments, channels, size)."""
    return sliding_window_view(values, size, axis=0)[:: size // 2]


def _running_median(values: Array, width: int) -> Array:
    return np.median(sliding_window_view(np.pad(values, width // 2, "reflect"), width), axis=1)


def _density(samples: Array) -> Array:
    spectra = np.fft.fft(_segments(samples, _PSD_SAMPLES) * np.hanning(_PSD_SAMPLES).astype("f4"))
    return _running_median(np.mean(np.abs(spectra) ** 2, axis=(0, 1)), 9)


def _lines(samples: Array) -> list[float]:
    """In |x|^2, the clearest first."""
    segments = _segments(np.abs(samples) ** 2, _LINE_SAMPLES)
    segments = (segments - segments.mean(axis=2, keepdims=True)) * np.hanning(_LINE_SAMPLES)
    power = np.sum(np.abs(np.fft.rfft(segments)) ** 2, axis=(0, 1))
    floor = _ROUNDING * power.mean() + 1e-30
    ratio = np.log((power + floor) / (_running_median(power, 65) + floor))
    # From the median deviation, but no less than a mean of that many exponentials has.
    sigma = max(1.48 * np.median(np.abs(ratio)), (len(segments) * samples.shape[1]) ** -0.5)
    padded = np.pad(ratio, 1, "reflect")
    is_peak = (ratio >= padded[:-2]) & (ratio >= padded[2:]) & (ratio > _LINE_SIGMAS * sigma)
    is_peak[: round(_SLOWEST * _LINE_SAMPLES)] = False
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-ratio[peaks])][:_NUM_LINES]
    before, at, after = padded[peaks], padded[peaks + 1], padded[peaks + 2]
    fractions = 0.5 * (before - after) / (before - 2 * at + after - 1e-30)
    return ((peaks + fractions) / _LINE_SAMPLES).tolist()


def _bands_of_width(density: Array, symbol_rate: float) -> list[Band]:
    """Up to two places where the density is high over that width, and lower just beside it."""
    distance = np.abs(np.fft.fftfreq(len(density))) / symbol_rate

    def averaged(weights: Array) -> Array:
        return np.fft.ifft(np.fft.fft(density) * np.fft.fft(weights / weights.sum())).real

    inside = averaged(np.clip((0.675 - distance) / 0.35, 0, 1))  # The usual roll-off.
    beside = averaged((distance >= min(0.7, 0.9 * distance.max())) & (distance < 1))
    # Against the other side too, or any slice from the edge of a wider band would do.
    step = min(round(0.8 * symbol_rate * len(density)), len(density) // 2)
    narrow = averaged(distance < 0.1)
    flanks = np.maximum(np.roll(narrow, step), np.roll(narrow, -step))
    excess = np.where(inside > 1.15 * np.maximum(beside, flanks), inside, 0)
    found: list[Band] = []
    while len(found) < 2 and excess.max() > 1e-4 * density.max():
        best = int(excess.argmax())
        found.append(Band(float(np.fft.fftfreq(len(density))[best]), symbol_rate))
        excess[np.roll(distance < 1, best)] = 0
    return found
