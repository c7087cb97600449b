"""`tracking.track`'s short cut for QPSK and a linear detector, while nothing updates the estimate.

Symbols then do not depend on each other, so a stretch is detected at once, and kept up to its
first error beyond the bound. It works on planes, of shape (2, rows, symbols): with real and
imaginary parts apart, and time last, its loops vectorise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdrwsn._jit import inlined, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import AMPLITUDE
from sdrwsn.detection.spec import Detection
from sdrwsn.estimation.vectors import borrowed
from sdrwsn.phy.constellation import SOFT_BIT_SLOPE
from sdrwsn.sync.phase_loops import LOOP_SYMBOLS


class Stretch(NamedTuple):
    """The symbols between two steers of the sources' phase loops."""

    start: int
    length: int
    rotors: Array
    turns: Array
    phase_errors: Array


@part
def scratch_for(num_sources: int) -> Array:
    """Planes of the carriers, soft symbols and decisions, and of one branch's error."""
    return np.empty((4, 2, num_sources, LOOP_SYMBOLS), np.float32)


@part
def detect_while_quiet(
    h: Array,
    weights: Array,
    sinr: Array,
    bound: float,
    white: Array,
    stretch: Stretch,
    scratch: Array,
    sources: Array,
    out: Detection,
) -> int:
    """Returns how many symbols it kept. The stretch's rotors and phase errors move past those."""
    rotors, turns, phase_errors = stretch.rotors, stretch.turns, stretch.phase_errors
    scratch, white = borrowed(scratch), borrowed(white)
    (num_branches, count), f = h.shape, np.float32
    # Unsigned, an index needs no test for wrapping, which would stop the vectorising.
    first, length = np.uint64(stretch.start), np.uint64(stretch.length)
    carriers, soft, decided, error = scratch[0], scratch[1], scratch[2], scratch[3]
    amplitude = f(AMPLITUDE)
    for source in range(count):
        rotor = rotors[source]
        for n in range(length):
            carriers[0, source, n], carriers[1, source, n] = rotor.real, rotor.imag
            soft[0, source, n] = soft[1, source, n] = 0
            rotor *= turns[source]
        for row in range(num_branches):
            add_row(soft, source, weights[source, row], white, row, first, length)
        for n in range(length):
            rotor = complex(carriers[0, source, n], carriers[1, source, n])
            z = complex(soft[0, source, n], soft[1, source, n]) * rotor.conjugate()
            sent = complex(np.copysign(amplitude, z.real), np.copysign(amplitude, z.imag)) * rotor
            soft[0, source, n], soft[1, source, n] = z.real, z.imag
            decided[0, source, n], decided[1, source, n] = sent.real, sent.imag

    norms = borrowed(out.error_norm)
    for n in range(length):
        norms[first + n] = 0
    for row in range(num_branches):
        for n in range(length):
            error[0, 0, n], error[1, 0, n] = white[0, row, first + n], white[1, row, first + n]
        for source in range(count):
            add_row(error, 0, -h[row, source], decided, source, np.uint64(0), length)
        for n in range(length):
            norms[first + n] += error[0, 0, n] ** 2 + error[1, 0, n] ** 2
    kept = np.uint64(0)
    while kept < length and not norms[first + kept] > bound**2:
        kept += np.uint64(1)

    slope, one = f(SOFT_BIT_SLOPE), f(1)
    for n in range(kept):
        norms[first + n] = math.sqrt(norms[first + n])
    for column in range(count):
        source, scale, total = np.uint64(sources[column]), f(4) * amplitude * sinr[column], f(0)
        for n in range(kept):
            real, imag = soft[0, column, n], soft[1, column, n]
            out.symbols[source, first + n] = complex(real, imag)
            at = np.uint64(2) * (first + n)
            out.llr[source, at], out.llr[source, at + np.uint64(1)] = scale * real, scale * imag
            total += imag * min(max(slope * (scale * real), -one), one)
            total -= real * min(max(slope * (scale * imag), -one), one)
        phase_errors[column] += amplitude * total
        if kept < length:
            rotors[column] = complex(carriers[0, column, kept], carriers[1, column, kept])
    return int(np.int64(kept))


@inlined
def add_row(
    sums: Array, into: int, weight: complex, planes: Array, row: int, first: Any, length: Any
) -> None:
    """sums[into] += weight * planes[row], from that row's symbol `first` on."""
    for n in range(length):
        real, imag = planes[0, row, first + n], planes[1, row, first + n]
        sums[0, into, n] += weight.real * real - weight.imag * imag
        sums[1, into, n] += weight.real * imag + weight.imag * real
