"""Links with several paths, as tapped delay lines.

Tap k of a link is d_k samples late, has a share p_k of its mean power, and fades by g_k(n). With
q the interpolator that reads a signal between its samples, the link's impulse response is

    h(n, m) = sum_k sqrt(p_k) g_k(n) q(m - d_k),   and it gives   y(n) = sum_m h(n, m) x(n - m).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array


class DelayProfile(NamedTuple):
    """Each tap's delay, and its share of the link's mean power.

    >>> DelayProfile.from_db([0, 1e-6], [7, 7])
    DelayProfile(delays_s=(0, 1e-06), powers=(0.5, 0.5))
    """

    delays_s: tuple[float, ...] = (0.0,)
    powers: tuple[float, ...] = (1.0,)

    @classmethod
    def from_db(cls, delays_s: Sequence[float], powers_db: Sequence[float]) -> "DelayProfile":
        powers = [10 ** (power_db / 10) for power_db in powers_db]
        return cls(tuple(delays_s), tuple(power / sum(powers) for power in powers))


def _standard(delays_ns: Sequence[int], powers_db: Sequence[float]) -> DelayProfile:
    return DelayProfile.from_db([delay_ns / 1e9 for delay_ns in delays_ns], powers_db)


FLAT = DelayProfile()
# The extended pedestrian A, vehicular A and typical urban models of 3GPP TS 36.104, annex B.
STANDARD_PROFILES = {
    "epa": _standard((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": _standard(
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    ),
    "etu": _standard(
        (0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)
    ),
}


def convolve(burst: Array, responses: Array, knots: Array) -> Array:
    """y(n) = sum_m h(n, m) x(n - m) for each listener. `kernels.add_convolved` is its fast path.

    `responses`, of shape (knots, listeners, lags), is h at the times n in `knots`, and straight
    lines join them. Gives (listeners, len(burst) + lags - 1).

    >>> convolve(np.array([1, 2]), np.array([[[1, 0, 0.5]]] * 2), np.array([0, 4])).real.tolist()
    [[1.0, 2.0, 0.5, 1.0]]
    """
    _, num_listeners, num_lags = responses.shape
    heard = np.zeros((num_listeners, len(burst) + num_lags - 1), complex)
    for listener, lag in np.ndindex(num_listeners, num_lags):
        times = lag + np.arange(len(burst))
        heard[listener, times] += np.interp(times, knots, responses[:, listener, lag]) * burst
    return heard


def frequency_response(responses: Array, lags: Array, frequencies: Array) -> Array:
    """H(f) = sum_m h(m) exp(-2 pi j f m), from (..., lags) to (..., frequencies).

    >>> abs(frequency_response(np.ones(2), np.arange(2), np.array([0, 0.5]))).round().tolist()
    [2.0, 0.0]
    """
    return responses @ np.exp(-2j * np.pi * np.outer(lags, frequencies))
