"""The power that each link has in its other taps. Its pilots are too few to fit those one by one.

With independent taps, the residual e of a one-tap fit and transmitter k's delayed pilots C_k give
E |C_k^H e|^2 = sum over j of p_j |C_k^H C_j|^2 / lags + noise |C_k|^2, which is solved for the p_j.
"""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.fit import stacked
from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS
from sdrwsn.sync.correlator import power

# Further off, the forwarded symbols would pass for pilots.
_LAGS = range(-PILOT_GAP_SYMBOLS, PILOT_GAP_SYMBOLS + 1)
# Standard errors that the mean must exceed. With few bursts, the error itself is too unsure.
_SIGNIFICANCE, _LEAST_BURSTS = 4.0, 6
# Below this share of the one tap's power, 0.2 dB, it is only the ripple of the pulses.
_LEAST_SHARE = 0.05
# Against what one tap leaves, a link weaker than this cannot be told from the others' echoes.
_FAINTEST_SHARE = 0.04
# While the fit leaves under this many times the guard's noise, there is nothing to look for.
_LEAST_EXCESS = 1.5


class LinkEchoes:
    def __init__(self, num_antennas: int, num_transmitters: int) -> None:
        self._powers = np.zeros((num_antennas, num_transmitters))
        self._noise = np.zeros(num_antennas)
        self._left, self._squares, self._count = 0.0, 0.0, 0

    def measure(self, basis: Array, residual: Array, quiet: Array) -> None:
        """The fit's `basis` begins with the pilots. `quiet` is noise alone."""
        if not len(quiet):
            return
        self._count += 1
        self._noise += power(quiet).mean(axis=0)
        self._left += power(residual).sum() / (len(basis) - basis.shape[1])
        if self._left > _LEAST_EXCESS * self._noise.sum():
            powers = _echo_powers(basis, residual, self._powers.shape[1])
            self._powers += powers
            self._squares += powers.sum() ** 2

    def added_to(self, means: Array) -> Array:
        """One tap's mean powers and then the noise's, corrected if echoes have shown for sure."""
        if self._count < _LEAST_BURSTS:
            return means
        mean, one_tap, left = self._powers.sum() / self._count, means[:, :-1], means[:, -1:]
        error = np.sqrt(max(self._squares / self._count - mean**2, 0) / (self._count - 1))
        if mean < max(_SIGNIFICANCE * error, _LEAST_SHARE * one_tap.sum()):
            return means
        powers = one_tap + self._powers / self._count
        noise = np.clip(self._noise[:, None] / self._count, 1e-6 * left, left)
        return np.c_[np.where(powers > _FAINTEST_SHARE * left, powers, 0), noise]


def _echo_powers(basis: Array, residual: Array, count: int) -> Array:
    leftover = np.eye(len(basis)) - basis @ np.linalg.pinv(basis)
    delayed = (leftover @ stacked(basis[:, :count], _LAGS)).reshape(len(basis), len(_LAGS), count)
    delayed = np.delete(delayed, _LAGS.index(0), axis=1).transpose(2, 0, 1)
    # Each transmitter's echoes have a covariance, and the last is the noise's.
    shapes = np.r_[delayed @ delayed.conj().mT / (len(_LAGS) - 1), leftover[None]]
    flat = shapes.reshape(count + 1, -1)
    seen = np.sum(residual.conj() * (shapes @ residual), axis=1).real
    return np.linalg.lstsq((flat @ flat.conj().T).real, seen)[0][:-1].T
