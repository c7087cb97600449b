"""The receiver's choice of estimator, set up for a channel whose noise has been whitened."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation import kernels
from sdrwsn.estimation.adaptive import NLMS, RLS, SMNLMS, Beacon, Recursive
from sdrwsn.estimation.bounds import VaryingBound
from sdrwsn.theory.updates import whitened_bound


@dataclass(frozen=True)
class TrackerChoice:
    """The fields mean what the flowgraph's `receiver` keys of the same names do."""

    estimator: str
    bound: float | Literal["auto", "varying"]
    noise_probability: float
    alpha: float
    beta: float
    step: float
    forgetting: float

    def start(
        self, channel: Array, gram_inverse: Array, num_residuals: int
    ) -> tuple[int, Array, Array, Array]:
        """The kernels' rule, H, P and state, carrying on from a least-squares fit.

        `num_residuals` is how many vectors the noise covariance was estimated from.
        """
        if self.estimator == "mmse":
            # The prior is the channel's own power, less what the noise has added to it.
            variance = np.mean(np.abs(channel) ** 2, axis=0) - gram_inverse.diagonal().real
            shrink = np.eye(len(variance)) + gram_inverse / np.maximum(variance, 1e-6)[:, None]
            channel = channel @ np.linalg.inv(shrink)
        rule, h, p, state = self._tracker(channel, num_residuals)._resume(channel, gram_inverse)
        return (
            (kernels.FROZEN if self.estimator in ("ls", "mmse", "perfect") else rule),
            h,
            p,
            state,
        )

    def _tracker(self, channel: Array, num_residuals: int) -> Recursive:
        size = (len(channel), channel.shape[1])
        if self.estimator == "rls":
            return RLS(*size, self.forgetting, dtype=np.complex64)
        if self.estimator not in ("sm-nlms", "beacon"):
            return NLMS(*size, self.step, dtype=np.complex64)
        kind = Beacon if self.estimator == "beacon" else SMNLMS
        if not isinstance(self.bound, str):
            return kind(*size, self.bound, dtype=np.complex64)
        level = whitened_bound(self.noise_probability, size[0], num_residuals)
        varying = VaryingBound(1.0, self.alpha, self.beta, initial=level)
        return kind(*size, level if self.bound == "auto" else varying, dtype=np.complex64)
