"""The terminated, interleaved rate-1/2 convolutional code of constraint length 7.

See docs/formats.md. Only `decode` loads Numba, so sources and relays do without it.
"""

import math
from functools import lru_cache
from itertools import count

import numpy as np

from sdrwsn._types import Array

GENERATORS = (0o133, 0o171)
"""The top bit of each taps the newest input bit."""
TAIL_BITS = 6
_DELAYS = [[d for d in range(TAIL_BITS + 1) if g >> (TAIL_BITS - d) & 1] for g in GENERATORS]


def encode(bits: Array) -> Array:
    """A block of n `bits` to its 2 (n + 6) coded bits, in their order on the air.

    >>> encode(np.zeros(10, np.uint8)).shape
    (32,)
    """
    num_steps = len(bits) + TAIL_BITS
    coded = np.zeros((2, num_steps), np.uint8)
    for output, delays in zip(coded, _DELAYS, strict=True):
        for delay in delays:
            tapped = output[delay : delay + len(bits)]
            tapped ^= bits
    return coded.take(_air_order(num_steps))


def decode(llr: Array) -> Array:
    """The likeliest blocks (frames, n), for log-likelihood ratios of shape (frames, 2 (n + 6)).

    A ratio is positive for 0. NaN counts as an erasure, and infinity as near certainty.
    """
    from sdrwsn.phy.viterbi import viterbi

    num_steps = llr.shape[1] // 2
    bits = np.empty((len(llr), num_steps), np.uint8)
    # One memory layout, or Numba would compile again for each.
    ratios = np.require(llr, np.float32, ["C", "ALIGNED", "WRITEABLE"])
    viterbi(ratios, _air_positions(num_steps), bits)
    return bits[:, :-TAIL_BITS]


@lru_cache(maxsize=8)
def _air_positions(num_steps: int) -> Array:
    """Where each step's two coded bits are sent, of shape (steps, 2)."""
    num_bits = 2 * num_steps
    # Strides near the golden section spread any few neighbours evenly over the frame.
    stride = next(s for s in count(382 * num_bits // 1000) if math.gcd(s, num_bits) == 1)
    return (np.arange(num_bits, dtype=np.int64) * stride % num_bits).reshape(num_steps, 2)


@lru_cache(maxsize=8)
def _air_order(num_steps: int) -> Array:
    """For each bit on the air, its flat index in an array of shape (generators, steps)."""
    return np.argsort(_air_positions(num_steps).T, axis=None)


def branch_signs() -> Array:
    """The outputs for an input of 0, as +1 for 0 and -1 for 1, of shape (generators, 32 states)."""
    states = np.arange(2 ** (TAIL_BITS - 1))
    ones = [sum(states << 1 >> delay & 1 for delay in delays) for delays in _DELAYS]
    return (1 - 2 * (np.array(ones) % 2)).astype(np.float32)
