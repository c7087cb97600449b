"""The time and carrier offset of a known waveform, to the limit that noise sets."""

import math

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.polyphase import padded_slice

_STEPS = 3  # Each squares the error, and a correlator's peak is within a fifth of a sample.
_MARGIN_SAMPLES = 16  # So that what a fractional delay spreads does not wrap round.


def fit_waveform(
    samples: Array, waveform: Array, start_samples: float, cycles_per_sample: float
) -> tuple[float, float]:
    """Refines a rough start and offset of `waveform` in `samples`, by Gauss-Newton steps.

    A correlator's estimates are enough to receive by, but an offset pulls its time by up to a tenth
    of a sample, which is too much for a measurement.
    """
    origin = math.floor(start_samples) - _MARGIN_SAMPLES
    count = len(waveform) + 2 * _MARGIN_SAMPLES
    heard = padded_slice(samples, origin, count)
    spectrum = np.fft.fft(waveform.astype(np.complex128), count)
    per_delay = -2j * np.pi * np.fft.fftfreq(count)
    per_offset = 2j * np.pi * (np.arange(count) - count / 2)
    for _ in range(_STEPS):
        delayed = spectrum * np.exp(per_delay * (start_samples - origin))
        carrier = np.exp(per_offset * cycles_per_sample)
        expected, slope = np.fft.ifft([delayed, per_delay * delayed]) * carrier
        # The last column takes up DC.
        columns = np.stack([expected, slope, per_offset * expected, np.ones(count)], axis=1)
        gain, by_delay, by_offset, _dc = np.linalg.lstsq(columns, heard)[0]
        start_samples += float((by_delay / gain).real)
        cycles_per_sample += float((by_offset / gain).real)
    return start_samples, cycles_per_sample
