"""`detection.training`, compiled. Here known symbols have a column each."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import inlined, kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.algebra import energies, product
from sdrwsn.detection.kernels.carriers import find_offsets, fit_at, steady_by_past
from sdrwsn.detection.kernels.fitting import Fit, fit, noise_of, strengths
from sdrwsn.detection.training import LEAST_LEVEL
from sdrwsn.estimation.fit import Noise


class Search(NamedTuple):
    known: Array
    bank: Array
    """Each source's known symbols at each trial offset."""
    radio_of_branch: Array
    least_strengths: Array
    """For each number of live branches."""
    past_offsets: Array
    reach: int
    """The furthest lag at which to look for an echo; 0 for none."""
    least_echoes: Array
    """For each number of live branches, and of sources heard; at 0, for one that is not."""
    ample_sinr: float


class Training(NamedTuple):
    live: Array
    levels: Array
    radio_of_branch: Array
    sources: Array
    offsets: Array
    variances: Array
    known: Fit


@kernel
def train(search: Search, frame: Array) -> Training:
    """Its `sources` are empty if none can be made out."""
    count, length = search.known.shape
    live, levels, received = _live_branches(frame, length)
    radios, num_radios = _renumbered(search.radio_of_branch, live)

    offsets, variances = np.zeros(count + max(num_radios, 1)), np.zeros(count + max(num_radios, 1))
    if len(search.bank) > count and len(live):
        offsets, variances = find_offsets(search.known, search.bank, received, radios, num_radios)
        if num_radios == 1:
            for at in range(count):
                past = search.past_offsets[at]
                offsets[at], variances[at] = steady_by_past(past, offsets[at], variances[at])

    sources = np.arange(count)
    known = fit_at(search.known, sources, offsets, received, radios)
    snrs, kept = strengths(known.channel, known.noise, radios, num_radios), 0
    for at in range(len(offsets)):
        if at < count:
            if snrs[at] <= search.least_strengths[len(live)] * known.gram_inverse[at, at].real:
                continue
            sources[kept] = at
        offsets[kept], variances[kept], kept = offsets[at], variances[at], kept + 1
    sources = sources[: count - len(offsets) + kept]
    if 0 < len(sources) < count:
        known = fit_at(search.known, sources, offsets[:kept], received, radios)
    return Training(live, levels, radios, sources, offsets[:kept], variances[:kept], known)


@inlined
def _live_branches(frame: Array, length: int) -> tuple[Array, Array, Array]:
    """Which they are, their levels, and their first `length` symbols at unit power."""
    received = np.empty((frame.shape[1], length), np.complex128)
    live, levels, count = np.empty(len(received), np.int64), np.empty(len(received)), 0
    for branch in range(len(received)):
        for n in range(length):
            received[count, n] = frame[n, branch]
        level = math.sqrt(energies(received[count : count + 1])[0] / length)
        if LEAST_LEVEL < level < math.inf:
            for n in range(length):
                received[count, n] *= 1 / level
            live[count], levels[count], count = branch, level, count + 1
    return live[:count], levels[:count], received[:count]


@part
def _renumbered(radio_of_branch: Array, live: Array) -> tuple[Array, int]:
    """Each live branch's radio, counting only radios that have one, and how many those are."""
    radios, numbers, count = np.empty_like(live), np.full(len(radio_of_branch), -1), 0
    for row in range(len(live)):
        radio = radio_of_branch[live[row]]
        if numbers[radio] < 0:
            numbers[radio], count = count, count + 1
        radios[row] = numbers[radio]
    return radios, count


@part
def refit(known: Fit, trained: Array, kept: Array) -> tuple[Array, Noise]:
    """`kept` holds a pass's decisions, whitened branches and errors, one below the other."""
    num_sources, size = len(known.sent), len(known.received)
    whitener, cholesky = known.noise
    branches = product(cholesky, kept[num_sources : num_sources + size])
    whole = fit(_joined(known.sent, kept[:num_sources]), _joined(known.received, branches))
    errors = _joined(known.residual, product(cholesky, kept[num_sources + size :]))
    if (
        energies(product(whitener, errors)).sum()
        < energies(product(whitener, whole.residual)).sum()
    ):
        return trained, noise_of(errors, errors.shape[1] - num_sources)
    return whole.channel, whole.noise


@part
def _joined(first: Array, second: Array) -> Array:
    rows = np.empty((len(first), first.shape[1] + second.shape[1]), np.complex128)
    for row in range(len(rows)):
        for n in range(rows.shape[1]):
            rows[row, n] = first[row, n] if n < first.shape[1] else second[row, n - first.shape[1]]
    return rows
