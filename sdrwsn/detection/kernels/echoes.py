"""`detection.echoes.is_dispersive`, compiled."""

import numpy as np

from sdrwsn._jit import inlined, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.algebra import inverse, product
from sdrwsn.detection.kernels.training import Search, Training
from sdrwsn.detection.spec import SAFE_SHARE


@inlined
def is_dispersive(search: Search, training: Training) -> bool:
    flat, heard, count = training.known, training.sources, len(search.known)
    limits, bins = search.least_echoes[len(training.live)], len(search.bank) // count
    white = _planes(product(flat.noise.whitener, flat.residual))
    found = False
    if len(heard):
        share = _least_sinr(product(flat.noise.whitener, flat.channel)) / search.ample_sinr
        limit = limits[len(heard)]
        if share > SAFE_SHARE:
            limit = max(limit, len(white) * len(heard) + white.shape[2] * share)
        found = share < 1 and _strongest_echo(white, _planes(flat.sent), search.reach) > limit
    unheard = np.ones(count, np.bool_)
    for source in heard:
        unheard[source] = False
    for trial in range(len(search.bank)):
        if unheard[trial // bins] and not found:
            word = _planes(search.bank[trial : trial + 1])
            found = _strongest_echo(white, word, search.reach) > limits[0]
    return found


@part
def _least_sinr(channel: Array) -> float:
    count = channel.shape[1]
    gram = np.zeros((count, count), np.complex128)
    for row in range(count):
        gram[row, row] = 1
        for column in range(count):
            for branch in range(len(channel)):
                gram[row, column] += channel[branch, row].conjugate() * channel[branch, column]
    errors, worst = inverse(gram), 0.0
    for source in range(count):
        worst = max(worst, errors[source, source].real)
    return 1 / worst


@part
def _planes(rows: Array) -> Array:
    """Real and imaginary parts apart, in single precision, so that sums over them vectorise."""
    planes = np.empty((len(rows), 2, rows.shape[1]), np.float32)
    for row in range(len(rows)):
        for n in range(rows.shape[1]):
            planes[row, 0, n], planes[row, 1, n] = rows[row, n].real, rows[row, n].imag
    return planes


@part
def _strongest_echo(white: Array, words: Array, reach: int) -> float:
    """The words are padded with zeros, so that every lag's sum has the same whole vectors."""
    length, width = white.shape[2], 2 * reach + 1
    padded, totals = np.zeros((2, length + width), np.float32), np.zeros(width)
    for word in range(len(words)):
        for n in range(length):
            padded[0, reach + n], padded[1, reach + n] = words[word, 0, n], words[word, 1, n]
        for branch in range(len(white)):
            for at in range(width):
                real = imag = np.float32(0)
                for n in range(length):
                    a, b = white[branch, 0, np.uint64(n)], white[branch, 1, np.uint64(n)]
                    c, d = padded[0, np.uint64(n + at)], padded[1, np.uint64(n + at)]
                    real += a * c + b * d
                    imag += b * c - a * d
                totals[at] += real**2 + imag**2
    strongest = 0.0
    for at in range(width):
        strongest = max(strongest, totals[at] / (length - abs(at - reach)))
    return strongest
