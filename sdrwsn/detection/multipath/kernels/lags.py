"""`lags.grow`, compiled. Each column that is taken is projected out once, as by Gram-Schmidt."""

import math

import numpy as np

from sdrwsn._jit import kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.multipath.lags import SAME_ROUND, Rules
from sdrwsn.estimation.fit import LOADING


@kernel
def grow(gram: Array, num_rows: int, rules: Rules) -> tuple[int, int]:
    num_lags, centre, count = rules.num_lags, rules.centre, rules.num_sources
    size = len(gram) - num_lags * count
    # What the fit leaves of the branches' rows and of the diagonal, and its orthonormal basis.
    shared, energies = gram[:size].copy(), np.empty(len(gram))
    for at in range(len(gram)):
        energies[at] = gram[at, at].real
    basis, rank = np.empty((num_lags * count, len(gram)), np.complex128), 0
    scores, chosen = np.zeros(num_lags), np.zeros(num_lags, np.bool_)
    first = last = centre
    scores[centre] = least = 1.0
    while True:
        rank_before = rank
        for _ in range(num_lags):
            at = _highest(scores)
            if not scores[at] >= least:
                break
            scores[at] = 0
            if not chosen[at] and max(last, at) - min(first, at) < rules.longest:
                first, last, chosen[at] = min(first, at), max(last, at), True
                for column in range(size + at * count, size + (at + 1) * count):
                    _project_out(gram, column, basis, rank, shared, energies)
                    rank += 1
        if rank == rank_before:
            return first - centre, last - centre
        _score(shared, energies, num_rows - rank, rules, scores)
        least = max(1.0, SAME_ROUND * scores[_highest(scores)])


@part
def _highest(scores: Array) -> int:
    best = 0
    for at in range(len(scores)):
        if scores[at] > scores[best]:
            best = at
    return best


@part
def _project_out(
    gram: Array, column: int, basis: Array, rank: int, shared: Array, energies: Array
) -> None:
    row, scale = basis[rank], 1 / math.sqrt(max(energies[column], LOADING))
    for at in range(len(row)):
        row[at] = gram[column, at] * scale
    for earlier in range(rank):
        weight = basis[earlier, column].conjugate() * scale
        for at in range(len(row)):
            row[at] -= weight * basis[earlier, at]
    for at in range(len(row)):
        energies[at] = max(energies[at] - row[at].real ** 2 - row[at].imag ** 2, 0.0)
    for branch in range(len(shared)):
        weight = row[branch].conjugate()
        for at in range(len(row)):
            shared[branch, at] -= weight * row[at]


@part
def _score(shared: Array, energies: Array, freedom: int, rules: Rules, scores: Array) -> None:
    size, count = len(shared), rules.num_sources
    for lag in range(len(scores)):
        total = most = 0.0
        for branch in range(size):
            gain = 0.0
            for column in range(size + lag * count, size + (lag + 1) * count):
                value = shared[branch, column]
                gain += (value.real**2 + value.imag**2) / (energies[column] + LOADING)
            gain /= energies[branch] / freedom + LOADING
            total, most = total + gain, max(most, gain)
        scores[lag] = max(total / rules.together, most / rules.alone)
