"""A channel of several taps, in noise that is coloured in time as well as between branches.

r[n] = sum over lags l of H_l s[n - l] + noise[n]. Taps have shape (lags, branches, sources).
"""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.fit import LOADING, Fit, Noise, stacked
from sdrwsn.sync.correlator import power

# On three hops, predicting the noise from one vector back saves a tenth of the errors. Longer
# predictions cost more in what they learn wrongly from a frame than they gain.
_NOISE_ORDER = 1
# A branch's prediction is used as far as it stands above this many times what chance would give.
_PREDICTION_MARGIN = 1.3


class NoiseFilter(NamedTuple):
    """The sum over j of `taps[j] @ noise[n - j]` is white, with unit variance."""

    taps: Array
    innovation: Noise

    @classmethod
    def predicting(cls, prediction: Array, innovation: Noise) -> "NoiseFilter":
        """`prediction` gives the noise from its stacked past, leaving the `innovation`."""
        whitener = innovation.whitener
        return cls(
            as_taps(np.hstack([whitener, whitener @ -prediction]), len(whitener)), innovation
        )

    @property
    def order(self) -> int:
        return len(self.taps) - 1

    def apply(self, rows: Array) -> Array:
        """`rows` has shape (symbols, branches). The first `order` of them only start the filter."""
        count = len(rows) - self.order
        return sum(rows[self.order - j :][:count] @ tap.T for j, tap in enumerate(self.taps))  # type: ignore[return-value]

    def after(self, channel: Array) -> Array:
        """The taps of `channel` followed by this filter."""
        result = np.zeros((len(channel) + self.order, *channel.shape[1:]), complex)
        for lag, tap in enumerate(self.taps):
            result[lag : lag + len(channel)] += tap @ channel
        return result

    def undo(self, whitened: Array) -> Array:
        """The inverse of `after`."""
        channel = self.innovation.cholesky @ whitened[: len(whitened) - self.order]
        later = self.innovation.cholesky @ self.taps[1:]
        for lag in range(len(channel)):
            for back, tap in enumerate(later[:lag], 1):
                channel[lag] -= tap @ channel[lag - back]
        return channel


class Model(NamedTuple):
    taps: Array
    noise: NoiseFilter

    @classmethod
    def of(cls, fit: Fit, num_sources: int) -> "Model":
        """From least squares on stacked symbols."""
        return cls(_shrunk(fit, num_sources), _noise_filter(fit))


def as_taps(matrix: Array, width: int) -> Array:
    """The matrix that multiplies stacked vectors of that `width`, as a matrix for each lag."""
    return matrix.reshape(len(matrix), -1, width).transpose(1, 0, 2)


def as_matrix(taps: Array) -> Array:
    return taps.transpose(1, 0, 2).reshape(taps.shape[1], -1)


def _shrunk(fit: Fit, num_sources: int) -> Array:
    """Each branch gets its own length: a lag keeps the share of its power that is not noise."""
    noise_powers = power(fit.noise.cholesky).sum(axis=1, keepdims=True)
    ratios = power(fit.channel) / (noise_powers * fit.gram_inverse.diagonal().real)
    ratio = as_taps(ratios, num_sources).mean(axis=2, keepdims=True)
    return as_taps(fit.channel, num_sources) * (1 - 1 / np.maximum(ratio, 1))


def _noise_filter(fit: Fit) -> NoiseFilter:
    whitener, cholesky = fit.noise
    size, freedom = len(whitener), len(fit.sent) - fit.sent.shape[1]
    # Predictor and covariance are both learnt from the residuals, so each must have enough.
    if freedom < (2 + _NOISE_ORDER) * size:
        return NoiseFilter.predicting(np.zeros((size, 0)), fit.noise)
    past = stacked(fit.residual, range(1, _NOISE_ORDER + 1))
    gram_inverse = np.linalg.inv(past.T @ past.conj() + LOADING * np.eye(past.shape[1]))
    cross = whitener @ fit.residual.T @ past.conj()
    explained = np.vecdot(cross, cross @ gram_inverse).real / past.shape[1]
    share = 1 - _PREDICTION_MARGIN / np.maximum(explained, _PREDICTION_MARGIN)
    prediction = cholesky @ (share[:, None] * cross) @ gram_inverse
    used = past.shape[1] * np.mean(share * (2 - share))
    innovation = Noise.of(fit.residual - past @ prediction.T, freedom - used)
    return NoiseFilter.predicting(prediction, innovation)
