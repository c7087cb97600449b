"""`stretches.PlainStretches`, compiled for the built-in detectors.

Filters work on planes, of shape (2, channels, symbols). With real and imaginary parts apart, and
time last, their loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import Points, mean
from sdrwsn.detection.kernels.decisions import ML, ZF, decide_jointly, design, detect_linearly
from sdrwsn.detection.kernels.phase_loops import PHASE, RATE, start_rotors, steer, steer_radios
from sdrwsn.detection.multipath.equaliser import Equaliser
from sdrwsn.detection.multipath.stretches import PADDING, Progress
from sdrwsn.detection.plain import SURE_LLR, Steps
from sdrwsn.estimation.fit import Noise


class Setting(NamedTuple):
    detector: int
    branches: Array
    num_known: int
    first_lag: int
    loops: Array
    radio_of_branch: Array


@kernel
def detect(
    setting: Setting,
    points: Points,
    span: tuple[int, int],
    taps: Array,
    noise_taps: Array,
    innovation: Noise,
    equaliser: Equaliser,
    progress: Progress,
    steps: Steps,
) -> None:
    """Detect a `span` of the data symbols, and steer the loops in place."""
    (first, end), (num_taps, num_branches, count) = span, taps.shape
    length, window, order = (
        end - first,
        equaliser.forward.shape[1] // num_branches,
        len(noise_taps) - 1,
    )
    at, num_rows = setting.num_known + first, length + window - 1

    if len(setting.loops) > count + 1:
        _steady(setting, at, setting.first_lag - order, order + num_rows, count, progress.steady)
    steady = _planes(progress.steady, at + setting.first_lag - order, order + num_rows)
    white = _filtered(noise_taps, steady, num_rows)

    forward = np.empty((window, count, num_branches), np.complex128)
    for source in range(count):
        for lag in range(window):
            for branch in range(num_branches):
                tap = equaliser.forward[source, lag * num_branches + branch]
                forward[window - 1 - lag, source, branch] = tap
    _decide(setting, points, first, equaliser, _filtered(forward, white, length), progress, steps)

    decided = _planes(progress.decided, PADDING + at - num_taps + 1, length + num_taps - 1)
    expected = _filtered(taps, decided, length)
    for n in range(length):
        energy, trusted = 0.0, True
        for branch in range(num_branches):
            value = complex(white[0, branch, n], white[1, branch, n])
            error = value - complex(expected[0, branch, n], expected[1, branch, n])
            steps.received[first + n, branch], steps.error[first + n, branch] = value, error
            energy += error.real**2 + error.imag**2
        for lag in range(num_taps):
            row = PADDING + at + n - lag
            trusted &= progress.sure[row]
            for source in range(count):
                steps.sent[first + n, lag * count + source] = progress.decided[row, source]
        progress.error_norms[first + n], progress.trusted[first + n] = math.sqrt(energy), trusted
    if len(setting.loops) > count + 1:
        _steer_radios(setting, span, taps, innovation, steps)


@part
def _decide(
    setting: Setting,
    points: Points,
    first: int,
    equaliser: Equaliser,
    filtered: Array,
    progress: Progress,
    steps: Steps,
) -> None:
    """`equaliser.decide`, and then the sources' loops."""
    _, feedback, h, memory = equaliser
    (_, count, length), width, loops = filtered.shape, steps.llr.shape[2], setting.loops
    gram, weights = np.empty_like(h), np.empty_like(h)
    received, soft = np.empty(count, np.complex128), np.empty(count, np.complex128)
    rotors, turns = np.empty(len(loops), np.complex128), np.empty(len(loops), np.complex128)
    decided, scratch = np.empty_like(soft), np.empty((count + 2, width * count), np.complex128)
    sinr, llr, phase_errors = np.empty(count), np.empty(width * count), np.zeros(count)
    means = progress.means.reshape(-1)
    design(h, 0.0 if setting.detector == ZF else 1.0, gram, weights, sinr)
    start_rotors(loops, count, rotors, turns)

    for n in range(length):
        own, least = PADDING + setting.num_known + first + n, math.inf
        oldest = np.uint64((own - memory) * count)
        for source in range(count):
            value = complex(filtered[0, source, n], filtered[1, source, n])
            for column in range(np.uint64(feedback.shape[1])):
                value -= feedback[source, column] * means[oldest + column]
            received[source] = value
        detect_linearly(points, weights, sinr, received, rotors, soft, llr, decided)
        for source in range(count):
            phase_errors[source] += (soft[source] * mean(points, llr, source).conjugate()).imag
        if setting.detector == ML:
            decide_jointly(points, h, received, rotors, scratch, decided, llr)
        for source in range(count):
            means[own * count + source] = mean(points, llr, source) * rotors[source]
            progress.decided[own, source] = decided[source]
            steps.symbols[first + n, source] = soft[source]
            steps.variance[first + n, source] = 1 / sinr[source]
            steps.turn[first + n, source] = rotors[source]
            rotors[source] *= turns[source]
            for bit in range(width):
                steps.llr[first + n, source, bit] = ratio = llr[width * source + bit]
                least = min(least, abs(ratio))
        progress.sure[own] = least > SURE_LLR

    for source in range(count):
        error, information = phase_errors[source] / length, 2.0 * length * sinr[source]
        steer(loops[source], error, information, length, len(loops) - count)


@part
def _steady(setting: Setting, at: int, ahead: int, length: int, count: int, steady: Array) -> None:
    """Turn back each radio's carrier in `length` rows, from so far `ahead` of row `at`."""
    for branch in range(steady.shape[1]):
        loop = count + setting.radio_of_branch[branch]
        rate = setting.loops[loop, RATE]
        phase = setting.loops[loop, PHASE] + rate * ahead
        rotor = complex(math.cos(phase), -math.sin(phase))
        turn = complex(math.cos(rate), -math.sin(rate))
        for row in range(at + ahead, at + ahead + length):
            steady[row, branch] = setting.branches[row, branch] * rotor
            rotor *= turn


@part
def _steer_radios(
    setting: Setting, span: tuple[int, int], taps: Array, innovation: Noise, steps: Steps
) -> None:
    (first, end), (_, num_branches, count), size = span, taps.shape, steps.sent.shape[1]
    h = np.empty((num_branches, size), np.complex128)
    correlation = np.zeros((num_branches, size), np.complex128)
    for branch in range(num_branches):
        for column in range(size):
            h[branch, column] = taps[column // count, branch, column % count]
        for n in range(first, end):
            for column in range(size):
                correlation[branch, column] += (
                    steps.error[n, branch] * steps.sent[n, column].conjugate()
                )
    loops = setting.loops[count:]
    steer_radios(loops, setting.radio_of_branch, h, innovation, correlation, end - first)


@part
def _planes(rows: Array, first: int, length: int) -> Array:
    planes = np.empty((2, rows.shape[1], length))
    for n in range(length):
        for channel in range(rows.shape[1]):
            value = rows[first + n, channel]
            planes[0, channel, n], planes[1, channel, n] = value.real, value.imag
    return planes


@part
def _filtered(taps: Array, planes: Array, length: int) -> Array:
    """The sum over lags of `taps[lag] @ planes[n - lag]`, from the first n that has them all."""
    num_lags, num_outputs, num_inputs = taps.shape
    result = np.zeros((2, num_outputs, length))
    for output in range(num_outputs):
        for lag in range(num_lags):
            shift = np.uint64(num_lags - 1 - lag)
            for source in range(num_inputs):
                tap = taps[lag, output, source]
                if tap == 0:  # A whitener is half zeros, and short branches' taps are too.
                    continue
                for n in range(np.uint64(length)):
                    real, imag = planes[0, source, shift + n], planes[1, source, shift + n]
                    result[0, output, n] += tap.real * real - tap.imag * imag
                    result[1, output, n] += tap.real * imag + tap.imag * real
    return result
