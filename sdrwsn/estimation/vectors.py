"""Complex matrix operations for kernels. Each is plain loops, after its hand-written form for AVX2.

Numba's own vectoriser does nothing for rows of ten numbers. The hand-written forms work on a row in
tiles of `TILE` numbers, and on what is left one number at a time, so rows padded to whole tiles are
the fastest. Arrays must be contiguous and of one complex type; their sizes are not checked.
"""

from typing import Any

import numpy as np

from sdrwsn._jit import hand_written
from sdrwsn._types import Array
from sdrwsn.estimation.lanes import Lanes, Operand, across_columns, each_row, weighted_rows


def _residuals(lanes: Lanes, columns: list[Any], *arguments: Any) -> list[Any]:
    matrix, sent, received, first, *outs = arguments
    picks = [lanes.builder.add(first, first.type(n)) for n in range(len(outs))]
    energies = []
    products = weighted_rows(lanes, columns, matrix, sent, picks, 1)
    for n, expected, out in zip(picks, products, outs, strict=True):
        energy = lanes.zero
        for column, value in zip(columns, expected, strict=True):
            error = lanes.subtract(lanes.load_within(received, n, column), value)
            lanes.store(error, out, None, column)
            energy = lanes.multiply_add(error, error, energy)
        energies.append(lanes.total(energy))
    return energies


@hand_written(across_columns(_residuals))
def residual(matrix: Array, sent: Array, received: Array, n: int, out: Array) -> float:
    """out = received[n] - sent[n] @ matrix; returns its energy, to the arrays' precision.

    `received` may be narrower than `matrix` and `out`, which then hold zeros beyond it.
    """
    energy = 0.0
    for column in range(received.shape[1]):
        error = received[n, column]
        for row in range(len(matrix)):
            error -= sent[n, row] * matrix[row, column]
        out[column] = error
        energy += error.real * error.real + error.imag * error.imag
    return energy


@hand_written(across_columns(_residuals))
def two_residuals(
    matrix: Array, sent: Array, received: Array, n: int, out: Array, next_out: Array
) -> tuple[float, float]:
    """`residual` at n and n + 1. One alone leaves the multipliers waiting for their own sums."""
    energy = residual(matrix, sent, received, n, out)
    return energy, residual(matrix, sent, received, n + 1, next_out)


def _conjugate(lanes: Lanes, columns: list[Any], out: Operand, vector: Operand) -> Any:
    energy = lanes.zero
    for column in columns:
        value = lanes.load_within(vector, None, column)
        lanes.store(lanes.multiply(value, lanes.pairs(1, -1)), out, None, column)
        energy = lanes.multiply_add(value, value, energy)
    return [lanes.total(energy)]


@hand_written(across_columns(_conjugate))
def conjugate(out: Array, vector: Array) -> float:
    """out = conj(vector), padded with zeros; returns its energy, to the arrays' precision."""
    energy = 0.0
    for column in range(len(out)):
        out[column] = vector[column].conjugate() if column < len(vector) else 0
        energy += out[column].real ** 2 + out[column].imag ** 2
    return energy


def _real_dot(lanes: Lanes, columns: list[Any], a: Operand, b: Operand) -> Any:
    doubles = lanes.doubles()
    products = doubles.zero
    for column in columns:
        x, y = lanes.load(a, None, column), lanes.load_within(b, None, column)
        products = doubles.multiply_add(lanes.widen(x), lanes.widen(y), products)
    return [doubles.total(doubles.multiply(products, doubles.pairs(1, -1)))]


@hand_written(across_columns(_real_dot))
def real_dot(a: Array, b: Array) -> float:
    """The real part of a @ b, in double precision. `b` may be the shorter."""
    total = 0.0
    for column in range(len(b)):
        total += (np.complex128(a[column]) * b[column]).real
    return total


def _conjugate_product(lanes: Lanes, columns: list[Any], *arguments: Any) -> None:
    matrix, vector, out = arguments
    (product,) = weighted_rows(lanes, columns, matrix, vector, [None], -1)
    for column, value in zip(columns, product, strict=True):
        lanes.store(value, out, None, column)


@hand_written(across_columns(_conjugate_product))
def conjugate_product(matrix: Array, vector: Array, out: Array) -> None:
    """out = vector^H matrix."""
    for column in range(matrix.shape[1]):
        total = vector[0].conjugate() * matrix[0, column]
        for row in range(1, len(matrix)):
            total += vector[row].conjugate() * matrix[row, column]
        out[column] = total


def _add_outer(lanes: Lanes, columns: list[Any], *arguments: Any) -> None:
    matrix, left, right, a, b = arguments
    a, b = lanes.everywhere(a), lanes.everywhere(b)
    across = [lanes.multiply(lanes.load(right, None, column), b) for column in columns]
    with each_row(lanes, matrix) as row:
        real, imag = (lanes.multiply(part, a) for part in lanes.parts(left, None, row))
        for column, value in zip(columns, across, strict=True):
            entry = lanes.multiply_add(real, value, lanes.load(matrix, row, column))
            entry = lanes.multiply_add(imag, lanes.times_j(value), entry)
            lanes.store(entry, matrix, row, column)


@hand_written(across_columns(_add_outer))
def add_outer(matrix: Array, left: Array, right: Array, a: float, b: float) -> None:
    """matrix += outer(a left, b right)."""
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            matrix[row, column] += (a * left[row]) * (b * right[column])


def _downdate(lanes: Lanes, columns: list[Any], *arguments: Any) -> None:
    """No product is fused with a sum, so that mirrored entries round alike."""
    matrix, vector, weight, scale = arguments
    weight, scale = lanes.everywhere(weight), lanes.everywhere(scale)
    across = [lanes.multiply(lanes.load(vector, None, column), weight) for column in columns]
    with each_row(lanes, matrix) as row:
        real, imag = (lanes.multiply(part, weight) for part in lanes.parts(vector, None, row))
        for column, value in zip(columns, across, strict=True):
            turned = lanes.multiply(imag, lanes.times_j(value, -1))
            change = lanes.add(lanes.multiply(real, value), turned)
            entry = lanes.subtract(lanes.load(matrix, row, column), change)
            lanes.store(lanes.multiply(entry, scale), matrix, row, column)


@hand_written(across_columns(_downdate))
def downdate(matrix: Array, vector: Array, weight: float, scale: float) -> None:
    """matrix = scale (matrix - outer(conj(w), w)), for w = weight vector. It stays Hermitian."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            change = (weight * vector[row]).conjugate() * (weight * vector[column])
            entry = scale * (matrix[row, column] - change)
            matrix[row, column], matrix[column, row] = entry, entry.conjugate()
        matrix[row, row] = matrix[row, row].real


def _borrowed(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    copy = context.make_array(signature.return_type)(context, builder, values[0])
    copy.meminfo = copy.meminfo.type(None)
    return copy._getvalue()


@hand_written(_borrowed, needs="")
def borrowed(array: Array) -> Array:
    """The same array, whose views and calls cost no atomic reference counts.

    It does not keep its memory alive, so borrow only a kernel's arguments, and never return them.
    """
    return array
