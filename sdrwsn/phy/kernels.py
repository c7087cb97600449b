"""Compiled filtering, and the following of slots whose place is already known."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array

# Below this, in cycles per sample, a filter left at the centre loses less than -50 dB.
_NEGLIGIBLE_OFFSET = 0.001
_SIGNIFICANT_SIGMAS = 3.0
GRID_GAIN = 0.25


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
    run = min(count, max(1, int(0.25 / (phases * abs(step - stride) + 1e-9))))
    # Sample n lies at [n % stride, n // stride], as a real and an imaginary part.
    split = np.empty((stride, 2 * (length // stride + 1)), np.float32)
    sums = np.empty(2 * run, np.float32)
    for channel in range(channels):
        for branch in range(stride):
            for n in range((length - branch + stride - 1) // stride):
                value = samples[branch + n * stride, channel]
                split[branch, 2 * n], split[branch, 2 * n + 1] = value.real, value.imag
            if abs(centre) > _NEGLIGIBLE_OFFSET:
                _turn(split[branch].view(np.complex64), -centre * branch, -centre * stride)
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
                _turn(
                    sums.view(np.complex64), centre * (start + first * step + lead), centre * step
                )
            for n in range(size):
                output[first + n, channel] = complex(sums[2 * n], sums[2 * n + 1])


@part
def _turn(values: Array, phase: float, frequency: float) -> None:
    rotor, turn = np.exp(2j * math.pi * phase), np.exp(2j * math.pi * frequency)
    for n in range(len(values)):
        values[n] *= rotor
        rotor *= turn


class Grid(NamedTuple):
    """What `follow_slots` needs to know. Positions are those of the preamble's first symbol."""

    table: Array
    lead: int
    slot_samples: int
    reach_before: float
    """From a position back to the first sample that its burst's filter weighs."""
    span: int
    """How many samples that filter weighs."""
    step: float
    centre: float
    preamble_index: int
    words: Array
    """(sources, symbols), each turning at its own offset."""
    slopes: Array
    """How they change with lateness."""
    solver: Array
    """The words' pseudo-inverse."""
    most_unexplained: float


@kernel
def follow_slots(
    grid: Grid,
    samples: Array,
    base: int,
    expected: float,
    skews: Array,
    hop: int,
    symbols: Array,
    positions: Array,
) -> tuple[int, float]:
    """Filter slot after slot where each should be, for as long as each proves to be there.

    `samples` start at time `base`. `skews` is how far each hop has lately been from the grid.
    Returns how many slots were filled in, and where the grid expects the next.
    """
    tolerance = 0.1 * grid.step
    for index in range(len(symbols)):
        position = expected + skews[hop]
        if (
            position - grid.reach_before - 4 * tolerance < base
            or position - grid.reach_before + 4 * tolerance + grid.span >= base + len(samples)
        ):
            return index, expected
        _filter_slot(grid, samples, base, position, symbols[index])
        unexplained, lateness, weights = _check(grid, symbols[index, grid.preamble_index :])
        joint = 0.0
        for antenna in range(len(weights)):
            joint += weights[antenna] * lateness[antenna] / weights.sum()
        if unexplained > grid.most_unexplained or not abs(joint) < 2 * tolerance:
            return index, expected
        # The prediction is an average of many slots, so it yields only to clear evidence.
        shift = joint if joint**2 * weights.sum() > _SIGNIFICANT_SIGMAS**2 else 0.0
        if shift:
            _filter_slot(grid, samples, base, position + shift, symbols[index])
        for antenna in range(len(weights)):
            own = lateness[antenna]
            if (own - joint) ** 2 * weights[antenna] > _SIGNIFICANT_SIGMAS**2 and abs(
                own
            ) < 4 * tolerance:
                both = np.empty_like(symbols[index])
                _filter_slot(grid, samples, base, position + own, both)
                for n in range(len(both)):
                    symbols[index, n, antenna] = both[n, antenna]
        positions[index] = position + shift
        expected += grid.slot_samples + GRID_GAIN * (position + joint - expected)
        skews[hop] += GRID_GAIN * joint
        hop = (hop + 1) % len(skews)
    return len(symbols), expected


@part
def _filter_slot(grid: Grid, samples: Array, base: int, position: float, output: Array) -> None:
    # The fraction comes from the stream's time, so that `base` cannot change the rounding.
    start = position - grid.reach_before
    first = math.floor(start) - base
    polyphase(
        samples[first : first + grid.span],
        grid.table,
        start % 1,
        grid.step,
        grid.centre,
        grid.lead,
        output,
    )


@part
def _check(grid: Grid, heard: Array) -> tuple[float, Array, Array]:
    """The least share of any antenna's power that the words leave unexplained, and each antenna's
    lateness with its inverse variance.
    """
    (num_words, length), antennas = grid.words.shape, heard.shape[1]
    gains, lateness, weights = (
        np.empty(num_words, np.complex128),
        np.empty(antennas),
        np.empty(antennas),
    )
    least = 1.0
    for antenna in range(antennas):
        gains[:] = 0
        for word in range(num_words):
            for n in range(length):
                gains[word] += grid.solver[word, n] * heard[n, antenna]
        energy = left = curvature = pull = 1e-300
        for n in range(length):
            value, slope = np.complex128(heard[n, antenna]), 0j
            energy += value.real**2 + value.imag**2
            for word in range(num_words):
                value -= gains[word] * grid.words[word, n]
                slope += gains[word] * grid.slopes[word, n]
            left += value.real**2 + value.imag**2
            curvature += slope.real**2 + slope.imag**2
            pull += slope.real * value.real + slope.imag * value.imag
        least = min(least, left / energy)
        lateness[antenna] = pull / curvature
        weights[antenna] = (
            2 * length * curvature / max(left, 1e-6 * energy) if energy > 1e-200 else 1e-30
        )
    return least, lateness, weights
