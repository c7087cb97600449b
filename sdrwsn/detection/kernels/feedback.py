"""`multipath.equaliser.decide`, compiled for the built-in detectors."""

import numpy as np

from sdrwsn._jit import kernel
from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import Points, mean, points_of
from sdrwsn.detection.kernels.decisions import (
    ML,
    ZF,
    decide_jointly,
    design,
    detect_linearly,
)
from sdrwsn.detection.multipath.equaliser import Equaliser
from sdrwsn.phy.constellation import Constellation


def decide(
    detector: int,
    constellation: Constellation,
    equaliser: Equaliser,
    filtered: Array,
    carriers: Array,
    means: Array,
) -> tuple[Array, Array, Array]:
    symbols, llr = (
        np.empty(filtered.shape, complex),
        np.empty((*filtered.shape, constellation.bits_per_symbol)),
    )
    feedback, channel, filtered, carriers = map(
        np.ascontiguousarray, (equaliser.feedback, equaliser.channel, filtered, carriers)
    )
    sinr = _decide(
        detector,
        points_of(constellation),
        feedback,
        channel,
        equaliser.memory,
        filtered,
        carriers,
        means.reshape(-1),
        symbols,
        llr.reshape(len(llr), -1),
    )
    return symbols, llr, np.broadcast_to(1 / sinr, symbols.shape)


@kernel
def _decide(
    detector: int,
    points: Points,
    feedback: Array,
    h: Array,
    memory: int,
    filtered: Array,
    carriers: Array,
    means: Array,
    symbols: Array,
    llr: Array,
) -> Array:
    count = len(h)
    gram, weights = np.empty((count, count), np.complex128), np.empty((count, count), np.complex128)
    received, decided = np.empty(count, np.complex128), np.empty(count, np.complex128)
    sinr, scratch = np.empty(count), np.empty((count + 2, llr.shape[1]), np.complex128)
    design(h, 0.0 if detector == ZF else 1.0, gram, weights, sinr)
    for n in range(len(filtered)):
        for row in range(count):
            value = filtered[n, row]
            for column in range(feedback.shape[1]):
                value -= feedback[row, column] * means[n * count + column]
            received[row] = value
        detect_linearly(points, weights, sinr, received, carriers[n], symbols[n], llr[n], decided)
        if detector == ML:
            decide_jointly(points, h, received, carriers[n], scratch, decided, llr[n])
        for source in range(count):
            means[(n + memory) * count + source] = (
                mean(points, llr[n], source) * carriers[n, source]
            )
    return sinr
