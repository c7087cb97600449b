"""Compiled superposition and noise."""

import math

import numpy as np

from sdrwsn._jit import kernel
from sdrwsn._types import Array

# SplitMix64's increment.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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


@kernel
def add_noise(samples: Array, scale: float, key: int, time: int) -> None:
    """Add CN(0, scale^2) to `samples`, which start at `time`. Each value depends on that alone.

    The bits are SplitMix64's, and the transform Box and Muller's, with series in place of the
    library's log, sin and cos so that the loop vectorises.
    """
    parts, f = samples.view(np.float32), np.float32
    first = np.uint64(key) + np.uint64(time) * _GOLDEN
    uniform, turns = np.empty(len(samples), np.float32), np.empty(len(samples), np.float32)
    for n in range(len(samples)):
        bits = first + np.uint64(n) * _GOLDEN
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        uniform[n] = (f(np.int64(bits >> np.uint64(24))) + f(0.5)) * f(2.0**-40)
        turns[n] = f(np.int32(bits & np.uint64(0xFFFFFF))) * f(2.0**-24) - f(0.5)

    # A float's exponent and mantissa, split so that the mantissa lies within sqrt(2) of 1.
    raw, exponents = uniform.view(np.int32), np.empty(len(samples), np.float32)
    for n in range(len(samples)):
        exponent = np.int32(raw[n] - np.int32(0x3F3504F3)) >> np.int32(23)
        exponents[n], raw[n] = exponent, raw[n] - np.int32(exponent << 23)
    for n in range(len(samples)):
        z = (uniform[n] - f(1)) / (uniform[n] + f(1))
        w = z * z
        series = f(2) + w * (f(2 / 3) + w * (f(2 / 5) + w * f(2 / 7)))
        radius = f(scale) * np.sqrt(np.abs(exponents[n] * f(math.log(2)) + z * series))
        half = f(math.pi) * turns[n]
        w = half * half
        sine = half * (
            f(1) + w * (f(-1 / 6) + w * (f(1 / 120) + w * (f(-1 / 5040) + w * f(1 / 362880))))
        )
        cosine = f(1) + w * (
            f(-1 / 2)
            + w * (f(1 / 24) + w * (f(-1 / 720) + w * (f(1 / 40320) - w * f(1 / 3628800))))
        )
        parts[2 * n] += radius * (cosine * cosine - sine * sine)
        parts[2 * n + 1] += radius * f(2) * sine * cosine
