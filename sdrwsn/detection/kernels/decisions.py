"""`detection.detectors` and `plain.refine_decisions`, compiled."""

import math

import numpy as np

from sdrwsn._jit import inlined, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import (
    AMPLITUDE,
    Points,
    best_move,
    bits_per_symbol,
    demap,
)
from sdrwsn.detection.linear import LEAST_GAIN, LOADING

MMSE, ZF, ML = range(3)
DETECTOR_CODES = {"mmse": MMSE, "zf": ZF, "ml": ML}


@part
def design(h: Array, prior: float, gram: Array, weights: Array, sinr: Array) -> None:
    """The unbiased linear detector for unit white noise."""
    num_branches, size = h.shape
    for row in range(size):
        for column in range(size):
            value = 0j
            for branch in range(num_branches):
                value += np.complex128(h[branch, row]).conjugate() * h[branch, column]
            gram[row, column] = value
        gram[row, row] += prior + LOADING * gram[row, row].real + 1e-30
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
        bias = max(1 - prior * gram[source, source].real, LEAST_GAIN)
        sinr[source] = bias / gram[source, source].real
        for branch in range(num_branches):
            value = 0j
            for other in range(size):
                value += gram[source, other] * h[branch, other].conjugate()
            weights[source, branch] = value * (1 / bias)


@inlined
def detect_linearly(
    points: Points,
    weights: Array,
    sinr: Array,
    white: Array,
    rotors: Array,
    soft: Array,
    llr: Array,
    decided: Array,
) -> None:
    """`soft` is without the sources' carriers, and `decided` with them."""
    amplitude = np.float32(AMPLITUDE)
    for source in range(len(soft)):
        value = weights[source, 0] * white[0]
        for row in range(1, len(white)):
            value += weights[source, row] * white[row]
        z = soft[source] = value * rotors[source].conjugate()
        if points is None:
            scale = np.float32(4) * amplitude * sinr[source]
            llr[2 * source], llr[2 * source + 1] = scale * z.real, scale * z.imag
            point = complex(np.copysign(amplitude, z.real), np.copysign(amplitude, z.imag))
        else:
            point = demap(points, z, sinr[source], llr, source)
        decided[source] = point * rotors[source]


@part
def refine_decisions(
    points: Points, h: Array, rotors: Array, decided: Array, error: Array, energy: float
) -> float:
    """Changes `decided` and `error` in place, and returns the error's energy."""
    num_branches, num_sources = h.shape
    for _ in range(2 * num_sources):
        best_saving, best_source, best = 0.0, 0, 0j
        for source in range(num_sources):
            along, strength = 0j, 0.0
            for row in range(num_branches):
                along += h[row, source].conjugate() * error[row]
                strength += h[row, source].real ** 2 + h[row, source].imag ** 2
            if points is None:
                along *= decided[source].conjugate()
                saving = 2 * (abs(along.imag) - along.real - strength)
                move = decided[source] * complex(-1, math.copysign(1, along.imag))
            else:
                back = rotors[source].conjugate()
                saving, move = best_move(points, decided[source] * back, along * back, strength)
                move *= rotors[source]
            if saving > best_saving:
                best_saving, best_source, best = saving, source, move
        if best_saving == 0:
            break
        decided[best_source] += best
        for row in range(num_branches):
            error[row] -= h[row, best_source] * best
        energy = max(energy - best_saving, 0.0)
    return energy


@part
def decide_jointly(
    points: Points, h: Array, white: Array, rotors: Array, work: Array, decided: Array, llr: Array
) -> None:
    """Try every combination of symbols. `llr` gets each bit's max-log ratio.

    `work` is complex scratch space of shape (sources + 2, len(llr)).
    """
    num_branches, size = h.shape
    gram, matched = work[:size], work[size]
    for row in range(size):
        total = 0j
        for branch in range(num_branches):
            total += h[branch, row].conjugate() * white[branch]
        matched[row] = total * rotors[row].conjugate()
        for column in range(row + 1):
            total = 0j
            for branch in range(num_branches):
                total += h[branch, row].conjugate() * h[branch, column]
            gram[row, column] = total * rotors[row].conjugate() * rotors[column]

    # For each bit, the least cost with it at 0 as the real part, and at 1 as the imaginary.
    least = work[size + 1]
    least[:] = complex(math.inf, math.inf)
    best, best_cost = 0, math.inf
    for bits in range(1 << len(llr)):
        cost = 0.0
        for row in range(size):
            rest, own = -matched[row], _point(points, bits, size - 1 - row)
            for column in range(row):
                rest += gram[row, column] * _point(points, bits, size - 1 - column)
            if points is not None:  # QPSK's points have one energy, so this would cancel.
                rest += 0.5 * gram[row, row] * own
            cost += 2 * (own.conjugate() * rest).real
        if cost < best_cost:
            best, best_cost = bits, cost
        for bit in range(len(llr)):
            zero, one = least[bit].real, least[bit].imag
            least[bit] = (
                complex(zero, min(one, cost)) if bits >> bit & 1 else complex(min(zero, cost), one)
            )
    for source in range(size):
        decided[source] = _point(points, best, size - 1 - source) * rotors[source]
    for bit in range(len(llr)):
        llr[len(llr) - 1 - bit] = least[bit].imag - least[bit].real


@inlined
def _point(points: Points, bits: int, place: int) -> complex:
    """The point that `bits` gives the symbol so many places from their end."""
    if points is None:
        pair = bits >> 2 * place
        return complex(AMPLITUDE * (1 - (pair & 2)), AMPLITUDE * (1 - 2 * (pair & 1)))
    return points[bits >> bits_per_symbol(points) * place & len(points) - 1]
