"""A radio's round trip: from a burst's timestamp to that of its leak into the same receiver."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.word_fit import TINY, peak_position, power

# For each delay tried. A false round trip would spoil a whole group's slot, so it must be rare.
_FALSE_ALARM = 1e-10
# A parabola through points this close errs by under a thousandth of a sample.
_OVERSAMPLING = 8
# A peak keeps at least this share of its power at the nearest sample.
_BETWEEN_SAMPLES = 0.75


def delay_of(sent: Array, heard: Array, num_symbols: int) -> float | None:
    """Where in `heard` a copy of `sent` starts, if there is one. `sent` holds so many symbols."""
    heard, count = heard - heard.mean(), len(heard) - len(sent) + 1
    size = 1 << (len(heard) - 1).bit_length()
    spectrum = np.fft.fft(heard, size) * np.fft.fft(sent, size).conj()
    energies = np.convolve(power(heard), np.ones(len(sent)), "valid") * power(sent).sum()
    # The floor keeps rounding, in exact silence, from looking like signal.
    shares = power(np.fft.ifft(spectrum)[:count]) / (energies + 1e-6 * energies.max() + TINY)
    best, least = int(shares.argmax()), 1 - most_unexplained(_FALSE_ALARM, num_symbols, 1)
    if shares[best] < _BETWEEN_SAMPLES * least:
        return None
    near = best + np.arange(-_OVERSAMPLING, _OVERSAMPLING + 1) / _OVERSAMPLING
    between = power(np.exp(2j * np.pi * np.outer(near, np.fft.fftfreq(size))) @ spectrum)
    share = shares[best] * between.max() / (between[_OVERSAMPLING] + TINY)
    if share < least:
        return None
    return float(near[0] + peak_position(between) / _OVERSAMPLING)
