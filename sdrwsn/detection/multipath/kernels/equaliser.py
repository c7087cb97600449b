"""`equaliser.design`, compiled. It works on inner products of taps, and never stacks them."""

import math

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.linear import LOADING


@kernel
def design(taps: Array, window: int, doubt: float) -> tuple[Array, Array, Array]:
    """The `forward`, `feedback` and `channel` of an `Equaliser`."""
    length, num_branches, count = taps.shape
    gram, now, size = _gram(taps, window), (length - 1) * count, window * count

    # Eliminating the later symbols, last first, leaves the information on the present ones.
    # `mixes` says how much of each symbol's matched filter that takes.
    reduced, mixes = gram[:, now:].copy(), np.zeros((count, size), np.complex128)
    for later in range(count, size):
        reduced[later, later] += 1 / doubt
    for pivot in range(size - 1, count - 1, -1):
        first, scale = max(0, (pivot // count - length + 1) * count), 1 / reduced[pivot, pivot].real
        for row in range(first, pivot):  # Symbols further apart than the taps share no vector.
            factor = reduced[pivot, row].conjugate() * scale
            for column in range(first, row + 1):
                reduced[row, column] -= factor * reduced[pivot, column]
    for source in range(count):
        mixes[source, source] = 1
        for later in range(count, size):
            total = 0j
            for column in range(later):
                total += mixes[source, column] * reduced[later, column].conjugate()
            mixes[source, later] = -total * (1 / reduced[later, later].real)

    # The Cholesky factor of the information, whose inverse whitens the filter's output.
    channel = np.zeros((count, count), np.complex128)
    for row in range(count):
        left = max(reduced[row, row].real, 0.0) * (1 + LOADING) + 1e-30
        for above in range(row):
            value = reduced[row, above]
            for k in range(above):
                value -= channel[k, row].conjugate() * channel[k, above]
            value *= 1 / channel[above, above].real
            channel[above, row] = value.conjugate()
            left -= value.real**2 + value.imag**2
            for column in range(size):
                mixes[row, column] -= value * mixes[above, column]
        channel[row, row] = root = math.sqrt(max(left, 1e-30))
        for column in range(size):
            mixes[row, column] *= 1 / root

    forward = np.zeros((count, window * num_branches), np.complex128)
    feedback = np.zeros((count, gram.shape[1]), np.complex128)
    for source in range(count):
        for column in range(size):
            mix, symbol, other = mixes[source, column], column // count, column % count
            for at in range(gram.shape[1]):
                feedback[source, at] += mix * gram[column, at]
            for lag in range(min(length, window - symbol)):
                for branch in range(num_branches):
                    tap = taps[lag, branch, other].conjugate()
                    forward[source, (symbol + lag) * num_branches + branch] += mix * tap
        for other in range(count):
            feedback[source, now + other] = 0
    return forward, feedback, channel


@part
def _gram(taps: Array, window: int) -> Array:
    """Inner products over the window: of each symbol from now on, with each that reaches it.

    A symbol's entry is the next one's, and what the window's last vector adds.
    """
    length, num_branches, count = taps.shape
    span = window + length - 1
    gram = np.zeros((window * count, span * count), np.complex128)
    for first in range(window - 1, -1, -1):
        own_lag = window - 1 - first
        for second in range(first, min(first + 2 * length - 1, span)):
            other_lag = span - 1 - second
            for own in range(count):
                for other in range(count):
                    row, column, total = first * count + own, second * count + other, 0j
                    if own_lag and other_lag:
                        total = gram[row + count, column + count]
                    if own_lag < length and other_lag < length:
                        for branch in range(num_branches):
                            tap = taps[own_lag, branch, own].conjugate()
                            total += tap * taps[other_lag, branch, other]
                    gram[row, column] = total
    return gram
