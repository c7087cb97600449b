"""Telling a tone from the network's own signal, and from the radio's DC offset."""

import math

import numpy as np
from scipy import fft

from sdrwsn._types import Array
from sdrwsn.phy.dc import column_means
from sdrwsn.phy.layout import Layout

# 12 dB below the rest. In 4096 symbols, the known ones and chance give a share of 0.02 RMS.
_HINT_SHARE = 0.06
# Past the pulse's span, in symbols. They take turns, since two tones can cancel at any one lag.
_HINT_LAGS = (17, 23, 37)
# A peak over the level that the samples' energy would give a signal's band. Unrelated symbols
# pass this in one bin in 7e10.
_OVER_BAND = 25.0
_NEIGHBOURS = 32
# How many neighbours, and a peak over their median on its stronger side. Bins that have one law
# pass the first once in 1e10. The second is for echoes, which can make the further ones weak.
_OVER_MEDIAN = ((_NEIGHBOURS, 45.0), (8, 20.0))
# A mean in single precision is wrong by up to 1e-4 of itself, so a smaller power is no departure.
_ROUNDING_SHARE = 1e-7
# In fewer, a peak's neighbours would reach beyond the signal's band.
_LEAST_SYMBOLS = 4 * _NEIGHBOURS
# DC is measured in no fewer, so that a departure 16 dB below the signal can be believed.
_DC_SYMBOLS = 1024
# The highest bin of each is tried, since a line of the frames' own may be higher than a tone.
_NUM_BANDS = 64


class ToneSearch:
    """Looks at blocks of one radio's samples, of shape (n, antennas).

    The first block's mean is the radio's `dc`. That is left for the synchroniser to remove, which
    takes it to be constant; so any later departure from it counts as a tone at 0 Hz.
    """

    def __init__(self, layout: Layout, on_grid: bool) -> None:
        self._layout, self._on_grid = layout, on_grid
        self._step = layout.pulse.samples_per_symbol
        self._num_hints = 0
        self.dc: Array | None = None
        self._dc_power = self._power_beside_dc = 0.0

    def settle_dc(self, rest: Array, scale: float) -> None:
        """`rest` is a block without its tones, divided by `scale`."""
        if self.dc is None and len(rest) >= _DC_SYMBOLS * self._step:
            mean = column_means(rest)
            self.dc = scale * mean
            self._dc_power = scale**2 * _energy(mean)
            self._power_beside_dc = scale**2 * _energy(rest - mean) / len(rest)

    def hints_at_tone(self, samples: Array, *, less_dc: bool = False) -> bool:
        """A cheap test: |sum x[n + lag] x*[n]| is a tone's energy, and near 0 for symbols.

        Where single precision overflows, or a sample is NaN, the answer is yes.
        """
        self._num_hints += 1
        lag = self._step * _HINT_LAGS[self._num_hints % len(_HINT_LAGS)]
        product = complex(np.vdot(samples[:-lag], samples[lag:])) / len(samples)
        power = _energy(samples) / len(samples)
        if not power < math.inf:
            return True
        if abs(product) + (0 if less_dc else self._dc_power) <= _HINT_SHARE * power:
            return False
        mean = column_means(samples)
        product, power = product - _energy(mean), power - _energy(mean)
        departure = mean if less_dc or self.dc is None else mean - self.dc
        moved = self._has_moved(_energy(departure), power, len(samples))
        return moved or abs(product) > _HINT_SHARE * power

    def find(self, rest: Array, scale: float) -> float | None:
        """A tone's frequency in cycles per sample. `rest` is less `dc`, and divided by `scale`."""
        frequency, departure = self.strongest_line(rest), _energy(column_means(rest))
        power = _energy(rest) / len(rest) - departure
        moved = self._has_moved(scale**2 * departure, scale**2 * power, len(rest))
        return 0.0 if frequency is None and moved else frequency

    def _has_moved(self, departure: float, power: float, count: int) -> bool:
        """By more than the mean of one burst could explain, since all may be the same."""
        share = _OVER_BAND / min(self._layout.burst_symbols, count / self._step, _DC_SYMBOLS)
        least = share * max(power, self._power_beside_dc) + _ROUNDING_SHARE * self._dc_power
        return self.dc is not None and departure > least

    def strongest_line(self, samples: Array) -> float | None:
        """The frequency of the highest peak, apart from DC, that frames cannot have made.

        Whatever repeats from slot to slot makes lines, 1 / slot apart and as high as the repeats
        are many. So a peak is judged against the spectrum at whole multiples of that spacing from
        it: a line has its like there, and a tone has not. Where bursts keep no grid, lines may
        stand anywhere, and the highest bin near each of those places counts.
        """
        layout = self._layout
        if len(samples) < _LEAST_SYMBOLS * self._step:
            return None
        # Padded to twice the length, so that a peak between bins loses under 1 dB.
        band = fft.next_fast_len(math.ceil(2 * len(samples) / _NUM_BANDS))
        size = _NUM_BANDS * band
        mean = column_means(samples)
        padded = np.zeros((len(mean), size), np.complex64)
        np.subtract(samples.T, mean[:, None], out=padded[:, : len(samples)])
        first, *others = np.square(abs(fft.fft(padded, overwrite_x=True)))
        spectrum = sum(others, first)
        peaks = spectrum.reshape(-1, band).argmax(axis=1) + np.arange(0, size, band)
        rounding = _ROUNDING_SHARE * _energy(mean) * len(samples) ** 2
        peaks = peaks[spectrum[peaks] > _OVER_BAND * self._step * spectrum.mean() + rounding]
        if not len(peaks):
            return None

        # Places closer than 1 / (a burst's length) would tell the same.
        slots = round(layout.slot_samples / min(layout.burst_samples, len(samples)))
        spacing = size * slots / layout.slot_samples
        multiples = np.outer([-1, 1], np.arange(1, _NEIGHBOURS + 1))
        places = np.rint(peaks[:, None, None] + spacing * multiples).astype(int)
        reach = 0 if self._on_grid else math.ceil(spacing / 2)
        near = spectrum.take(places[..., None] + np.arange(-reach, reach + 1), mode="wrap")
        least = np.max(
            [
                over * np.median(near[:, :, :count].max(axis=3), axis=2)
                for count, over in _OVER_MEDIAN
            ],
            axis=(0, 2),
        )
        peaks = peaks[spectrum[peaks] > least]
        return float(fft.fftfreq(size)[peaks[spectrum[peaks].argmax()]]) if len(peaks) else None


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)
