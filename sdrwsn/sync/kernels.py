"""The compiled following of slots whose place is known, and of bursts that are due."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import kernel, light_kernel, part
from sdrwsn._types import Array
from sdrwsn.phy.kernels import polyphase
from sdrwsn.sync.word_fit import ECHO_SYMBOLS, GRID_GAIN, LEAST_UNEXPLAINED, TIMING_SIGMAS

# The largest timing errors, in symbols, that are corrected here: of a slot, and of one antenna in
# it. One Newton step is good only near the peak, so a slot further off is left to the finder.
_MAX_SLOT_ERROR, _MAX_ANTENNA_ERROR = 0.2, 0.4
_SCAN_BLOCK = 256  # Positions scanned at a time; the scan ends with the block that has the burst.
# Against the share that its first symbols explain. The whole word's is less if the carrier moved.
_STEADY_CARRIER = 0.9
_NEWTON_STEPS = 2  # The scan's time is up to a quarter of a symbol out, too far for one.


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


class Scan(NamedTuple):
    """What `follow_bursts` needs besides. Words have unit energy, and the last burst's carrier."""

    word: Array
    """The first of the known symbols."""
    least_share: float
    pilots: Array
    """(hops, symbols)."""
    least_pilot_share: float
    soonest: float
    """From a burst's position to where the scan for the next begins."""
    waited: float
    """How long that scan is."""
    after: int
    """How many samples a burst needs after its position."""


class Found(NamedTuple):
    """A row for each slot."""

    symbols: Array
    positions: Array
    timing: Array
    """How much later than its slot's position each antenna was sampled."""


@light_kernel
def follow_slots(
    grid: Grid,
    samples: Array,
    base: int,
    expected: float,
    hop_offsets: Array,
    hop: int,
    found: Found,
) -> tuple[int, float]:
    """Filter slot after slot where each should be, for as long as each proves to be there.

    `samples` start at time `base`. `hop_offsets` is how far each hop has lately been off the grid.
    Returns how many slots were filled in, and where the grid expects the next.
    """
    for index in range(len(found.positions)):
        position = expected + hop_offsets[hop]
        error = _take_slot(grid, samples, base, position, found, index)
        if math.isnan(error):
            return index, expected
        expected += grid.strides[hop] + GRID_GAIN * (position + error - expected)
        hop_offsets[hop] += GRID_GAIN * error
        hop = (hop + 1) % len(hop_offsets)
    return len(found.positions), expected


@kernel
def follow_bursts(
    grid: Grid, scan: Scan, samples: Array, base: int, first: float, hop: int, found: Found
) -> tuple[int, float]:
    """As `follow_slots`, but each slot is scanned for, from `first` on, and must show its hop."""
    for index in range(len(found.positions)):
        if first + scan.waited + scan.after >= base + len(samples):
            return index, first
        symbols = found.symbols[index]
        known = symbols[grid.preamble_index :]
        position = _scan(grid, scan, samples, base, round(first), round(first + scan.waited))
        for _ in range(_NEWTON_STEPS):
            if math.isnan(position):
                return index, first
            head = symbols[: grid.preamble_index + grid.words.shape[1]]
            _filter_slot(grid, samples, base, position, head)
            error = _fit_words(grid, known)[1]
            position += error if abs(error) < grid.step / 2 else math.nan
        if (
            math.isnan(position)
            or math.isnan(_take_slot(grid, samples, base, position, found, index))
            or _share(grid.words[0], known) < _STEADY_CARRIER * _share(scan.word, known)
            or (len(scan.pilots) > 1 and _share(scan.pilots[hop], symbols) < scan.least_pilot_share)
        ):
            return index, first
        first = found.positions[index] + scan.soonest
        hop = (hop + 1) % len(scan.pilots)
    return len(found.positions), first


@part
def _scan(grid: Grid, scan: Scan, samples: Array, base: int, first: int, end: int) -> float:
    """`SlidingMatch` at one carrier: the strongest path of the first match, or else NaN."""
    step = round(grid.step)
    span = (len(scan.word) - 1) * step
    filtered = np.empty((_SCAN_BLOCK + span, samples.shape[1]), np.complex64)
    work = np.empty((6, len(filtered)), np.float32)
    real, imag, power = work[0], work[1], work[2]
    sum_real, sum_imag, energy = work[3], work[4], work[5]
    best, position = scan.least_share, math.nan
    for start in range(first, end, _SCAN_BLOCK):
        if start > position + ECHO_SYMBOLS * step:
            break
        count, low = min(_SCAN_BLOCK, end - start), start - grid.lead - base
        window = samples[low : low + count + span + grid.table.shape[1] + 1]
        polyphase(window, grid.table, 0.0, 1.0, grid.centre, grid.lead, filtered[: count + span])
        for antenna in range(samples.shape[1]):
            for n in range(count + span):
                real[n], imag[n] = filtered[n, antenna].real, filtered[n, antenna].imag
                power[n] = real[n] ** 2 + imag[n] ** 2
                sum_real[n] = sum_imag[n] = energy[n] = 0
            for k in range(len(scan.word)):
                a, b = np.float32(scan.word[k].real), np.float32(scan.word[k].imag)
                x, y, p = real[k * step :], imag[k * step :], power[k * step :]
                for n in range(count):
                    sum_real[n] += a * x[n] + b * y[n]
                    sum_imag[n] += a * y[n] - b * x[n]
                    energy[n] += p[n]
            for n in range(count):
                explained = sum_real[n] ** 2 + sum_imag[n] ** 2
                if explained > best * energy[n]:
                    best, position = explained / energy[n], start + n
    return position


@part
def _share(word: Array, symbols: Array) -> float:
    """Of the best antenna's energy, in as many `symbols`, that a `word` of unit energy explains."""
    best = 0.0
    for antenna in range(symbols.shape[1]):
        match, energy = 0j, 1e-300
        for n in range(len(word)):
            value = np.complex128(symbols[n, antenna])
            match += value * word[n].conjugate()
            energy += value.real**2 + value.imag**2
        best = max(best, (match.real**2 + match.imag**2) / energy)
    return best


@part
def _take_slot(
    grid: Grid, samples: Array, base: int, position: float, found: Found, index: int
) -> float:
    """Fill in row `index` from the slot near `position`. Returns its timing error, or else NaN."""
    symbols, antenna_limit = found.symbols[index], _MAX_ANTENNA_ERROR * grid.step
    start = position - grid.reach_before
    if start - antenna_limit < base or start + antenna_limit + grid.span >= base + len(samples):
        return math.nan
    _filter_slot(grid, samples, base, position, symbols)
    unexplained, joint, errors, weights = _fit_words(grid, symbols[grid.preamble_index :])
    if unexplained > grid.most_unexplained or not abs(joint) < _MAX_SLOT_ERROR * grid.step:
        return math.nan
    # The prediction is an average of many slots, so it yields only to clear evidence.
    shift = joint if joint**2 * weights.sum() > TIMING_SIGMAS**2 else 0.0
    if shift:
        _filter_slot(grid, samples, base, position + shift, symbols)
    for antenna in range(len(weights)):
        own = errors[antenna]
        if (own - joint) ** 2 * weights[antenna] > TIMING_SIGMAS**2 and abs(own) < antenna_limit:
            found.timing[index, antenna] = own - shift
            both = np.empty_like(symbols)
            _filter_slot(grid, samples, base, position + own, both)
            for n in range(len(both)):
                symbols[n, antenna] = both[n, antenna]
    found.positions[index] = position + shift
    return joint


@part
def _filter_slot(grid: Grid, samples: Array, base: int, position: float, output: Array) -> None:
    # The fraction comes from the stream's time, so that `base` cannot change the rounding.
    start = position - grid.reach_before
    first = math.floor(start) - base
    span = math.ceil(len(output) * grid.step) + grid.table.shape[1] + 1
    polyphase(
        samples[first : first + span],
        grid.table,
        start % 1,
        grid.step,
        grid.centre,
        grid.lead,
        output,
    )


@part
def _fit_words(grid: Grid, heard: Array) -> tuple[float, float, Array, Array]:
    """The least share of any antenna's power that the words leave unexplained, the joint timing
    error, and each antenna's with its inverse variance.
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
    joint = 0.0
    for antenna in range(antennas):
        joint += weights[antenna] * timing_errors[antenna] / weights.sum()
    return least, joint, timing_errors, weights
