"""Looking for the known symbols, which prove that a band holds our frames."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.diagnosis.spectrum import Band, baseband, busiest
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync.correlator import Correlator, Peak

_WORD_SYMBOLS = 96
_WIDEST_CFO = 0.16  # Cycles per symbol: beyond the receiver's limit, and the error of a band.
_LOOK_SYMBOLS, _MOST_LOOK_SYMBOLS = 1 << 14, 1 << 17
_FALSE_ALARM = 1e-13  # For each position, of which all the looks together try about a million.
_MOST_RATE_ERROR = 0.05  # With more, the word would not have been found.
_FOLDED_SAMPLES = 1 << 19
# Relays send their pilots in every slot, and by chance those match as well as frames this weak.
_PILOTS_MATCH_DB = -14.0


class Sighting(NamedTuple):
    """Frequencies are in cycles per sample, after any mirroring has been undone."""

    band: Band
    mirrored: bool
    match: float
    """The share of the power that the known symbols explain."""
    rate_tolerance: float
    """Of `band.symbol_rate`, as a fraction; infinite if it could not be measured."""
    carriers: tuple[float, float]
    """The lowest and the highest of the sources' own."""


class Lookout:
    """Looks for the frames of `layout`. Their first known symbols are the same in any layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._pulse = layout, Pulse(2, layout.pulse.rolloff)
        self._correlator = Correlator(
            layout.known_symbols[:_WORD_SYMBOLS],
            self._pulse,
            max_cfo=_WIDEST_CFO,
            false_alarm=_FALSE_ALARM,
        )
        slot_symbols = layout.slot_samples // layout.pulse.samples_per_symbol
        self._look_symbols = int(np.clip(3 * slot_symbols, _LOOK_SYMBOLS, _MOST_LOOK_SYMBOLS))

    def look(self, samples: Array, band: Band) -> Sighting | None:
        """In `band`, as it is or mirrored."""
        samples = busiest(samples, 1 << math.ceil(math.log2(self._look_symbols / band.symbol_rate)))
        if len(samples) * band.symbol_rate < 2 * _WORD_SYMBOLS:
            return None
        centred = baseband(samples, band, 2)
        if peaks := self._correlator.find(centred):
            return self._sighting(samples, band, peaks, mirrored=False)
        if peaks := self._correlator.find(centred.conj()):
            opposite = band._replace(centre=-band.centre)
            return self._sighting(samples.conj(), opposite, peaks, mirrored=True)
        return None

    def _sighting(self, samples: Array, band: Band, peaks: list[Peak], mirrored: bool) -> Sighting:
        own = np.array([peak.word_offsets for peak in peaks])
        offsets = [np.nanmedian(column) for column in own.T if np.isfinite(column).any()]
        offsets = offsets or [np.median([peak.cfo for peak in peaks])]
        low, high = (band.centre + float(f(offsets)) * band.symbol_rate for f in (min, max))
        band = band._replace(centre=(low + high) / 2)
        fine = baseband(samples, band, 4)
        error, tolerance = self._rate_error(fine, [round(2 * peak.time) for peak in peaks])
        if math.isfinite(tolerance):
            band = band._replace(symbol_rate=len(fine) / len(samples) / 4 * (1 + error))
        match = float(np.median([peak.match for peak in peaks]))
        return Sighting(band, mirrored, match, tolerance, (low, high))

    def _rate_error(self, fine: Array, starts: list[int]) -> tuple[float, float]:
        """From the line in |x|^2 at four samples a symbol, burst by burst; and its tolerance."""
        group, size = 8, 8192  # Symbols that are summed, and the length of the transform.
        symbols = min(self._layout.symbols, size) // group * group
        turned = np.abs(fine) ** 2 * np.resize([1, -1j, -1, 1j], len(fine))[:, None]
        bursts = [turned[start : start + 4 * symbols] for start in starts if start >= 0]
        bursts = [burst for burst in bursts if len(burst) == 4 * symbols]
        if not bursts:
            return 0.0, math.inf
        sums = np.reshape(bursts, (len(bursts), -1, 4 * group, fine.shape[1])).sum(axis=2)
        power = np.sum(np.abs(np.fft.fft(sums, size, axis=1)) ** 2, axis=(0, 2))
        errors = np.fft.fftfreq(size, group)
        best = int(np.argmax(power * (np.abs(errors) < _MOST_RATE_ERROR)))
        snr = power[best] / np.median(power) - 1
        if snr < 6 / math.sqrt(len(bursts)) + 10 / len(bursts):  # What noise can reach.
            return 0.0, math.inf
        # Four times the Cramer-Rao bound for a tone, sqrt(6) / (2 pi N sqrt(SNR)).
        return float(errors[best]), 1.6 / (symbols * math.sqrt(snr * len(bursts)))

    def faint_snr_db(self, samples: Array, band: Band, max_cfo: float) -> float | None:
        """Of frames too weak to be found singly, by adding up the match over all slots."""
        layout, pulse = self._layout, self._pulse
        period = 2 * layout.slot_samples // layout.pulse.samples_per_symbol
        count = round(_FOLDED_SAMPLES / samples.shape[1] / (2 * band.symbol_rate))
        centred = baseband(samples[:count], band, 2)
        word = pulse.shape(layout.known_symbols[:256, 0])
        if (num_slots := (len(centred) - len(word)) // period) < 4:
            return None
        size = 1 << (len(centred) - 1).bit_length()
        spectrum, template = np.fft.fft(centred, size, axis=0), np.fft.fft(word, size).conj()
        totals = np.cumsum(np.sum(np.abs(centred) ** 2, axis=1), dtype=float)
        energy = (totals[len(word) :] - totals[: -len(word)])[: num_slots * period]
        step = size // (2 * len(word))
        reach = min(math.ceil(max_cfo / 2 * size / step), 8)
        best = 0.0
        for shift in range(-reach * step, reach * step + 1, step):
            sums = np.fft.ifft(spectrum * np.roll(template, shift)[:, None], axis=0)[: len(energy)]
            shares = np.sum(np.abs(sums) ** 2, axis=1) / (energy + 1e-9 * energy.max() + 1e-30)
            folded = shares.reshape(num_slots, period).mean(axis=0)
            best = max(best, float(folded.max() / (folded.mean() + 1e-30)))
        # Chernoff's bound for a mean of exponentials: under 1e-5 over every position and offset.
        if best <= 1 or num_slots * (best - 1 - math.log(best)) < math.log(period * 17 / 1e-5):
            return None
        snr_db = 10 * math.log10((best - 1) / min(len(layout.known_symbols), 256))
        return None if layout.relay_groups and snr_db < _PILOTS_MATCH_DB else snr_db
