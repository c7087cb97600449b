"""`plain.track` and `smoothing.detect_again`, compiled for `sm-kalman`.

They are kernels of their own, so that only a receiver that uses them compiles them.
"""

from typing import NamedTuple

import numpy as np

from sdrwsn._jit import inlined, kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import Points
from sdrwsn.detection.kernels.decisions import (
    ML,
    ZF,
    decide_jointly,
    design,
    detect_linearly,
    refine_decisions,
)
from sdrwsn.detection.kernels.echoes import is_dispersive
from sdrwsn.detection.kernels.phase_loops import start_rotors, steer, steer_radios
from sdrwsn.detection.kernels.tracking import (
    Air,
    add_phase_errors,
    correlate,
    find_error,
    steady_and_whiten,
    write_symbol,
)
from sdrwsn.detection.kernels.training import Search, Training
from sdrwsn.detection.spec import Detection
from sdrwsn.estimation.kalman.kernels import step
from sdrwsn.estimation.kalman.state import BOUND, State
from sdrwsn.sync.phase_loops import LOOP_SYMBOLS


class Pass(NamedTuple):
    """What a second pass needs of the first, with a row for each symbol, as in `plain.Steps`."""

    sent: Array
    received: Array
    turns: Array


class Scratch(NamedTuple):
    """Room for one symbol's detection. The channel `h` and the branches are whitened."""

    h: Array
    white: Array
    weights: Array
    gram: Array
    joint: Array
    sinr: Array
    soft: Array
    llr: Array
    phase_errors: Array

    @classmethod
    def blank(cls, num_branches: int, count: int, num_bits: int) -> "Scratch":
        shapes = (num_branches, count), num_branches, (count, num_branches), (count, count)
        h, white, weights, gram = (np.empty(shape, complex) for shape in shapes)
        joint, soft = np.empty((count + 2, num_bits), complex), np.empty(count, complex)
        sinr, llr, phase_errors = np.empty(count), np.empty(num_bits), np.zeros(count)
        return cls(h, white, weights, gram, joint, sinr, soft, llr, phase_errors)


@kernel
def has_echoes(search: Search, training: Training) -> bool:
    return is_dispersive(search, training)


@kernel
def track(
    state: State, detector: int, points: Points, air: Air, room: Scratch, kept: Pass, out: Detection
) -> None:
    """`kept.received` starts as the data, and is whitened in place."""
    noise, loops, radio_of_branch, sources = air
    (num_branches, count), num_symbols = room.h.shape, len(kept.sent)
    num_radios, h = len(loops) - count, state.x[:, :count]
    rotors, turns = np.empty(len(loops), np.complex128), np.empty(len(loops), np.complex128)
    error, gain = np.empty(num_branches, np.complex128), np.empty(2 * count, np.complex128)
    correlation = np.zeros((num_branches, count), np.complex128)
    for index in range(len(loops)):
        rotors[index] = turns[index] = 1  # A single radio's stays so.

    for start in range(0, num_symbols, LOOP_SYMBOLS):
        length = min(LOOP_SYMBOLS, num_symbols - start)
        start_rotors(loops, count, rotors, turns)
        for n in range(start, start + length):
            r, decided = kept.received[n], kept.sent[n]
            steady_and_whiten(r, rotors, turns, count, radio_of_branch, noise.whitener)
            _detect(h, state.whitener, r, rotors, detector, points, room, decided)
            write_symbol(points, room.soft, room.llr, sources, n, out.symbols, out.llr)
            for source in range(count):
                kept.turns[n, source] = rotors[source]
                rotors[source] *= turns[source]

            out.bound[n] = bound = state.scalars[BOUND]
            if find_error(h, decided, r, error) > bound * bound:
                energy = find_error(room.h, decided, room.white, error)
                refine_decisions(points, room.h, kept.turns[n], decided, error, energy)
            out.updated[n], out.error_norm[n] = step(state, decided, r, error, gain)
            if num_radios > 1:
                correlate(error, decided, correlation)

        for source in range(count):
            phase_error, information = room.phase_errors[source] / length, 2.0 * length
            steer(loops[source], phase_error, information * room.sinr[source], length, num_radios)
            room.phase_errors[source] = 0
        if num_radios > 1:
            steer_radios(loops[count:], radio_of_branch, h, noise, correlation, length)


@kernel
def detect_again(
    channels: Array,
    whitener: Array,
    detector: int,
    points: Points,
    sources: Array,
    room: Scratch,
    first: Pass,
    out: Detection,
) -> None:
    for n in range(len(channels)):
        r, rotors = first.received[n], first.turns[n]
        _detect(channels[n], whitener, r, rotors, detector, points, room, first.sent[n])
        write_symbol(points, room.soft, room.llr, sources, n, out.symbols, out.llr)


@inlined
def _detect(
    h: Array,
    whitener: Array,
    r: Array,
    rotors: Array,
    detector: int,
    points: Points,
    room: Scratch,
    decided: Array,
) -> None:
    """`whitener` is lower triangular."""
    for row in range(len(r)):
        white = 0j
        for other in range(row + 1):
            white += whitener[row, other] * r[other]
        room.white[row] = white
        for source in range(len(decided)):
            entry = 0j
            for other in range(row + 1):
                entry += whitener[row, other] * h[other, source]
            room.h[row, source] = entry
    _decide(room, rotors, detector, points, decided)


@part
def _decide(room: Scratch, rotors: Array, detector: int, points: Points, decided: Array) -> None:
    h, white, weights, gram, joint, sinr, soft, llr, phase_errors = room
    design(h, 0.0 if detector == ZF else 1.0, gram, weights, sinr)
    detect_linearly(points, weights, sinr, white, rotors, soft, llr, decided)
    add_phase_errors(points, soft, llr, phase_errors)
    if detector == ML:
        decide_jointly(points, h, white, rotors, joint, decided, llr)
