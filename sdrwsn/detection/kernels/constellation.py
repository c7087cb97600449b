"""`phy.constellation`, compiled.

Kernels take a constellation as its `points`, or as None for QPSK. Numba drops the branches that
None rules out, so QPSK keeps its closed forms, and compiles none of the general case.
`llr` holds one symbol time's ratios, source after source.
"""

import math
from typing import TypeAlias

import numpy as np

from sdrwsn._jit import inlined, part
from sdrwsn._types import Array
from sdrwsn.phy.constellation import QPSK, SOFT_BIT_SLOPE, Constellation

Points: TypeAlias = Array | None
AMPLITUDE = math.sqrt(0.5)


def points_of(constellation: Constellation) -> Points:
    return None if constellation is QPSK else constellation.points


@inlined
def bits_per_symbol(points: Points) -> int:
    if points is None:
        return 2
    bits = 1
    while 1 << bits < len(points):
        bits += 1
    return bits


@inlined
def demap(points: Array, z: complex, sinr: float, llr: Array, source: int) -> complex:
    """Write one source's max-log ratios, and return the point that they decide on."""
    width, decided = bits_per_symbol(points), 0
    for bit in range(width):
        with_zero = with_one = math.inf
        for index in range(len(points)):
            s = points[index]
            cost = s.real * (s.real - 2 * z.real) + s.imag * (s.imag - 2 * z.imag)
            if index >> (width - 1 - bit) & 1:
                with_one = min(with_one, cost)
            else:
                with_zero = min(with_zero, cost)
        llr[width * source + bit] = (with_one - with_zero) * sinr
        decided = 2 * decided + (1 if with_one < with_zero else 0)
    return points[decided]


@inlined
def mean(points: Points, llr: Array, source: int) -> complex:
    if points is None:
        real = min(max(SOFT_BIT_SLOPE * llr[2 * source], -1.0), 1.0)
        imag = min(max(SOFT_BIT_SLOPE * llr[2 * source + 1], -1.0), 1.0)
        return AMPLITUDE * complex(real, imag)
    width, likeliest, is_sure = bits_per_symbol(points), 0, True
    for bit in range(width * source, width * (source + 1)):
        likeliest = 2 * likeliest + (1 if llr[bit] < 0 else 0)
        is_sure &= SOFT_BIT_SLOPE * abs(llr[bit]) >= 1
    if is_sure:  # As most symbols are, which saves the sum.
        return points[likeliest]
    total = 0j
    for index in range(len(points)):
        chance = 1.0
        for bit in range(width):
            sign = min(max(SOFT_BIT_SLOPE * llr[width * source + bit], -1.0), 1.0)
            chance *= 0.5 * (1 - sign if index >> (width - 1 - bit) & 1 else 1 + sign)
        total += chance * points[index]
    return total


@part
def best_move(points: Array, s: complex, along: complex, strength: float) -> tuple[float, complex]:
    """Of the moves from `s` to a neighbouring point, the one that saves the most, and how much.

    With the channel's column h, `along` is h^H error and `strength` is |h|^2.
    """
    nearest = np.inf  # Every point of the built-in constellations has a neighbour equally near.
    for point in points:
        squared = (point - s).real ** 2 + (point - s).imag ** 2
        if 1e-6 < squared < nearest:
            nearest = squared
    best_saving, best = 0.0, 0j
    for point in points:
        move = point - s
        squared = move.real**2 + move.imag**2
        saving = 2 * (move.conjugate() * along).real - squared * strength
        if 1e-6 < squared < 1.02 * nearest and saving > best_saving:
            best_saving, best = saving, move
    return best_saving, best
