"""Compiled filtering."""

import numpy as np

from sdrwsn._jit import kernel
from sdrwsn._types import Array


@kernel
def polyphase(
    samples: Array, table: Array, start: float, count: int, step: float, centre: float, lead: int
) -> Array:
    """Output k weighs the samples from `start + k * step` on; the filter's peak is `lead` later."""
    length, channels = samples.shape
    phases, width = table.shape[0] - 1, table.shape[1]
    real = np.empty((channels, length), np.float32)
    imag = np.empty((channels, length), np.float32)
    rotor, turn = 1.0 + 0.0j, np.exp(-2j * np.pi * centre)
    for n in range(length):
        for channel in range(channels):
            value = samples[n, channel] * np.complex64(rotor)
            real[channel, n], imag[channel, n] = value.real, value.imag
        rotor *= turn

    output = np.empty((count, channels), np.complex64)
    rotor, turn = np.exp(2j * np.pi * centre * (start + lead)), np.exp(2j * np.pi * centre * step)
    for k in range(count):
        position = start + k * step
        # Unsigned indices spare the check for negative ones, which would stop vectorisation.
        first = np.uint64(position)
        phase = np.uint64((position - first) * phases + 0.5)
        for channel in range(channels):
            sum_real = sum_imag = np.float32(0)
            for tap in range(width):
                at = first + np.uint64(tap)
                sum_real += table[phase, tap] * real[channel, at]
                sum_imag += table[phase, tap] * imag[channel, at]
            output[k, channel] = complex(sum_real, sum_imag) * rotor
        rotor *= turn
    return output
