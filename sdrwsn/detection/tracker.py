"""The receiver's choice of estimator, set up for a channel whose noise has been whitened."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation import kernels
from sdrwsn.theory.updates import whitened_bound

_RULES = {
    "nlms": kernels.NLMS,
    "rls": kernels.RLS,
    "sm-nlms": kernels.SM_NLMS,
    "beacon": kernels.BEACON,
}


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

    @property
    def _has_bound(self) -> bool:
        return self.estimator in ("sm-nlms", "beacon")

    def kernel_arguments(self) -> tuple[int, Array]:
        """The estimation kernels' rule, and their state but for the bound and H's energy."""
        state = np.zeros(kernels.STATE_SIZE)
        state[kernels.STEP], state[kernels.FORGETTING] = self.step, self.forgetting
        if self._has_bound and self.bound == "varying":
            state[kernels.BETA], state[kernels.NOISE_WEIGHT] = self.beta, self.alpha
        return _RULES.get(self.estimator, kernels.FROZEN), state

    def first_bound(self, num_outputs: int, num_residuals: int) -> float:
        """`num_residuals` is how many vectors the noise covariance was estimated from."""
        if isinstance(self.bound, str):
            return self._has_bound * whitened_bound(
                self.noise_probability, num_outputs, num_residuals
            )
        return self._has_bound * self.bound
