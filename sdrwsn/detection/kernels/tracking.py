"""`plain.track`, compiled for the built-in estimators and detectors."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import inlined, kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import AMPLITUDE, Points, bits_per_symbol, mean
from sdrwsn.detection.kernels.decisions import (
    ML,
    ZF,
    decide_jointly,
    design,
    detect_linearly,
    refine_decisions,
)
from sdrwsn.detection.kernels.phase_loops import start_rotors, steer, steer_radios
from sdrwsn.detection.kernels.quiet import Stretch, add_row, detect_while_quiet, scratch_for
from sdrwsn.detection.plain import SURE_LLR
from sdrwsn.detection.spec import Detection
from sdrwsn.estimation.fit import Noise
from sdrwsn.estimation.kernels import BETA, FROZEN, GAMMA, SM_NLMS, adapt, move_bound
from sdrwsn.phy.constellation import SOFT_BIT_SLOPE
from sdrwsn.sync.phase_loops import LOOP_SYMBOLS

# After a stretch in which more errors passed the bound, the short cut would end too soon to pay.
_MOST_DUE = 1


class Tracker(NamedTuple):
    """An estimator as its kernels take it. `h` is the whitened channel."""

    rule: int
    h: Array
    p: Array
    state: Array


class Air(NamedTuple):
    """What a frame's data went through, besides the channel."""

    noise: Noise
    loops: Array
    radio_of_branch: Array
    sources: Array


@kernel
def track(
    tracker: Tracker,
    detector: int,
    points: Points,
    air: Air,
    data: Array,
    span: tuple[int, int],
    out: Detection,
    kept: Array,
) -> None:
    """Detect a `span` of the symbols. The tracker and the loops are updated in place.

    `data` is the branches' planes, of shape (2, branches, symbols); with one radio, whitened.
    If `kept` has columns, its rows get the decisions as sent, the whitened branches and errors.
    """
    rule, h, p, state = tracker
    noise, loops, radio_of_branch, sources = air
    (num_branches, count), prior = h.shape, 0.0 if detector == ZF else 1.0
    (first, end), num_radios = span, len(loops) - count
    weights, sinr = np.empty((count, num_branches), h.dtype), np.empty(count, np.float32)
    white, error = np.empty(num_branches, h.dtype), np.empty(num_branches, h.dtype)
    soft, decided, gain = (
        np.empty(count, h.dtype),
        np.empty(count, h.dtype),
        np.empty(count, h.dtype),
    )
    rotors, turns = np.empty(len(loops), h.dtype), np.empty(len(loops), h.dtype)
    num_bits = bits_per_symbol(points) * count
    llr, phase_errors = np.empty(num_bits, np.float32), np.empty(count, np.float32)
    gram, correlation = np.empty((count, count), np.complex128), np.zeros_like(h)
    information = np.empty(count)
    scratch = np.empty((count + 2, num_bits), np.complex128)
    planes, bound = scratch_for(count), math.inf if rule == FROZEN else state[GAMMA]
    may_be_quiet = rule == FROZEN or (rule >= SM_NLMS and state[BETA] == 0)
    may_be_quiet &= detector != ML and num_radios == 1 and not kept.shape[1]
    num_due = 0
    design(h, prior, gram, weights, sinr)

    for start in range(first, end, LOOP_SYMBOLS):
        length = min(LOOP_SYMBOLS, end - start)
        start_rotors(loops, count, rotors, turns)
        phase_errors[:] = 0
        left = start
        if points is None and may_be_quiet and num_due <= _MOST_DUE:
            stretch = Stretch(start, length, rotors, turns, phase_errors)
            left += detect_while_quiet(h, weights, sinr, bound, data, stretch, planes, sources, out)
            for n in range(start, left):
                out.bound[n], out.updated[n] = state[GAMMA], False
            for source in range(count):
                information[source] = 2.0 * length * sinr[source]
        num_due = 0
        for n in range(left, start + length):
            for row in range(num_branches):
                white[row] = complex(data[0, row, n], data[1, row, n])
            if num_radios > 1:
                steady_and_whiten(white, rotors, turns, count, radio_of_branch, noise.whitener)

            detect_linearly(points, weights, sinr, white, rotors, soft, llr, decided)
            add_phase_errors(points, soft, llr, phase_errors)
            if detector == ML:
                decide_jointly(points, h, white, rotors, scratch, decided, llr)
            least_llr = write_symbol(points, soft, llr, sources, n, out.symbols, out.llr)

            if n == start + length - 1:  # Before an update changes the SINR.
                for source in range(count):
                    information[source] = 2.0 * length * sinr[source]

            energy = find_error(h, decided, white, error)
            due = rule != FROZEN and (rule < SM_NLMS or energy > state[GAMMA] ** 2)
            if due:
                num_due += 1
                energy = refine_decisions(points, h, rotors, decided, error, energy)
                due = rule < SM_NLMS or energy > state[GAMMA] ** 2
            for source in range(count):
                rotors[source] *= turns[source]
            out.error_norm[n], out.bound[n] = math.sqrt(energy), state[GAMMA]
            if num_radios > 1:
                correlate(error, decided, correlation)
            if kept.shape[1]:
                _keep(kept, n, decided, white, error)

            if not due or rule < SM_NLMS or least_llr > SURE_LLR:
                out.updated[n] = due and adapt(rule, h, p, state, decided, error, energy, gain)
                if out.updated[n]:
                    design(h, prior, gram, weights, sinr)
                move_bound(state)
            else:
                out.updated[n] = False

        for source in range(count):
            phase_error = phase_errors[source] / length
            steer(loops[source], phase_error, information[source], length, num_radios)
        if num_radios > 1:
            steer_radios(loops[count:], radio_of_branch, h, noise, correlation, length)


@part
def learn(tracker: Tracker, sent: Array, white: Array, error_norms: Array) -> None:
    """Offer known symbols to the tracker. They have a column each, and `white` is whitened."""
    rule, h, p, state = tracker
    s, gain = np.empty(len(sent), h.dtype), np.empty(len(sent), h.dtype)
    r, error = np.empty(len(white), h.dtype), np.empty(len(white), h.dtype)
    for n in range(sent.shape[1]):
        for source in range(len(s)):
            s[source] = sent[source, n]
        for row in range(len(r)):
            r[row] = white[row, n]
        energy = find_error(h, s, r, error)
        error_norms[n] = math.sqrt(energy)
        if rule < SM_NLMS or energy > state[GAMMA] ** 2:
            adapt(rule, h, p, state, s, error, energy, gain)
        move_bound(state)


@inlined
def add_phase_errors(points: Points, soft: Array, llr: Array, phase_errors: Array) -> None:
    slope, one = np.float32(SOFT_BIT_SLOPE), np.float32(1)
    for source in range(len(soft)):
        if points is None:  # The same, in single precision.
            real = min(max(slope * llr[2 * source], -one), one)
            imag = min(max(slope * llr[2 * source + 1], -one), one)
            z = soft[source]
            phase_errors[source] += np.float32(AMPLITUDE) * (z.imag * real - z.real * imag)
        else:
            phase_errors[source] += (soft[source] * mean(points, llr, source).conjugate()).imag


@inlined
def write_symbol(
    points: Points,
    soft: Array,
    llr: Array,
    sources: Array,
    n: int,
    all_symbols: Array,
    all_llr: Array,
) -> float:
    """Returns the magnitude of the most doubtful bit's ratio."""
    least, width = np.float32(math.inf), bits_per_symbol(points)
    for column in range(len(sources)):
        source = sources[column]
        all_symbols[source, n] = soft[column]
        for bit in range(width):
            all_llr[source, width * n + bit] = ratio = llr[width * column + bit]
            least = min(least, abs(ratio))
    return float(least)


@inlined
def find_error(h: Array, sent: Array, white: Array, error: Array) -> float:
    """error = white - h @ sent. Returns its energy."""
    energy = 0.0
    for row in range(len(white)):
        value = white[row]
        for source in range(len(sent)):
            value -= h[row, source] * sent[source]
        error[row] = value
        energy += value.real * value.real + value.imag * value.imag
    return energy


@part
def correlate(error: Array, decided: Array, correlation: Array) -> None:
    for row in range(len(error)):
        for source in range(len(decided)):
            correlation[row, source] += error[row] * decided[source].conjugate()


@part
def whitened(planes: Array, whitener: Array) -> Array:
    """What `track` takes for one radio. Several turn within a frame, so it whitens those itself."""
    white, length = np.zeros_like(planes), np.uint64(planes.shape[2])
    for row in range(len(whitener)):
        for column in range(row + 1):
            weight = np.complex64(whitener[row, column])
            add_row(white, row, weight, planes, column, np.uint64(0), length)
    return white


@part
def steady_and_whiten(
    branches: Array,
    rotors: Array,
    turns: Array,
    first_radio: int,
    radio_of_branch: Array,
    whitener: Array,
) -> None:
    for row in range(len(branches)):
        branches[row] *= rotors[first_radio + radio_of_branch[row]]
    for radio in range(first_radio, len(rotors)):
        rotors[radio] *= turns[radio]
    for row in range(len(branches) - 1, -1, -1):
        value = 0j
        for column in range(row + 1):
            value += whitener[row, column] * branches[column]
        branches[row] = value


@part
def _keep(kept: Array, n: int, decided: Array, white: Array, error: Array) -> None:
    for source in range(len(decided)):
        kept[source, n] = decided[source]
    for row in range(len(white)):
        kept[len(decided) + row, n], kept[len(decided) + len(white) + row, n] = (
            white[row],
            error[row],
        )
