"""The compiled loop over a frame's data: whiten, detect, decide, update, follow the carriers."""

import math

import numpy as np

from sdrwsn._jit import kernel
from sdrwsn._types import Array
from sdrwsn.estimation.kernels import FROZEN, GAMMA, SM_NLMS, adapt, move_bound

# The columns of a carrier loop: a Kalman filter on phase and rate, in radians and symbols.
PHASE, RATE, PHASE_VARIANCE, COVARIANCE, RATE_VARIANCE, WANDER, STRENGTH = range(7)
LOOP_SIZE = 7
# The columns of the per-symbol trace.
ERROR_NORM, BOUND, UPDATED = range(3)

_LOOP_SYMBOLS = 12
# A wrong decision gives a large error, which a set-membership update would fit in one step, ruining
# the estimate. So it takes only symbols whose every bit has this log-likelihood ratio.
_SURE_LLR = 4.0
_AMPLITUDE = math.sqrt(0.5)


@kernel
def detect_and_track(
    rule: int,
    h: Array,
    p: Array,
    state: Array,
    received: Array,
    whitener: Array,
    colourer: Array,
    prior: float,
    source_loops: Array,
    radio_loops: Array,
    radio_of_branch: Array,
) -> tuple[Array, Array]:
    """Soft symbols (n, sources) and a trace (n, 3). `h` is the whitened channel.

    `prior` is 1 for MMSE and 0 for zero forcing. Estimator and loops are updated in place.
    """
    count, num_branches = received.shape
    num_sources, num_radios = h.shape[1], len(radio_loops)
    soft = np.empty((count, num_sources), np.complex64)
    trace = np.zeros((count, 3), np.float32)
    weights, sinr = np.empty((num_sources, num_branches), h.dtype), np.empty(num_sources)
    gram = np.empty((num_sources, num_sources), np.complex128)
    steady, white, error = np.empty((3, num_branches), h.dtype)
    decided, gain = np.empty((2, num_sources), h.dtype)
    source_rotors, source_turns = np.empty((2, num_sources), h.dtype)
    radio_rotors, radio_turns = np.empty((2, num_radios), h.dtype)
    pulls, correlation = np.empty(num_sources), np.zeros_like(h)
    _design(h, prior, gram, weights, sinr)

    for first in range(0, count, _LOOP_SYMBOLS):
        length = min(_LOOP_SYMBOLS, count - first)
        _start_rotors(source_loops, 1, source_rotors, source_turns)
        _start_rotors(radio_loops, -1, radio_rotors, radio_turns)
        pulls[:] = 0
        for n in range(first, first + length):
            for row in range(num_branches):
                steady[row] = received[n, row] * radio_rotors[radio_of_branch[row]]
                value = whitener[row, 0] * steady[0]
                for column in range(1, row + 1):
                    value += whitener[row, column] * steady[column]
                white[row] = value
            for radio in range(num_radios):
                radio_rotors[radio] *= radio_turns[radio]

            least_llr = math.inf
            for source in range(num_sources):
                value = weights[source, 0] * white[0]
                for row in range(1, num_branches):
                    value += weights[source, row] * white[row]
                z = value * source_rotors[source].conjugate()
                soft[n, source] = z
                margin = min(abs(z.real), abs(z.imag))
                least_llr = min(least_llr, 4 * _AMPLITUDE * sinr[source] * margin)
                point = complex(
                    math.copysign(_AMPLITUDE, z.real), math.copysign(_AMPLITUDE, z.imag)
                )
                decided[source] = point * source_rotors[source]
                source_rotors[source] *= source_turns[source]
                # Doubtful decisions pull less on the phase: this is close to tanh(LLR / 2).
                real = min(max(1.1 * sinr[source] * z.real, -1.0), 1.0)
                imag = min(max(1.1 * sinr[source] * z.imag, -1.0), 1.0)
                pulls[source] += _AMPLITUDE * (z.imag * real - z.real * imag)

            energy = 0.0
            for row in range(num_branches):
                value = white[row]
                for source in range(num_sources):
                    value -= h[row, source] * decided[source]
                error[row] = value
                energy += value.real**2 + value.imag**2
            due = rule != FROZEN and (rule < SM_NLMS or energy > state[GAMMA] ** 2)
            if due:
                energy = _second_guess(h, decided, error, energy)
            if num_radios > 1:
                for row in range(num_branches):
                    for source in range(num_sources):
                        correlation[row, source] += error[row] * decided[source].conjugate()

            trace[n, ERROR_NORM], trace[n, BOUND] = math.sqrt(energy), state[GAMMA]
            if rule >= SM_NLMS:
                due = due and energy > state[GAMMA] ** 2 and least_llr > _SURE_LLR
            if due and adapt(rule, h, p, state, decided, error, energy, gain):
                trace[n, UPDATED] = 1
                _design(h, prior, gram, weights, sinr)
            move_bound(state)

        for source in range(num_sources):
            information = 2 * length * sinr[source]
            _steer(source_loops[source], pulls[source] / length, information, length, num_radios)
        if num_radios > 1:
            _steer_radios(radio_loops, radio_of_branch, h, whitener, colourer, correlation, length)
    return soft, trace


@kernel
def _second_guess(h: Array, decided: Array, error: Array, energy: float) -> float:
    """Move decisions to neighbouring points while that shrinks the error; returns its energy.

    Only the estimator sees these second guesses; the output stays that of the linear detector.
    """
    num_branches, num_sources = h.shape
    for _ in range(2 * num_sources):
        best_saving, best_source, best_move = 0.0, 0, 0j
        for source in range(num_sources):
            along, strength = 0j, 0.0
            for row in range(num_branches):
                along += h[row, source].conjugate() * error[row]
                strength += h[row, source].real ** 2 + h[row, source].imag ** 2
            along *= decided[source].conjugate()
            saving = 2 * (abs(along.imag) - along.real - strength)
            if saving > best_saving:
                best_saving, best_source = saving, source
                best_move = decided[source] * complex(-1, math.copysign(1, along.imag))
        if best_saving == 0:
            break
        decided[best_source] += best_move
        for row in range(num_branches):
            error[row] -= h[row, best_source] * best_move
        energy = max(energy - best_saving, 0.0)
    return energy


@kernel
def _design(h: Array, prior: float, gram: Array, weights: Array, sinr: Array) -> None:
    """The unbiased linear detector for unit white noise."""
    num_branches, size = h.shape
    for row in range(size):
        for column in range(size):
            value = 0j
            for branch in range(num_branches):
                value += np.complex128(h[branch, row]).conjugate() * h[branch, column]
            gram[row, column] = value
        gram[row, row] += prior + 1e-9 * gram[row, row].real + 1e-30
    # Gauss-Jordan in place; a positive definite matrix needs no pivoting.
    for pivot in range(size):
        inverse = 1 / gram[pivot, pivot].real
        gram[pivot, pivot] = 1
        for column in range(size):
            gram[pivot, column] *= inverse
        for row in range(size):
            if row != pivot:
                factor, gram[row, pivot] = gram[row, pivot], 0
                for column in range(size):
                    gram[row, column] -= factor * gram[pivot, column]
    for source in range(size):
        bias = max(1 - prior * gram[source, source].real, 1e-12)
        sinr[source] = bias / gram[source, source].real
        for branch in range(num_branches):
            value = 0j
            for other in range(size):
                value += gram[source, other] * h[branch, other].conjugate()
            weights[source, branch] = value * (1 / bias)


@kernel
def _start_rotors(loops: Array, sign: int, rotors: Array, turns: Array) -> None:
    for index in range(len(loops)):
        phase, rate = sign * loops[index, PHASE], sign * loops[index, RATE]
        rotors[index] = complex(math.cos(phase), math.sin(phase))
        turns[index] = complex(math.cos(rate), math.sin(rate))


@kernel
def _steer(loop: Array, phase_error: float, information: float, length: int, peers: int) -> None:
    """Take a phase error measured over the last `length` symbols, and move on past them."""
    _coast(loop, (length - 1) / 2)
    share = information / (1 + information * loop[PHASE_VARIANCE])
    # Up to `peers` loops see the same error, and together they must not overshoot.
    share = min(share, 1 / (peers * loop[PHASE_VARIANCE] + 1e-30))
    phase_gain, rate_gain = loop[PHASE_VARIANCE] * share, loop[COVARIANCE] * share
    loop[PHASE] += phase_gain * phase_error
    loop[RATE] += rate_gain * phase_error
    loop[RATE_VARIANCE] -= rate_gain * loop[COVARIANCE]
    loop[COVARIANCE] *= 1 - phase_gain
    loop[PHASE_VARIANCE] *= 1 - phase_gain
    _coast(loop, (length + 1) / 2)


@kernel
def _coast(loop: Array, symbols: float) -> None:
    loop[PHASE] += loop[RATE] * symbols
    spread = 2 * loop[COVARIANCE] + symbols * loop[RATE_VARIANCE] + loop[WANDER]
    loop[PHASE_VARIANCE] += symbols * spread
    loop[COVARIANCE] += symbols * loop[RATE_VARIANCE]


@kernel
def _steer_radios(
    loops: Array,
    radio_of_branch: Array,
    h: Array,
    whitener: Array,
    colourer: Array,
    correlation: Array,
    length: int,
) -> None:
    """Each radio's phase error is the part of the error along a turn of that radio's branches."""
    num_branches, num_sources = h.shape
    pulls = np.zeros(len(loops))
    for branch in range(num_branches):
        for source in range(num_sources):
            channel = seen = 0j
            for other in range(num_branches):
                channel += colourer[branch, other] * h[other, source]
                seen += whitener[other, branch].conjugate() * correlation[other, source]
            pulls[radio_of_branch[branch]] += (channel.conjugate() * seen).imag
    correlation[:] = 0
    for radio in range(len(loops)):
        energy = length * loops[radio, STRENGTH] + 1e-30
        _steer(loops[radio], pulls[radio] / energy, 2 * energy, length, len(loops))
