"""Compiled superposition."""

import math

import numpy as np

from sdrwsn._jit import kernel
from sdrwsn._types import Array


@kernel
def superpose(air: Array, first: int, burst: Array, gains: Array) -> None:
    """Add `burst` to each row of `air` from column `first`, scaled by that row's column of `gains`.

    The rows of `gains` are spread evenly from the burst's first sample to the one after its last.
    """
    num_pieces = len(gains) - 1
    spacing = len(burst) / num_pieces
    for listener in range(air.shape[0]):
        for piece in range(num_pieces):
            low, high = (
                math.ceil(piece * spacing),
                min(math.ceil((piece + 1) * spacing), len(burst)),
            )
            slope = np.complex64((gains[piece + 1, listener] - gains[piece, listener]) / spacing)
            gain = np.complex64(gains[piece, listener] + slope * (low - piece * spacing))
            source, target = burst[low:high], air[listener, first + low : first + high]
            for n in range(len(source)):
                step = np.float32(n)
                now = complex(gain.real + step * slope.real, gain.imag + step * slope.imag)
                target[n] += np.complex64(now) * source[n]
