"""`sync.carriers`, compiled. Here symbols have a column each."""

import math

import numpy as np

from sdrwsn._jit import part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.algebra import add_product, energies, inner, inverse, product, turned
from sdrwsn.detection.kernels.fitting import Fit, fit, turn_directions
from sdrwsn.sync.carriers import (
    AGREEMENT_SIGMAS,
    FRAMES_NEEDED,
    LEAST_SPREAD,
    MAX_NEWTON_STEPS,
    SETTLED_SIGMAS,
)


@part
def fit_at(
    known: Array, sources: Array, offsets: Array, received: Array, radio_of_branch: Array
) -> Fit:
    if len(offsets) > len(sources) + 1:
        received = _steadied(received, offsets[len(sources) :], radio_of_branch)
    return fit(turned(known, sources, offsets), received)


@part
def find_offsets(
    known: Array, bank: Array, received: Array, radio_of_branch: Array, num_radios: int
) -> tuple[Array, Array]:
    count, length = known.shape
    spacing, size = 0.5 / length, count + num_radios
    offsets, reference = _coarse_offsets(known, bank, received, radio_of_branch, num_radios)
    variances, ramp_energy = np.zeros(size), math.pi**2 * length * (length**2 - 1) / 3
    for _ in range(MAX_NEWTON_STEPS):
        now = fit_at(known, np.arange(count), offsets, received, radio_of_branch)
        turns = turn_directions(now.channel, now.noise.whitener, radio_of_branch, num_radios)
        turns[count + reference] = 0
        for source in range(count):
            for n in range(length):
                now.sent[source, n] *= 2 * math.pi * (n - (length - 1) / 2)
        drift = product(now.noise.whitener, inner(now.residual, now.sent))
        gradient = inner(drift.reshape(1, -1), turns)
        information = inner(turns, turns)
        for row in range(size):
            for column in range(size):
                prior = spacing**-2 if row == column else 0.0
                information[row, column] = 2 * ramp_energy * information[row, column].real + prior
        covariance, chi_square = inverse(information), 0.0
        for row in range(size):
            step = 0.0
            for column in range(size):
                step += 2 * covariance[row, column].real * gradient[0, column].imag
            chi_square += 2 * step * gradient[0, row].imag
            offsets[row] += min(max(step, -spacing), spacing)
            variances[row] = covariance[row, row].real
        if chi_square < SETTLED_SIGMAS**2 * (size - 1):
            break
    variances[count + reference] = 0
    return offsets, variances


@part
def remember(past: Array, offset: float) -> None:
    for age in range(len(past) - 1, 0, -1):
        past[age] = past[age - 1]
    past[0] = offset


@part
def steady_by_past(past: Array, offset: float, variance: float) -> tuple[float, float]:
    count = 0
    while count < len(past) and not math.isnan(past[count]):
        count += 1
    if count < FRAMES_NEEDED:
        return offset, variance
    values = past[:count].copy()
    usual = _median(values)
    for index in range(count):
        values[index] = abs(values[index] - usual)
    spread = (2 * _median(values) + LEAST_SPREAD) ** 2
    total = spread + variance
    if (offset - usual) ** 2 > AGREEMENT_SIGMAS**2 * total:
        return offset, variance
    return usual + (offset - usual) * spread / total, variance * spread / total


@part
def _median(values: Array) -> float:
    """Sorts `values`."""
    for end in range(1, len(values)):
        for at in range(end, 0, -1):
            if values[at] < values[at - 1]:
                values[at], values[at - 1] = values[at - 1], values[at]
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


@part
def _steadied(received: Array, radio_offsets: Array, radio_of_branch: Array) -> Array:
    undoing = np.empty(len(received))
    for branch in range(len(received)):
        undoing[branch] = -radio_offsets[radio_of_branch[branch]]
    return turned(received, np.arange(len(received)), undoing)


@part
def _coarse_offsets(
    known: Array, bank: Array, received: Array, radio_of_branch: Array, num_radios: int
) -> tuple[Array, int]:
    """To within a bin, and which radio is the strongest."""
    count, reference = len(known), 0
    offsets, weights = np.zeros(count + num_radios), np.ones(len(received))
    if num_radios > 1:
        heard, clarity = np.empty((num_radios, count)), np.empty((num_radios, count))
        for radio in range(num_radios):
            own = np.empty(len(received))
            for branch in range(len(received)):
                own[branch] = radio_of_branch[branch] == radio
            _find_peaks(known, bank, received, own, heard[radio], clarity[radio])
            if clarity[radio].sum() > clarity[reference].sum():
                reference = radio
        for radio in range(num_radios):
            best = -1.0
            for source in range(count):
                both = min(clarity[radio, source], clarity[reference, source])
                if both > best:
                    best, offsets[count + radio] = (
                        both,
                        heard[radio, source] - heard[reference, source],
                    )
        received = _steadied(received, offsets[count:], radio_of_branch)
    _find_peaks(known, bank, received, weights, offsets, np.empty(count))
    return offsets, reference


@part
def _find_peaks(
    known: Array, bank: Array, received: Array, weights: Array, offsets: Array, shares: Array
) -> None:
    """Each source's offset, and the share of the weighted branches' power that stands out there.

    `bank` has each source's symbols at each trial offset.
    """
    count, length = known.shape
    bins, left = len(bank) // count, received.copy()
    shares[:] = -1
    for _ in range(count):
        spectra, matches, totals = np.zeros(len(bank)), inner(left, bank), energies(left)
        best = -1
        for trial in range(len(bank)):
            if shares[trial // bins] < 0:
                for branch in range(len(left)):
                    match = matches[branch, trial].real ** 2 + matches[branch, trial].imag ** 2
                    spectra[trial] += weights[branch] * match / (totals[branch] + 1e-300)
                if best < 0 or spectra[trial] > spectra[best]:
                    best = trial
        source, position = best // bins, float(best % bins)
        if 0 < position < bins - 1:  # The top of the parabola through three bins.
            before, after = math.sqrt(spectra[best - 1]), math.sqrt(spectra[best + 1])
            position += (
                0.5 * (before - after) / (before - 2 * math.sqrt(spectra[best]) + after - 1e-300)
            )
        offsets[source], shares[source] = (position - (bins - 1) / 2) * 0.5 / length, spectra[best]
        word = turned(known, np.arange(source, source + 1), offsets[source:])
        add_product(left, -1 / length, inner(left, word), word)
