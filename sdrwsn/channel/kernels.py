"""Compiled superposition, convolution and noise."""

import math

import numpy as np

from sdrwsn._jit import inlined, kernel
from sdrwsn._types import Array

# SplitMix64's increment.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Lags that are summed in registers for each pass over the output, which is the slow part.
_LAGS_PER_PASS = 4
# The steps of drawing so much noise pass their results on in the first-level cache.
_NOISE_PIECE_SAMPLES = 1024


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
def add_convolved(air: Array, first: int, burst: Array, responses: Array, knots: Array) -> None:
    """Add `multipath.convolve(burst, responses, knots)` to `air` from column `first`.

    Only the samples from the first knot to the last are added, and none before column 0.
    """
    num_knots, num_listeners, num_lags = responses.shape
    length = len(burst) + num_lags - 1
    # Reversed, and in whole passes. Real and imaginary parts lie apart, so that sums vectorise.
    width = -(-num_lags // _LAGS_PER_PASS) * _LAGS_PER_PASS
    weights = np.zeros((num_knots, num_listeners, width), np.complex64)
    for knot, listener, lag in np.ndindex(responses.shape):
        weights[knot, listener, num_lags - 1 - lag] = responses[knot, listener, lag]
    padded = np.zeros((2, length + width), np.float32)
    for n in range(len(burst)):
        padded[0, num_lags - 1 + n], padded[1, num_lags - 1 + n] = burst[n].real, burst[n].imag
    before, after = np.empty((2, length), np.float32), np.empty((2, length), np.float32)
    for listener in range(num_listeners):
        moves = num_knots > 2 or (responses[0, listener] != responses[1, listener]).any()
        for piece in range(len(knots) - 1):
            start, end = knots[piece], knots[piece + 1]
            low, high = max(0, -first, math.ceil(start)), min(length, math.ceil(end))
            _filter(padded, weights[piece, listener], low, high - low, before)
            if moves:
                _filter(padded, weights[piece + 1, listener], low, high - low, after)
                _blend(before, after, high - low, start - low, end - low)
            target = air[listener, first + low :]
            for n in range(high - low):
                target[n] += np.complex64(complex(before[0, n], before[1, n]))


@inlined
def _filter(padded: Array, weights: Array, start: int, count: int, output: Array) -> None:
    """Output n, for n below `count`, weighs the samples from `start + n` on."""
    for n in range(count):
        output[0, n] = output[1, n] = 0
    for lag in range(0, len(weights), _LAGS_PER_PASS):
        four = weights[lag], weights[lag + 1], weights[lag + 2], weights[lag + 3]
        for n in range(count):
            real, imag = output[0, n], output[1, n]
            for k in range(_LAGS_PER_PASS):
                # Unsigned, an index needs no test for wrapping, which would stop the vectorising.
                at = np.uint64(start + lag + k + n)
                real += four[k].real * padded[0, at] - four[k].imag * padded[1, at]
                imag += four[k].real * padded[1, at] + four[k].imag * padded[0, at]
            output[0, n], output[1, n] = real, imag


@inlined
def _blend(before: Array, after: Array, count: int, start: float, end: float) -> None:
    """Turn `before` into the straight line from itself at `start` to `after` at `end`."""
    origin, slope = np.float32(start), np.float32(1 / (end - start))
    for row in range(2):
        for n in range(count):
            before[row, n] += (np.float32(n) - origin) * slope * (after[row, n] - before[row, n])


@kernel
def add_noise(samples: Array, scale: float, key: int, time: int) -> None:
    """Add CN(0, scale^2) to `samples`, which start at `time`. Each value depends on that alone."""
    scratch = np.empty((3, _NOISE_PIECE_SAMPLES), np.float32)
    for start in range(0, len(samples), _NOISE_PIECE_SAMPLES):
        parts = samples[start : start + _NOISE_PIECE_SAMPLES].view(np.float32)
        count = len(parts) // 2
        uniform, turns, exponents = scratch[0, :count], scratch[1, :count], scratch[2, :count]
        _draw(np.uint64(key) + np.uint64(time + start) * _GOLDEN, uniform, turns)
        _split(uniform, exponents)
        _add_normals(parts, np.float32(scale), uniform, exponents, turns)


@inlined
def _draw(first: np.uint64, uniform: Array, turns: Array) -> None:
    """SplitMix64 from the state `first`: 40 bits for a value in (0, 1], and 24 for an angle."""
    f = np.float32
    for n in range(len(uniform)):
        bits = first + np.uint64(n) * _GOLDEN
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        # In halves that are exact as floats, since AVX2 converts no 64-bit integers.
        high, low = np.int32(bits >> np.uint64(44)), np.int32(bits >> np.uint64(24)) & 0xFFFFF
        uniform[n] = (f(high) * f(2**20) + f(np.int32(low)) + f(0.5)) * f(2.0**-40)
        turns[n] = f(np.int32(bits & np.uint64(0xFFFFFF))) * f(2.0**-24) - f(0.5)


@inlined
def _split(values: Array, exponents: Array) -> None:
    """Take powers of 2 out of `values`, until they lie within sqrt(2) of 1."""
    raw = values.view(np.int32)
    for n in range(len(raw)):
        exponent = np.int32(raw[n] - np.int32(0x3F3504F3)) >> np.int32(23)
        exponents[n], raw[n] = exponent, raw[n] - np.int32(exponent << 23)


@inlined
def _add_normals(
    parts: Array, scale: np.float32, mantissas: Array, exponents: Array, turns: Array
) -> None:
    """Box and Muller's transform, with series for log, sin and cos so that the loop vectorises."""
    f = np.float32
    for n in range(len(turns)):
        z = (mantissas[n] - f(1)) / (mantissas[n] + f(1))
        w = z * z
        series = f(2) + w * (f(2 / 3) + w * (f(2 / 5) + w * f(2 / 7)))
        radius = scale * np.sqrt(np.abs(exponents[n] * f(math.log(2)) + z * series))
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
