"""The compiled soft Viterbi decoder behind `coding.decode`.

A state is the last six input bits, with the newest lowest. States j and j + 32 both lead to 2j and
2j + 1. Each generator taps the newest and the oldest bit, so those four branches share one metric
up to its sign.
"""

import numpy as np

from sdrwsn._jit import inlined, kernel
from sdrwsn._types import Array

_NUM_STATES = 64
_HALF = _NUM_STATES // 2
# Beyond any doubt, yet small enough that single precision keeps the weak ratios beside it.
_MAX_LLR = np.float32(1e4)
_UNREACHED = np.float32(-1e30)


@kernel
def viterbi(llr: Array, positions: Array, signs: Array, bits: Array) -> None:
    """Fill `bits` (frames, steps) with the inputs on the best path from state 0 to state 0."""
    num_steps = len(positions)
    metrics = np.empty(_NUM_STATES, np.float32)
    successors = np.empty(_NUM_STATES, np.float32)
    # Flat and indexed by constants, so that the butterflies vectorise.
    from_upper = np.empty(num_steps * _NUM_STATES, np.uint8)
    for frame in range(len(llr)):
        metrics[:] = _UNREACHED
        metrics[0] = 0
        for step in range(num_steps):
            first = _limited(llr[frame, positions[step, 0]])
            second = _limited(llr[frame, positions[step, 1]])
            choices = from_upper[step * _NUM_STATES :]
            for j in range(_HALF):
                branch = signs[0, j] * first + signs[1, j] * second
                lower, upper = metrics[j], metrics[j + _HALF]
                lower_0, upper_0 = lower + branch, upper - branch
                lower_1, upper_1 = lower - branch, upper + branch
                choices[j], choices[j + _HALF] = upper_0 > lower_0, upper_1 > lower_1
                successors[2 * j] = upper_0 if upper_0 > lower_0 else lower_0
                successors[2 * j + 1] = upper_1 if upper_1 > lower_1 else lower_1
            # Only differences matter, and growing sums would round them away.
            reference = successors[0]
            for state in range(_NUM_STATES):
                metrics[state] = successors[state] - reference
        state = 0
        for step in range(num_steps - 1, -1, -1):
            bit, j = state & 1, state >> 1
            bits[frame, step] = bit
            state = j + _HALF * from_upper[step * _NUM_STATES + bit * _HALF + j]


@inlined
def _limited(ratio: np.float32) -> np.float32:
    if np.isnan(ratio):
        return np.float32(0)
    return min(max(ratio, -_MAX_LLR), _MAX_LLR)
