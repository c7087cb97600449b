"""Small complex matrices. At these sizes, calling LAPACK costs more than the work."""

import math

import numpy as np

from sdrwsn._jit import part
from sdrwsn._types import Array


@part
def inner(left: Array, right: Array) -> Array:
    """left @ right^H."""
    product = np.empty((len(left), len(right)), np.complex128)
    for row in range(len(left)):
        for column in range(len(right)):
            total = 0j
            for n in range(left.shape[1]):
                total += left[row, n] * right[column, n].conjugate()
            product[row, column] = total
    return product


@part
def add_product(target: Array, scale: float, left: Array, right: Array) -> None:
    """target += scale * left @ right."""
    for row in range(len(left)):
        for middle in range(len(right)):
            weight = scale * left[row, middle]
            if weight != 0:  # Triangular matrices are half zeros.
                for n in range(right.shape[1]):
                    target[row, n] += weight * right[middle, n]


@part
def product(left: Array, right: Array) -> Array:
    result = np.zeros((len(left), right.shape[1]), np.complex128)
    add_product(result, 1.0, left, right)
    return result


@part
def factors(covariance: Array) -> tuple[Array, Array]:
    """L^-1 and L, lower triangular, for a positive definite L L^H."""
    size = len(covariance)
    lower, inverted = np.zeros((size, size), np.complex128), np.zeros((size, size), np.complex128)
    for row in range(size):
        for column in range(row + 1):
            value = covariance[row, column]
            for k in range(column):
                value -= lower[row, k] * lower[column, k].conjugate()
            if column < row:
                lower[row, column] = value * (1 / lower[column, column].real)
            else:
                least = 1e-14 * covariance[row, row].real + 1e-300
                lower[row, row] = math.sqrt(max(value.real, least))
        for column in range(row + 1):
            value = 1 + 0j if column == row else 0j
            for k in range(column, row):
                value -= lower[row, k] * inverted[k, column]
            inverted[row, column] = value * (1 / lower[row, row].real)
    return inverted, lower


@part
def inverse(gram: Array) -> Array:
    """Of a positive definite matrix."""
    inverted = factors(gram)[0]
    result = np.zeros_like(inverted)
    for k in range(len(gram)):
        for row in range(k + 1):
            for column in range(k + 1):
                result[row, column] += inverted[k, row].conjugate() * inverted[k, column]
    return result


@part
def energies(rows: Array) -> Array:
    totals = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for n in range(rows.shape[1]):
            total += rows[row, n].real ** 2 + rows[row, n].imag ** 2
        totals[row] = total
    return totals


@part
def turned(rows: Array, picks: Array, offsets: Array) -> Array:
    """Each picked row, turning at its offset in cycles per symbol, from zero phase at mid-row."""
    length = rows.shape[1]
    result = np.empty((len(picks), length), np.complex128)
    for index in range(len(picks)):
        radians = 2 * math.pi * offsets[index]
        step, first = complex(math.cos(radians), math.sin(radians)), -radians * (length - 1) / 2
        rotor = complex(math.cos(first), math.sin(first))
        for n in range(length):
            result[index, n] = rows[picks[index], n] * rotor
            rotor *= step
    return result
