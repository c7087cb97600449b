"""The loop over a frame's data: whiten, detect, decide, update, follow the carriers."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.carriers import start_rotors, steer, steer_radios
from sdrwsn.detection.kernels.decisions import AMPLITUDE, decide_jointly, design, second_guess
from sdrwsn.estimation.kernels import FROZEN, GAMMA, SM_NLMS, adapt, move_bound

MMSE, ZF, ML = range(3)

_LOOP_SYMBOLS = 16
# A wrong decision gives a large error, which a set-membership update would fit in one step, ruining
# the estimate. So it takes only symbols whose every bit has this log-likelihood ratio.
_SURE_LLR = 4.0


class Tracker(NamedTuple):
    """An estimator as its kernels take it. `h` is the whitened channel."""

    rule: int
    h: Array
    p: Array
    state: Array


class Output(NamedTuple):
    """For one frame; or with a leading axis, for several. Sources not heard are left at zero."""

    symbols: Array
    llr: Array
    error_norm: Array
    bound: Array
    updated: Array


@kernel
def track(
    tracker: Tracker,
    detector: int,
    received: Array,
    whitener: Array,
    colourer: Array,
    loops: Array,
    radio_of_branch: Array,
    sources: Array,
    output: Output,
    kept: Array,
) -> None:
    """`received` has a row per symbol. The tracker and the loops are updated in place.

    If `kept` has columns, its rows get the decisions as sent, the whitened branches and errors.
    """
    rule, h, p, state = tracker
    count, num_branches = received.shape
    num_sources, num_radios = len(sources), len(loops) - len(sources)
    source_loops, radio_loops = loops[:num_sources], loops[num_sources:]
    weights, sinr = (
        np.empty((num_sources, num_branches), h.dtype),
        np.empty(num_sources, np.float32),
    )
    gram = np.empty((num_sources, num_sources), np.complex128)
    white, error = np.empty(num_branches, h.dtype), np.empty(num_branches, h.dtype)
    decided, gain = np.empty(num_sources, h.dtype), np.empty(num_sources, h.dtype)
    rotors, turns = np.empty(len(loops), h.dtype), np.empty(len(loops), h.dtype)
    pulls, correlation = np.empty(num_sources, np.float32), np.zeros_like(h)
    work, llr = (
        np.empty((num_sources + 2, 2 * num_sources), np.complex128),
        np.empty(2 * num_sources, np.float32),
    )
    amplitude, one, prior = np.float32(AMPLITUDE), np.float32(1), 0.0 if detector == ZF else 1.0
    design(h, prior, gram, weights, sinr)

    for first in range(0, count, _LOOP_SYMBOLS):
        length = min(_LOOP_SYMBOLS, count - first)
        start_rotors(source_loops, 1.0, rotors, turns)
        if num_radios > 1:
            start_rotors(radio_loops, -1.0, rotors[num_sources:], turns[num_sources:])
        pulls[:] = 0
        for n in range(first, first + length):
            for row in range(num_branches):
                white[row] = received[n, row]
            if num_radios > 1:
                _steady_and_whiten(white, rotors, turns, num_sources, radio_of_branch, whitener)

            for source in range(num_sources):
                value = weights[source, 0] * white[0]
                for row in range(1, num_branches):
                    value += weights[source, row] * white[row]
                z = output.symbols[sources[source], n] = value * rotors[source].conjugate()
                scale = np.float32(4) * amplitude * sinr[source]
                llr[2 * source], llr[2 * source + 1] = scale * z.real, scale * z.imag
                point = complex(np.copysign(amplitude, z.real), np.copysign(amplitude, z.imag))
                decided[source] = point * rotors[source]
                # Doubtful decisions pull less on the phase: this is close to tanh(LLR / 2).
                real = min(max(np.float32(0.39) * llr[2 * source], -one), one)
                imag = min(max(np.float32(0.39) * llr[2 * source + 1], -one), one)
                pulls[source] += amplitude * (z.imag * real - z.real * imag)
            if detector == ML:
                decide_jointly(h, white, rotors, work, decided, llr)
            least_llr = np.float32(math.inf)
            for source in range(num_sources):
                rotors[source] *= turns[source]
                output.llr[sources[source], 2 * n] = llr[2 * source]
                output.llr[sources[source], 2 * n + 1] = llr[2 * source + 1]
                least_llr = min(least_llr, abs(llr[2 * source]), abs(llr[2 * source + 1]))

            energy = 0.0
            for row in range(num_branches):
                value = white[row]
                for source in range(num_sources):
                    value -= h[row, source] * decided[source]
                error[row] = value
                energy += value.real * value.real + value.imag * value.imag
            due = rule != FROZEN and (rule < SM_NLMS or energy > state[GAMMA] ** 2)
            if due:
                energy = second_guess(h, decided, error, energy)
            if num_radios > 1:
                for row in range(num_branches):
                    for source in range(num_sources):
                        correlation[row, source] += error[row] * decided[source].conjugate()
            if kept.shape[1]:
                _keep(kept, n, decided, white, error)

            output.error_norm[n], output.bound[n] = math.sqrt(energy), state[GAMMA]
            if rule >= SM_NLMS:
                due = due and energy > state[GAMMA] ** 2 and least_llr > _SURE_LLR
            output.updated[n] = due and adapt(rule, h, p, state, decided, error, energy, gain)
            if output.updated[n]:
                design(h, prior, gram, weights, sinr)
            move_bound(state)

        for source in range(num_sources):
            information = 2.0 * length * sinr[source]
            steer(source_loops[source], pulls[source] / length, information, length, num_radios)
        if num_radios > 1:
            steer_radios(radio_loops, radio_of_branch, h, whitener, colourer, correlation, length)


@part
def whitened(received: Array, whitener: Array) -> Array:
    """What `track` takes for one radio. Several turn within a frame, so it whitens those itself."""
    count, num_branches = received.shape
    real, imag = (
        np.empty((num_branches, count), np.float32),
        np.empty((num_branches, count), np.float32),
    )
    for row in range(num_branches):
        for n in range(count):
            real[row, n], imag[row, n] = received[n, row].real, received[n, row].imag
    result = np.empty((count, num_branches), np.complex64)
    sum_real, sum_imag = np.empty(count, np.float32), np.empty(count, np.float32)
    for row in range(num_branches):
        sum_real[:] = 0
        sum_imag[:] = 0
        for column in range(row + 1):
            weight = np.complex64(whitener[row, column])
            for n in range(count):
                sum_real[n] += weight.real * real[column, n] - weight.imag * imag[column, n]
                sum_imag[n] += weight.real * imag[column, n] + weight.imag * real[column, n]
        for n in range(count):
            result[n, row] = complex(sum_real[n], sum_imag[n])
    return result


@part
def _steady_and_whiten(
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
