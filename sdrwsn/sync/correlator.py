"""Finding known words in IQ: detection, timing and carrier offset, in NumPy alone."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.phy.polyphase import padded_slice
from sdrwsn.phy.pulse import Pulse

_TINY = 1e-300
# SNRs over a whole word. At 20 it gives its time to 0.12 symbols RMS, and at 30 its carrier offset
# to 0.07 of a bin. By 10, noise often makes a higher peak than the word's.
_TIMING_WORD_SNR, _CFO_WORD_SNR = 20.0, 30.0
# Noise alone moves a timing estimate this far about once in 400.
TIMING_SIGMAS = 3.0
# Caps a fit's SNR at 60 dB, so that a word without noise does not get an infinite weight.
LEAST_UNEXPLAINED = 1e-6
# The sliding test loses a little between its bins, so it asks only for this power of `false_alarm`.
_PROPOSAL_EXPONENT = 0.8
# Successive searches overlap by a word, so each covers several.
_SEARCH_WORDS = 8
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

    def shifted(self, samples: int) -> "Peak":
        """The same peak, for positions counted from `samples` earlier."""
        return replace(self, time=self.time + samples, antenna_times=self.antenna_times + samples)


class Correlator:
    """Finds `words`, of shape (symbols,) or (symbols, transmitters), sent together with `pulse`.

    Each word may have its own gain at each antenna, and its own carrier offset up to `max_cfo`
    cycles per symbol. The test is on the share of power explained, so level does not matter, and
    noise passes it at one position in `1 / false_alarm`.

    >>> word = np.exp(2j * np.pi * np.random.default_rng(1).random(64))
    >>> samples = np.r_[np.zeros(500), Pulse().shape(word), np.zeros(500)]
    >>> [round(peak.time) - Pulse().delay for peak in Correlator(word, Pulse()).find(samples)]
    [500]
    """

    def __init__(
        self, words: ArrayLike, pulse: Pulse, *, max_cfo: float = 0.0, false_alarm: float = 1e-10
    ) -> None:
        symbols = np.asarray(words, np.complex128)
        symbols = symbols[:, None] if symbols.ndim == 1 else symbols
        if symbols.ndim != 2 or len(symbols) < 2 * symbols.shape[1] + 4:
            raise InputError(f"words of shape {symbols.shape} are too short to search for")
        check_number("max_cfo", max_cfo, 0, 0.25)
        self._log_false_alarm = math.log(check_number("false_alarm", false_alarm, 1e-30, 0.1))
        self._pulse = pulse
        self._words = symbols / np.linalg.norm(symbols, axis=0)
        self._slopes = pulse.slope(self._words)
        self._length, self._num_words = symbols.shape
        self._offsets = offset_grid(max_cfo, self._length)
        self._bank = offset_bank(self._words, self._offsets).astype(np.complex64)
        self._log_trials = self._num_words * math.log(len(self._offsets))
        self._spectra: dict[int, tuple[Array, Array]] = {}

    @property
    def _span(self) -> int:
        return (self._length - 1) * self._pulse.samples_per_symbol + 1

    @property
    def _margin(self) -> int:
        return (
            self._pulse.matched_filter.reach
            + (MAX_REACH_SYMBOLS + 1) * self._pulse.samples_per_symbol
        )

    def window(self, first: int, count: int) -> tuple[int, int]:
        """Start and length of the samples that looking at `count` positions from `first` needs."""
        return first - self._margin, count + self._span + 2 * self._margin

    def find(self, samples: ArrayLike) -> list[Peak]:
        """Every occurrence in `samples`, of shape (n,) or (n, antennas), in order."""
        iq = np.asarray(samples, np.complex64)
        iq = iq[:, None] if iq.ndim == 1 else iq
        peaks, first, count = [], 0, _SEARCH_WORDS * self._span
        while first < len(iq):
            peak = self.search(iq, first, count)
            if peak:
                peaks.append(peak)
            first = round(peak.time) + self._span if peak else first + count
        return peaks

    def search(self, samples: Array, first: int, count: int) -> Peak | None:
        """The first occurrence among `count` positions from `first`."""
        step = self._pulse.samples_per_symbol
        start, length = self.window(first, count)
        shares = self._sliding_shares(_normalised(padded_slice(samples, start, length)), count)
        p_value = math.exp(_PROPOSAL_EXPONENT * self._log_false_alarm - self._log_trials)
        least_share = 1 - betaincinv(self._length - self._num_words, self._num_words, p_value)
        tried = -step
        for position in np.flatnonzero(shares > least_share).tolist():
            if position >= tried + step:
                tried = position + int(shares[position : position + 2 * step].argmax())
                peak = self.measure(samples, first + tried, step)
                if peak.log_p_value < self._log_false_alarm:
                    return peak
        return None

    def measure(self, samples: Array, around: float, reach: int) -> Peak:
        """The best match within `reach` samples (three symbols at most) of `around`."""
        step, matched = self._pulse.samples_per_symbol, self._pulse.matched_filter
        start, length = self.window(round(around), 1)
        iq = _normalised(padded_slice(samples, start, length))
        first = self._margin - reach
        filtered = matched.at(iq, first, self._span + 2 * reach)
        windows = sliding_window_view(filtered, self._span, axis=0)[:, :, ::step]
        windows = windows.reshape(-1, self._length)  # a row for each lag and antenna
        shares = power(windows @ self._bank) / (power(windows).sum(1, keepdims=True) + 1e-30)
        shares = shares.reshape(2 * reach + 1, iq.shape[1], self._num_words, -1)
        # Squaring favours antennas that hear the word over those that do not.
        per_lag = np.sqrt((shares**2).sum(axis=1))
        profile = per_lag.max(axis=2).sum(axis=1)
        lag = int(profile.argmax())
        time = first + peak_position(np.log(profile + 1e-30))
        spacing = 0.5 / self._length
        offsets = [self._offsets[0] + spacing * peak_position(row) for row in np.sqrt(per_lag[lag])]
        return self._fit(iq, start, time, np.array(offsets))

    def turned_words(self, offsets: Array) -> tuple[Array, Array]:
        """The words at `offsets` with unit energy, and how they change per sample of delay."""
        rotations = np.exp(2j * np.pi * np.arange(self._length)[:, None] * offsets)
        return self._words * rotations, self._slopes * rotations

    def _fit(self, iq: Array, start: int, time: float, offsets: Array) -> Peak:
        """Fit all words at once, so that none biases another, and take a Newton step in time."""
        step = self._pulse.samples_per_symbol
        heard = self._pulse.matched_filter.at(iq, time, self._length, step).astype(np.complex128)
        words, slopes = self.turned_words(offsets)
        gains = np.linalg.solve(words.conj().T @ words, words.conj().T @ heard)
        residual = heard - words @ gains
        energy = power(heard).sum(axis=0) + _TINY
        unexplained = np.clip((power(residual).sum(axis=0) + _TINY) / energy, LEAST_UNEXPLAINED, 1)
        slope = slopes @ gains
        curvature = power(slope).sum(axis=0) + _TINY
        timing_errors = np.clip((slope.conj() * residual).real.sum(axis=0) / curvature, -step, step)
        weights = 2 * self._length * curvature / (energy * unexplained)
        joint = float(weights @ timing_errors / weights.sum())
        distinct = (timing_errors - joint) ** 2 * weights > TIMING_SIGMAS**2
        distinct &= unexplained < 1 - _TIMING_WORD_SNR / self._length
        p_value = betainc(self._length - self._num_words, self._num_words, unexplained.min())
        word_powers = power(gains) @ (1 / energy) + _TINY
        word_snrs = self._length * power(gains) / (energy * unexplained)
        return Peak(
            time=start + time + joint,
            cfo=float(word_powers @ offsets / word_powers.sum()),
            match=float(1 - unexplained.min()),
            log_p_value=math.log(p_value * len(energy) + _TINY) + self._log_trials,
            antenna_times=start + time + np.where(distinct, timing_errors, joint),
            time_variance=float(1 / weights.sum()),
            word_offsets=np.where(word_snrs.max(axis=1) > _CFO_WORD_SNR, offsets, np.nan),
        )

    def _sliding_shares(self, iq: Array, count: int) -> Array:
        """For each position, roughly the `match` that `measure` would give."""
        step = self._pulse.samples_per_symbol
        size = _fft_size(len(iq))
        pulse_spectrum, word_spectra = self._search_spectra(size)
        positions = slice(self._margin, self._margin + count)
        best = np.zeros(count)
        for antenna in iq.T:
            spectrum = np.fft.fft(antenna, size) * pulse_spectrum
            heard = power(np.fft.ifft(spectrum)[: size // step * step]).astype(np.float64)
            running = np.r_[np.zeros(step), heard.reshape(-1, step).cumsum(axis=0).ravel()]
            energy = (running[self._length * step :] - running[: -self._length * step])[positions]
            explained = sum(
                power(np.fft.ifft(spectra * spectrum)[:, positions]).max(axis=0)
                for spectra in word_spectra
            )
            # The floor keeps the transform's rounding, in exact silence, from looking like signal.
            best = np.maximum(best, explained / (energy + 1e-9 * energy.max() + _TINY))
        return best

    def _search_spectra(self, size: int) -> tuple[Array, Array]:
        if size not in self._spectra:
            taps = np.roll(padded_slice(self._pulse.taps, 0, size), -self._pulse.delay)
            spread = np.zeros((self._bank.shape[1], size), np.complex64)
            spread[:, : self._span : self._pulse.samples_per_symbol] = self._bank.T.conj()
            word_spectra = np.fft.fft(spread).conj().reshape(self._num_words, -1, size)
            self._spectra[size] = np.fft.fft(taps).real, word_spectra
        return self._spectra[size]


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


def _normalised(iq: Array) -> Array:
    """Without DC, and at a level whose squares are safe in single precision."""
    largest = float(np.abs(iq).max())
    if largest < 1e-30:
        return np.zeros_like(iq)
    scaled = iq * np.float32(1 / largest)
    return scaled - scaled.mean(axis=0)


def power(values: Array) -> Array:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def _fft_size(length: int) -> int:
    power_of_two = 1 << (length - 1).bit_length()
    return next(size for size in (power_of_two * 3 // 4, power_of_two) if size >= length)
