"""`multipath.equaliser.decide`, compiled for QPSK and the built-in detectors."""

import numpy as np

from sdrwsn._jit import kernel
from sdrwsn._types import Array
from sdrwsn.detection.kernels.decisions import (
    AMPLITUDE,
    ML,
    ZF,
    decide_jointly,
    design,
    detect_linearly,
)
from sdrwsn.detection.multipath.equaliser import Equaliser
from sdrwsn.phy.constellation import SOFT_BIT_SLOPE


def decide(
    detector: int, equaliser: Equaliser, filtered: Array, carriers: Array, means: Array
) -> tuple[Array, Array, Array]:
    symbols, llr = np.empty(filtered.shape, complex), np.empty((*filtered.shape, 2))
    feedback, channel, filtered, carriers = map(
        np.ascontiguousarray, (equaliser.feedback, equaliser.channel, filtered, carriers)
    )
    sinr = _decide(
        detector,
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
    sinr, scratch = np.empty(count), np.empty((count + 2, 2 * count), np.complex128)
    design(h, 0.0 if detector == ZF else 1.0, gram, weights, sinr)
    for n in range(len(filtered)):
        for row in range(count):
            value = filtered[n, row]
            for column in range(feedback.shape[1]):
                value -= feedback[row, column] * means[n * count + column]
            received[row] = value
        detect_linearly(weights, sinr, received, carriers[n], symbols[n], llr[n], decided)
        if detector == ML:
            decide_jointly(h, received, carriers[n], scratch, decided, llr[n])
        for source in range(count):
            real = min(max(SOFT_BIT_SLOPE * llr[n, 2 * source], -1.0), 1.0)
            imag = min(max(SOFT_BIT_SLOPE * llr[n, 2 * source + 1], -1.0), 1.0)
            means[(n + memory) * count + source] = (
                AMPLITUDE * complex(real, imag) * carriers[n, source]
            )
    return sinr
