"""The estimators that solve for all symbols at once: least squares and linear MMSE."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.estimation.base import CheckedEstimator


class LeastSquares(CheckedEstimator):
    """H = (sum r s^H) (sum s s^H)^-1 over all symbols so far (the paper's eq. 14).

    A symbol n steps old has weight `forgetting ** n`. Directions never excited are zero.
    H has shape (num_outputs, num_inputs).

    >>> estimator = LeastSquares(num_outputs=1, num_inputs=1)
    >>> _ = estimator.update(sent=[[1], [-1]], received=[[3], [-5]])
    >>> estimator.channel.round(6)
    array([[4.+0.j]])
    """

    def __init__(
        self,
        num_outputs: int,
        num_inputs: int,
        forgetting: float = 1.0,
        *,
        dtype: DTypeLike = complex,
    ) -> None:
        self._forgetting = check_number("forgetting", forgetting, 0, 1, above=True)
        super().__init__(num_outputs, num_inputs, dtype)

    @property
    def channel(self) -> Array:  # type: ignore[override]
        inverse = np.linalg.pinv(self._gram, rcond=1e-12, hermitian=True)
        return (self._cross @ inverse).astype(self.dtype)

    def _start(self, channel: Array | None, covariance: Array | None) -> None:
        # Double precision whatever the dtype: single-precision sums stall on a long stream.
        self._gram = np.zeros((self.num_inputs, self.num_inputs), complex)
        self._cross = np.zeros((self.num_outputs, self.num_inputs), complex)
        if channel is not None and channel.any():  # A bare guess weighs as much as one symbol.
            self._gram += (
                np.eye(self.num_inputs) if covariance is None else np.linalg.pinv(covariance)
            )
            self._cross += channel @ self._gram

    def _update(self, sent: Array, received: Array) -> Array:
        weighted = sent.conj() * self._forgetting ** np.arange(len(sent))[::-1, None]
        decay = self._forgetting ** len(sent)
        self._gram = decay * self._gram + sent.T @ weighted
        self._cross = decay * self._cross + received.T @ weighted
        return np.ones(len(sent), bool)


class MMSE(LeastSquares):
    """The linear MMSE estimate (the paper's eq. 16), for white noise of `noise_variance`.

    H = (sum r s^H) (sum s s^H + noise_variance R^-1)^-1, of shape (num_outputs, num_inputs).
    `channel_correlation` is R = E[H^H H] / num_outputs: a (num_inputs, num_inputs) matrix, or
    the variance of each entry where they are independent.

    >>> estimator = MMSE(num_outputs=1, num_inputs=1, noise_variance=2.0)
    >>> _ = estimator.update(sent=[[1], [-1]], received=[[3], [-5]])
    >>> estimator.channel.round(6)
    array([[2.+0.j]])
    """

    def __init__(
        self,
        num_outputs: int,
        num_inputs: int,
        noise_variance: float,
        channel_correlation: ArrayLike = 1.0,
        *,
        dtype: DTypeLike = complex,
    ) -> None:
        super().__init__(num_outputs, num_inputs, dtype=dtype)
        self._noise_variance = check_number("noise_variance", noise_variance, 0, above=True)
        prior = np.asarray(channel_correlation, complex)
        self._prior = prior * np.eye(num_inputs) if prior.ndim == 0 else prior
        valid = self._prior.shape == self._gram.shape and np.isfinite(self._prior).all()
        if not valid or np.linalg.eigvalsh(self._prior)[0] < -1e-9 * abs(self._prior).max():
            raise InputError(
                "channel_correlation must be a variance or a positive semidefinite matrix of "
                f"shape {self._gram.shape}"
            )

    @property
    def channel(self) -> Array:  # type: ignore[override]
        loaded = self._prior @ self._gram + self._noise_variance * np.eye(self.num_inputs)
        return (self._cross @ np.linalg.solve(loaded, self._prior)).astype(self.dtype)
