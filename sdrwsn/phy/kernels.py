"""The compiled polyphase filter."""

import math

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array

# Below this, in cycles per sample, a filter left at the centre loses less than -50 dB.
_NEGLIGIBLE_OFFSET = 0.001
# How far, in rows of the table, a run may drift: less than the rounding to a row adds.
_RUN_DRIFT_ROWS = 0.25


@kernel
def polyphase(
    samples: Array, table: Array, start: float, step: float, centre: float, lead: int, output: Array
) -> None:
    """Output k weighs the samples from `start + k * step` on; the filter's peak is `lead` later.

    The table has a row of taps for each fraction of a sample. Outputs are computed in runs that
    share a row and lie a whole stride apart, which lets them be vectorised.
    """
    (length, channels), count = samples.shape, len(output)
    phases, width, stride = table.shape[0] - 1, table.shape[1], max(1, round(step))
    run = min(count, max(1, int(_RUN_DRIFT_ROWS / (phases * abs(step - stride) + 1e-9))))
    # Sample n lies at [n % stride, n // stride], as a real and an imaginary part.
    split = np.empty((stride, 2 * (length // stride + 1)), np.float32)
    sums = np.empty(2 * run, np.float32)
    for channel in range(channels):
        for branch in range(stride):
            for n in range((length - branch + stride - 1) // stride):
                value = samples[branch + n * stride, channel]
                split[branch, 2 * n], split[branch, 2 * n + 1] = value.real, value.imag
            if abs(centre) > _NEGLIGIBLE_OFFSET:
                _rotate(split[branch].view(np.complex64), -centre * branch, -centre * stride)
        for first in range(0, count, run):
            size = min(run, count - first)
            position = max(0.0, start + first * step + (size - 1) * (step - stride) / 2)
            taps, whole = table[round(position % 1 * phases)], int(position)
            sums[:] = 0
            for tap in range(0, width, 2):
                a, b = whole + tap, whole + tap + 1
                left, right = (
                    split[a % stride, 2 * (a // stride) :],
                    split[b % stride, 2 * (b // stride) :],
                )
                weight_a, weight_b = taps[tap], taps[tap + 1]
                for n in range(2 * size):
                    sums[n] += weight_a * left[n] + weight_b * right[n]
            if abs(centre) > _NEGLIGIBLE_OFFSET:
                _rotate(
                    sums.view(np.complex64), centre * (start + first * step + lead), centre * step
                )
            for n in range(size):
                output[first + n, channel] = complex(sums[2 * n], sums[2 * n + 1])


@part
def _rotate(values: Array, phase: float, frequency: float) -> None:
    phasor, increment = np.exp(2j * math.pi * phase), np.exp(2j * math.pi * frequency)
    for n in range(len(values)):
        values[n] *= phasor
        phasor *= increment
