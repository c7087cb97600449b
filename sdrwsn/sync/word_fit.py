"""Fitting known words to IQ near one place: their time, carrier offsets and significance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync import chance

TINY = 1e-300
# SNRs over a whole word. At 20 it gives its time to 0.12 symbols RMS, and at 30 its carrier offset
# to 0.07 of a bin. By 10, noise often makes a higher peak than the word's.
_TIMING_WORD_SNR, _CFO_WORD_SNR = 20.0, 30.0
# Noise alone moves a timing estimate this far about once in 400.
TIMING_SIGMAS = 3.0
# The timing loop's gain: the grid has a seventh of the variance of one slot's measurement.
GRID_GAIN = 0.25
# Caps a fit's SNR at 60 dB, so that a word without noise does not get an infinite weight.
LEAST_UNEXPLAINED = 1e-6
# Times for ranking lookalikes: half a symbol each way, and close enough for a parabola to fit.
_FINE_SYMBOLS = np.arange(-4, 5) / 8
# An alternating word explains all the power at any time, so a little weight goes to its gain too.
_GAIN_WEIGHT = 0.05
_OFFSET_STEPS = 2  # Each squares the offset's error, which starts at up to a quarter of a bin.
# How far a search looks past a match for a stronger echo. The receiver holds this much round a
# burst in any case, and it is 32 us at 500 kBd, six times the longest delay of the ETU profile.
ECHO_SYMBOLS = 16
MAX_REACH_SYMBOLS = 3
"""How far from the given place `measure` can look."""


@dataclass(frozen=True, slots=True)
class Peak:
    """The best match near some place."""

    time: float
    """Sample position of the first symbol's peak."""
    cfo: float
    """Carrier offset in cycles per symbol; for several words, their power-weighted mean."""
    match: float
    """The share of the best antenna's power that the words explain, from 0 to 1."""
    log_p_value: float
    """ln of the probability that noise alone matches this well at one position."""
    antenna_times: Array
    """`time`, but an antenna's own where that differs beyond doubt."""
    time_variance: float
    word_offsets: Array
    """Each word's own offset; NaN for one too weak to tell."""

    @property
    def surprise(self) -> float:
        """The negative of `log_p_value`."""
        return -self.log_p_value

    def shifted(self, samples: float) -> "Peak":
        """The same peak, for positions counted from `samples` earlier."""
        return replace(self, time=self.time + samples, antenna_times=self.antenna_times + samples)


class Candidate(NamedTuple):
    peak: Peak
    score: float
    """For ranking matches: each antenna's share of power explained, squared, and summed."""


class WordFitter:
    """Fits `symbols`, of shape (symbols, transmitters), with offsets up to `max_cfo`.

    Its methods take `iq` of shape (n, antennas), in which the words begin near sample `margin`.
    `start` is the position of `iq`'s first sample.
    """

    def __init__(self, symbols: Array, pulse: Pulse, max_cfo: float) -> None:
        self._pulse = pulse
        self._length, self._num_words = symbols.shape
        self.words = symbols / np.linalg.norm(symbols, axis=0)
        self._slopes = pulse.slope(self.words)
        self.offsets = offset_grid(max_cfo, self._length)
        self.bank = offset_bank(self.words, self.offsets).astype(np.complex64)
        self.log_trials = self._num_words * math.log(len(self.offsets))
        step = pulse.samples_per_symbol
        self.span = (self._length - 1) * step + 1
        self.margin = pulse.matched_filter.reach + (MAX_REACH_SYMBOLS + 1) * step

    def best_lag(self, iq: Array, reach: int) -> tuple[float, Array]:
        """The time, and each word's offset, that match best within `reach` samples of `margin`."""
        step, matched = self._pulse.samples_per_symbol, self._pulse.matched_filter
        first = self.margin - reach
        filtered = matched.at(iq, first, self.span + 2 * reach)
        places = np.arange(2 * reach + 1)[:, None] + np.arange(0, self.span, step)
        # A row for each lag and antenna.
        windows = filtered.take(places, axis=0).transpose(0, 2, 1).reshape(-1, self._length)
        shares = np.abs(windows @ self.bank) ** 2 / (_energies(windows.T)[:, None] + 1e-30)
        shares = shares.reshape(2 * reach + 1, iq.shape[1], self._num_words, -1)
        # Squaring favours antennas that hear the word over those that do not.
        per_lag = np.sqrt((shares**2).sum(axis=1))
        profile = per_lag.max(axis=2).sum(axis=1)
        lag = int(profile.argmax())
        time = first + peak_position(np.log(profile + 1e-30))
        spacing = 0.5 / self._length
        offsets = [self.offsets[0] + spacing * peak_position(row) for row in np.sqrt(per_lag[lag])]
        return time, np.array(offsets)

    def turned_words(self, offsets: Array) -> tuple[Array, Array]:
        """The words at `offsets` with unit energy, and how they change per sample of delay."""
        rotations = np.exp(2j * np.pi * np.arange(self._length)[:, None] * offsets)
        return self.words * rotations, self._slopes * rotations

    def fit(self, iq: Array, start: int, time: float, offsets: Array) -> Candidate:
        """Fit all words at once, so that none biases another, and take a Newton step in time."""
        step = self._pulse.samples_per_symbol
        heard = self._pulse.matched_filter.at(iq, time, self._length, step).astype(np.complex128)
        words, slopes = self.turned_words(offsets)
        gains = words.conj().T @ heard
        if self._num_words > 1:
            gains = np.linalg.solve(words.conj().T @ words, gains)
        residual, slope = heard - words @ gains, slopes @ gains
        energy, curvature = _energies(heard) + TINY, _energies(slope) + TINY
        unexplained = ((_energies(residual) + TINY) / energy).clip(LEAST_UNEXPLAINED, 1)
        timing_errors = (np.vecdot(slope.T, residual.T).real / curvature).clip(-step, step)
        weights = 2 * self._length * curvature / (energy * unexplained)
        joint = float(weights @ timing_errors / weights.sum())
        distinct = (timing_errors - joint) ** 2 * weights > TIMING_SIGMAS**2
        distinct &= unexplained < 1 - _TIMING_WORD_SNR / self._length
        p_value = chance.p_value(float(unexplained.min()), self._length, self._num_words)
        shares = power(gains) / energy
        word_powers, word_snrs = shares.sum(axis=1) + TINY, self._length * shares / unexplained
        peak = Peak(
            time=start + time + joint,
            cfo=float(word_powers @ offsets / word_powers.sum()),
            match=float(1 - unexplained.min()),
            log_p_value=math.log(p_value * len(energy) + TINY) + self.log_trials,
            antenna_times=start + time + np.where(distinct, timing_errors, joint),
            time_variance=float(1 / weights.sum()),
            word_offsets=np.where(word_snrs.max(axis=1) > _CFO_WORD_SNR, offsets, np.nan),
        )
        # Squared, so that a whole word outscores its two halves taken as two occurrences.
        return Candidate(peak, score=float(((1 - unexplained) ** 2).sum()))

    def refit(self, iq: Array, start: int, offsets: Array) -> Candidate:
        """As `fit`, but exact enough to rank matches that differ by one symbol of the word.

        A Newton step will not do for a word that is nearly a tone, since a delay changes little
        but its gain. So times are tried on a fine grid, with the offsets free to move at each.
        """
        step, matched = self._pulse.samples_per_symbol, self._pulse.matched_filter
        times = self.margin + step * _FINE_SYMBOLS
        heard = np.stack([matched.at(iq, time, self._length, step) for time in times.tolist()])
        energy = power(heard).sum(axis=1, dtype=np.float64)
        floored = energy + _GAIN_WEIGHT * energy.max(axis=0) + TINY
        ramp = 2j * np.pi * (np.arange(self._length) - (self._length - 1) / 2)[:, None]
        free = len(self.offsets) > 1
        for _ in range(_OFFSET_STEPS if free else 1):
            words = self.turned_words(offsets)[0]
            model = np.hstack([words, ramp * words]) if free else words
            fits = np.linalg.pinv(model) @ heard
            profile = ((power(model @ fits).sum(axis=1) / floored) ** 2).sum(axis=1)
            index = peak_position(profile)
            if free:
                below = min(int(index), len(times) - 2)
                fit = fits[below] + (index - below) * (fits[below + 1] - fits[below])
                gains, changes = np.split(fit, 2)
                moves = (changes * gains.conj()).real.sum(1) / (power(gains).sum(1) + TINY)
                offsets = offsets + np.clip(moves, -0.5 / self._length, 0.5 / self._length)
        time = float(np.interp(index, np.arange(len(times)), times))
        peak, score = self.fit(iq, start, time, offsets)
        return Candidate(peak.shifted(start + time - peak.time), score)


def offset_grid(max_cfo: float, length: int) -> Array:
    """Trial offsets that cover +-`max_cfo`, half a bin apart for a word of `length` symbols."""
    per_side = math.ceil(max_cfo * 2 * length)
    return np.arange(-per_side, per_side + 1) / (2 * length)


def offset_bank(words: Array, offsets: Array) -> Array:
    """Conjugates of each word at each offset, of shape (symbols, words * offsets)."""
    rotations = np.exp(2j * np.pi * np.arange(len(words))[:, None, None] * offsets)
    return (words[:, :, None] * rotations).conj().reshape(len(words), -1)


def peak_position(values: Array) -> float:
    """Where the parabola through the largest of `values` and its neighbours peaks."""
    index = int(values.argmax())
    if not 0 < index < len(values) - 1:
        return index
    before, top, after = values[index - 1 : index + 2].tolist()
    bend = before - 2 * top + after
    return index + (0.5 * (before - after) / bend if bend < 0 else 0.0)


def _energies(columns: Array) -> Array:
    return np.vecdot(columns.T, columns.T).real


def power(values: Array) -> Array:
    """The squared magnitude."""
    return values.real**2 + values.imag**2
