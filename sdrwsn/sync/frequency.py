"""The frequency of one complex sinusoid in noise."""

import numpy as np

from sdrwsn._types import Array

_NEWTON_STEPS = 2  # Each cubes the error, which starts at up to an eighth of the peak's width.


def strongest_frequency(values: Array) -> float:
    """The f, in cycles per value, at which |sum_n values[n] exp(-2 pi j f n)| is greatest.

    >>> round(strongest_frequency(np.exp(-2j * np.pi * 0.0123 * np.arange(50))), 6)
    -0.0123
    """
    size = 1 << (4 * len(values) - 1).bit_length()
    frequency = (int(abs(np.fft.fft(values, size)).argmax()) / size + 0.5) % 1 - 0.5
    ramp = -2j * np.pi * (np.arange(len(values)) - (len(values) - 1) / 2)
    for _ in range(_NEWTON_STEPS):
        turned = values * np.exp(ramp * frequency)
        total, slope, curve = turned.sum(), turned @ ramp, turned @ ramp**2
        if (bend := (abs(slope) ** 2 + total.conjugate() * curve).real) < 0:
            frequency -= (total.conjugate() * slope).real / bend
    return float(frequency)
