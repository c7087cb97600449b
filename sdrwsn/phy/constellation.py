"""Between bits and symbols, for any constellation."""

import numpy as np
from numpy.typing import ArrayLike

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.phy.qpsk import qpsk_modulate

# A bit's mean is tanh(LLR / 2). This slope, clipped at 1, is the straight line closest to that.
SOFT_BIT_SLOPE = 0.39


class Constellation:
    """2^m `points` of unit mean energy. Point i carries the m bits of i, most significant first.

    Bits and their ratios lie along a last axis of length m, which is `bits_per_symbol`.

    >>> bpsk = Constellation([1, -1])
    >>> bpsk.modulate([[0], [1]]).real
    array([ 1., -1.])
    >>> bpsk.llr([0.5, -2.0], variance=1.0)
    array([[ 2.],
           [-8.]])
    """

    def __init__(self, points: ArrayLike) -> None:
        self.points = np.array(points, complex)
        count = self.points.size
        self.bits_per_symbol = count.bit_length() - 1
        if self.points.ndim != 1 or count < 2 or count != 2**self.bits_per_symbol:
            raise InputError(f"points must be a list of 2, 4, 8, ... numbers, not {count}")
        if not abs((energy := np.mean(abs(self.points) ** 2)) - 1) < 1e-3:
            raise InputError(f"points must have a mean energy of 1, not {energy:.4g}")
        self._place_values = 2 ** np.arange(self.bits_per_symbol)[::-1]
        self.bits = np.arange(count)[:, None] & self._place_values > 0
        """Each point's bits, of shape (points, m)."""
        self.min_distance = float(np.sort(abs(self.points[:, None] - self.points))[:, 1].min())
        # For each bit, the points in which it is 0, and those in which it is 1.
        self._halves = np.argsort(self.bits.T, stable=True).reshape(-1, 2, count // 2)

    def modulate(self, bits: ArrayLike) -> Array:
        """`bits` of shape (..., m) to symbols of shape (...)."""
        return self.points[np.asarray(bits, bool) @ self._place_values]

    def llr(self, symbols: ArrayLike, variance: ArrayLike) -> Array:
        """Max-log ratios ln(P(0) / P(1)), of shape (..., m), for z = s + CN(0, `variance`).

        LLR = (min |z - s|^2 over points s with the bit at 1, less that at 0) / variance.
        """
        z = np.asarray(symbols)[..., None]
        # Without |z|^2, which cancels, and would swamp the rest where z is far off.
        costs = (self.points.conj() * (self.points - 2 * z)).real
        least = costs[..., self._halves].min(axis=-1)
        return (least[..., 1] - least[..., 0]) / np.asarray(variance)[..., None]

    def decide(self, llr: ArrayLike) -> Array:
        """The likeliest symbols, of shape (...), for ratios of shape (..., m)."""
        return self.modulate(np.less(llr, 0))

    def mean(self, llr: ArrayLike) -> Array:
        """E[s], of shape (...), taking each bit as independent. Doubt draws it towards zero."""
        signs = np.clip(SOFT_BIT_SLOPE * np.asarray(llr), -1, 1)[..., None, :]
        return np.prod(np.where(self.bits, 1 - signs, 1 + signs) / 2, axis=-1) @ self.points

    def __repr__(self) -> str:
        return f"<Constellation of {len(self.points)} points>"


def _psk(count: int) -> Constellation:
    """Step k round the circle carries k's Gray code."""
    steps = np.arange(count)
    return Constellation(np.exp(2j * np.pi * np.argsort(steps ^ steps >> 1) / count).round(15))


def _qam16() -> Constellation:
    """The first two bits are the signs of I and Q, as in QPSK. The others choose 1 or 3 on each."""
    i, q, outer_i, outer_q = np.indices((2, 2, 2, 2)).reshape(4, -1)
    points = (1 - 2 * i) * (1 + 2 * outer_i) + 1j * (1 - 2 * q) * (1 + 2 * outer_q)
    return Constellation(points / np.sqrt(10))


QPSK = Constellation(qpsk_modulate([0, 0, 0, 1, 1, 0, 1, 1]))
CONSTELLATIONS = {"bpsk": _psk(2), "qpsk": QPSK, "8psk": _psk(8), "16qam": _qam16()}
"""By the names of `frame.modulation`."""
