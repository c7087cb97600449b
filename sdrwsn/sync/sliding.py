"""The correlator's first look: how well the words match at every position, by FFT."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.polyphase import padded_slice
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync.word_fit import TINY, WordFitter, power

# About what a short pulse's matched filter lets through of the power of a tone outside its band.
LEAKAGE = 1e-3
# An offset lies between two trials, and noise or drift may make either neighbour the best.
_NEAR_TRIALS = 3


class SlidingMatch:
    """At position n: max over offsets f of |sum_k y[n + k step] conj(w_f[k])|^2, over y's energy.

    y is the matched filter's output. The words' shares are summed, and the best antenna counts.
    """

    def __init__(self, fitter: WordFitter, pulse: Pulse) -> None:
        self._fitter, self._pulse = fitter, pulse
        self._spectra: dict[int, Array] = {}

    def shares(self, iq: Array, count: int, leakage: float, near_cfo: float | None) -> Array:
        """For `count` positions from the fitter's `margin`. With `near_cfo`, at few offsets."""
        fitter, step = self._fitter, self._pulse.samples_per_symbol
        length, num_words = fitter.words.shape
        size = _fft_size(len(iq))
        spectra = self._spectra_of(size)
        if near_cfo is not None:
            trials = np.argsort(abs(fitter.offsets - near_cfo))[:_NEAR_TRIALS]
            rows = 1 + len(fitter.offsets) * np.arange(num_words)[:, None] + trials
            spectra = spectra[[0, *rows.flat]]
        positions = slice(fitter.margin, fitter.margin + count)
        best = np.zeros(count)
        for antenna in iq.T:
            products = spectra * np.fft.fft(antenna, size, norm="ortho")
            outputs = np.abs(np.fft.ifft(products, norm="ortho", out=products))
            heard = np.square(outputs[0, : size // step * step], dtype=np.float64)
            if leakage:
                heard[: len(antenna)] += leakage * power(antenna[: len(heard)])
            running = np.zeros(step + len(heard))
            heard.reshape(-1, step).cumsum(axis=0, out=running[step:].reshape(-1, step))
            energy = (running[length * step :] - running[: -length * step])[positions]
            matches = outputs[1:, positions].reshape(num_words, -1, count).max(axis=1)
            explained = np.square(matches).sum(axis=0)
            # The floor keeps the transform's rounding, in exact silence, from looking like signal.
            best = np.maximum(best, explained / (energy + 1e-9 * energy.max() + TINY))
        return best

    def _spectra_of(self, size: int) -> Array:
        """The matched filter's, and then that times each word's at each offset."""
        if size not in self._spectra:
            fitter, pulse = self._fitter, self._pulse
            taps = np.roll(padded_slice(pulse.taps, 0, size), -pulse.delay)
            spread = np.zeros((1 + fitter.bank.shape[1], size), np.complex64)
            spread[0, 0] = 1
            spread[1:, : fitter.span : pulse.samples_per_symbol] = fitter.bank.T
            matched = np.fft.fft(taps).real.astype(np.float32)
            self._spectra[size] = np.fft.ifft(spread) * (size * matched)
        return self._spectra[size]


def _fft_size(length: int) -> int:
    power_of_two = 1 << (length - 1).bit_length()
    return next(size for eighths in (5, 6, 8) if (size := power_of_two * eighths // 8) >= length)
