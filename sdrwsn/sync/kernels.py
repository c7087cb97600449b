"""The compiled following of slots whose place is already known."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array
from sdrwsn.phy.kernels import polyphase
from sdrwsn.sync.slot_finder import GRID_GAIN
from sdrwsn.sync.word_fit import LEAST_UNEXPLAINED, TIMING_SIGMAS

# The largest timing errors, in symbols, that are corrected here: of a slot, and of one antenna in
# it. One Newton step is good only near the peak, so a slot further off is left to the finder.
_MAX_SLOT_ERROR, _MAX_ANTENNA_ERROR = 0.2, 0.4


class Grid(NamedTuple):
    """What `follow_slots` needs to know. Positions are those of the preamble's first symbol."""

    table: Array
    lead: int
    strides: Array
    """From each hop's slot to the next."""
    reach_before: float
    """From a position back to the first sample that its burst's filter weighs."""
    span: int
    """How many samples that filter weighs."""
    step: float
    centre: float
    preamble_index: int
    words: Array
    """(sources, symbols), each rotating at its own offset."""
    slopes: Array
    """How they change per sample of delay."""
    pseudo_inverse: Array
    """Of the words."""
    most_unexplained: float


@kernel
def follow_slots(
    grid: Grid,
    samples: Array,
    base: int,
    expected: float,
    hop_offsets: Array,
    hop: int,
    symbols: Array,
    positions: Array,
    timing: Array,
) -> tuple[int, float]:
    """Filter slot after slot where each should be, for as long as each proves to be there.

    `samples` start at time `base`. `hop_offsets` is how far each hop has lately been off the grid.
    `timing` gets how much later than its slot's position each antenna was sampled.
    Returns how many slots were filled in, and where the grid expects the next.
    """
    slot_limit, antenna_limit = _MAX_SLOT_ERROR * grid.step, _MAX_ANTENNA_ERROR * grid.step
    for index in range(len(symbols)):
        position = expected + hop_offsets[hop]
        if (
            position - grid.reach_before - antenna_limit < base
            or position - grid.reach_before + antenna_limit + grid.span >= base + len(samples)
        ):
            return index, expected
        _filter_slot(grid, samples, base, position, symbols[index])
        unexplained, timing_errors, weights = _fit_words(
            grid, symbols[index, grid.preamble_index :]
        )
        joint = 0.0
        for antenna in range(len(weights)):
            joint += weights[antenna] * timing_errors[antenna] / weights.sum()
        if unexplained > grid.most_unexplained or not abs(joint) < slot_limit:
            return index, expected
        # The prediction is an average of many slots, so it yields only to clear evidence.
        shift = joint if joint**2 * weights.sum() > TIMING_SIGMAS**2 else 0.0
        if shift:
            _filter_slot(grid, samples, base, position + shift, symbols[index])
        for antenna in range(len(weights)):
            own = timing_errors[antenna]
            distinct = (own - joint) ** 2 * weights[antenna] > TIMING_SIGMAS**2
            if distinct and abs(own) < antenna_limit:
                timing[index, antenna] = own - shift
                both = np.empty_like(symbols[index])
                _filter_slot(grid, samples, base, position + own, both)
                for n in range(len(both)):
                    symbols[index, n, antenna] = both[n, antenna]
        positions[index] = position + shift
        expected += grid.strides[hop] + GRID_GAIN * (position + joint - expected)
        hop_offsets[hop] += GRID_GAIN * joint
        hop = (hop + 1) % len(hop_offsets)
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
def _fit_words(grid: Grid, heard: Array) -> tuple[float, Array, Array]:
    """The least share of any antenna's power that the words leave unexplained, and each antenna's
    timing error with its inverse variance.
    """
    (num_words, length), antennas = grid.words.shape, heard.shape[1]
    gains, timing_errors, weights = (
        np.empty(num_words, np.complex128),
        np.empty(antennas),
        np.empty(antennas),
    )
    least = 1.0
    for antenna in range(antennas):
        gains[:] = 0
        for word in range(num_words):
            for n in range(length):
                gains[word] += grid.pseudo_inverse[word, n] * heard[n, antenna]
        energy = residual = curvature = gradient = 1e-300
        for n in range(length):
            value, slope = np.complex128(heard[n, antenna]), 0j
            energy += value.real**2 + value.imag**2
            for word in range(num_words):
                value -= gains[word] * grid.words[word, n]
                slope += gains[word] * grid.slopes[word, n]
            residual += value.real**2 + value.imag**2
            curvature += slope.real**2 + slope.imag**2
            gradient += slope.real * value.real + slope.imag * value.imag
        least = min(least, residual / energy)
        timing_errors[antenna] = gradient / curvature
        weights[antenna] = (
            2 * length * curvature / max(residual, LEAST_UNEXPLAINED * energy)
            if energy > 1e-200
            else 1e-30
        )
    return least, timing_errors, weights
