"""`sync.phase_loops`, compiled. Each loop is a row of an array."""

import math

import numpy as np

from sdrwsn._jit import inlined, part
from sdrwsn._types import Array
from sdrwsn.estimation.fit import Noise
from sdrwsn.sync.phase_loops import OFFSET_VARIANCE_MARGIN

PHASE, RATE, PHASE_VARIANCE, COVARIANCE, RATE_VARIANCE, WANDER, STRENGTH = range(7)
LOOP_SIZE = 7


@part
def start_loops(
    offsets: Array, variances: Array, strengths: Array, num_known: int, training: int, wander: float
) -> Array:
    """The loops as they stand at the first data symbol. Zero variance holds one still."""
    loops, since_fit = np.zeros((len(offsets), LOOP_SIZE)), (training + 1) / 2
    for index in range(len(offsets)):
        loop = loops[index]
        loop[RATE], loop[STRENGTH] = 2 * math.pi * offsets[index], strengths[index]
        loop[PHASE] = loop[RATE] * (num_known + 1) / 2
        if variances[index] > 0:
            loop[PHASE_VARIANCE], loop[WANDER] = 1 / (1 + 2 * training * strengths[index]), wander
            loop[RATE_VARIANCE] = OFFSET_VARIANCE_MARGIN * (2 * math.pi) ** 2 * variances[index]
            phase = loop[PHASE]
            _coast(loop, since_fit)
            loop[PHASE] = phase
    return loops


@part
def start_rotors(loops: Array, num_sources: int, rotors: Array, turns: Array) -> None:
    """The sources' carriers, and what undoes each radio's if there are several."""
    for index in range(len(loops) if len(loops) > num_sources + 1 else num_sources):
        sign = 1.0 if index < num_sources else -1.0
        phase, rate = sign * loops[index, PHASE], sign * loops[index, RATE]
        rotors[index] = complex(math.cos(phase), math.sin(phase))
        turns[index] = complex(math.cos(rate), math.sin(rate))


@part
def steer(loop: Array, phase_error: float, information: float, length: int, peers: int) -> None:
    """Take a phase error measured over the last `length` symbols, and move on past them."""
    _coast(loop, (length - 1) / 2)
    share = information / (1 + information * loop[PHASE_VARIANCE])
    share = min(share, 1 / (peers * loop[PHASE_VARIANCE] + 1e-30))
    phase_gain, rate_gain = loop[PHASE_VARIANCE] * share, loop[COVARIANCE] * share
    loop[PHASE] += phase_gain * phase_error
    loop[RATE] += rate_gain * phase_error
    loop[RATE_VARIANCE] -= rate_gain * loop[COVARIANCE]
    loop[COVARIANCE] *= 1 - phase_gain
    loop[PHASE_VARIANCE] *= 1 - phase_gain
    _coast(loop, (length + 1) / 2)


@inlined
def _coast(loop: Array, symbols: float) -> None:
    loop[PHASE] += loop[RATE] * symbols
    spread = 2 * loop[COVARIANCE] + symbols * loop[RATE_VARIANCE] + loop[WANDER]
    loop[PHASE_VARIANCE] += symbols * spread
    loop[COVARIANCE] += symbols * loop[RATE_VARIANCE]


@part
def steer_radios(
    loops: Array, radio_of_branch: Array, h: Array, noise: Noise, correlation: Array, length: int
) -> None:
    """`correlation` is the sum of error times conj(decision), and is cleared."""
    num_branches, num_sources = h.shape
    phase_errors = np.zeros(len(loops))
    for branch in range(num_branches):
        for source in range(num_sources):
            channel = seen = 0j
            for other in range(num_branches):
                channel += noise.cholesky[branch, other] * h[other, source]
                seen += noise.whitener[other, branch].conjugate() * correlation[other, source]
            phase_errors[radio_of_branch[branch]] += (channel.conjugate() * seen).imag
    correlation[:] = 0
    for radio in range(len(loops)):
        energy = length * loops[radio, STRENGTH] + 1e-30
        steer(loops[radio], phase_errors[radio] / energy, 2 * energy, length, len(loops))
