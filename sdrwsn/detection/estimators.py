"""How the receiver gets an estimator for each frame, and the built-in ones by name."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.adaptive import NLMS, RLS, SMNLMS, Beacon, Recursive
from sdrwsn.estimation.base import Estimator
from sdrwsn.estimation.bounds import AutoBound, VaryingBound
from sdrwsn.theory.updates import whitened_bound

if TYPE_CHECKING:
    from sdrwsn.estimation.kalman.estimator import SMKalman

# The prior of a source whose fit is all noise: small, but not zero.
LEAST_PRIOR = 1e-6


class Guess(NamedTuple):
    """A least-squares fit, in units in which the noise is white with variance 1."""

    channel: Array
    covariance: Array
    """Of the error in each row: (sum s s^H)^-1."""
    num_residuals: int
    """How many vectors the noise was measured on."""
    branches: Array
    sources: Array
    """Which of the network's branches and sources the rows and columns are."""


class EstimatorMaker(Protocol):
    @property
    def adapts(self) -> bool:
        """False for an estimator that is the fit to the training, and nothing more."""

    def __call__(self, guess: Guess, *, from_zero: bool = False) -> Estimator:
        """An estimator that has been reset to `guess`, or to a zero channel of its shape."""


class Frozen(Estimator):
    """No error exceeds its bound."""

    bound = math.inf

    def update(self, sent: Array, received: Array) -> Array:
        return np.zeros(len(sent), bool)


@dataclass(frozen=True)
class BuiltinEstimator:
    """The fields mean what the flowgraph's `receiver` keys of the same names do."""

    name: str
    bound: float | Literal["auto", "varying"]
    noise_probability: float
    alpha: float
    beta: float
    step: float
    forgetting: float

    @property
    def adapts(self) -> bool:
        return self.name in ("beacon", "sm-nlms", "sm-kalman", "nlms", "rls")

    def __call__(self, guess: Guess, *, from_zero: bool = False) -> Estimator:
        if not self.adapts:
            frozen = Frozen(*guess.channel.shape)
            frozen.reset(_shrunk(guess) if self.name == "mmse" else guess.channel)
            return frozen
        power = float(np.mean(np.sum(abs(guess.channel) ** 2, axis=1)))
        estimator = (
            self.kalman(*guess.channel.shape)
            if self.name == "sm-kalman"
            else self.recursive(guess.channel.shape, guess.num_residuals, power)
        )
        if not from_zero:
            estimator.reset(guess.channel, guess.covariance)
        return estimator

    def kalman(self, num_outputs: int, num_inputs: int) -> "SMKalman":
        """Its automatic bound varies already, so "varying" means the same as "auto"."""
        from sdrwsn.estimation.kalman.estimator import SMKalman  # Most runs need not load it.

        bound = AutoBound(self.noise_probability) if isinstance(self.bound, str) else self.bound
        return SMKalman(num_outputs, num_inputs, bound, noise_variance=1.0)

    def recursive(self, shape: tuple[int, ...], num_residuals: int, power: float) -> Recursive:
        """`power` is the whitened channel's, on a mean branch."""
        num_outputs, num_inputs = shape
        if self.name == "nlms":
            return NLMS(num_outputs, num_inputs, self.step, dtype=np.complex64)
        if self.name == "rls":
            return RLS(num_outputs, num_inputs, self.forgetting, dtype=np.complex64)
        first = self.first_bound(num_outputs, num_residuals)
        bound: float | VaryingBound = first
        if self.bound == "varying":
            # Eq. 38 grows with the channel's scale, and holds for the paper's, of unit power. At
            # that scale the noise variance is 1 / power; whitened, the bound would grow with SNR.
            bound = VaryingBound(1 / max(power, LEAST_PRIOR), self.alpha, self.beta, first)
        kind = Beacon if self.name == "beacon" else SMNLMS
        return kind(num_outputs, num_inputs, bound, dtype=np.complex64)

    def first_bound(self, num_outputs: int, num_residuals: int) -> float:
        if self.name not in ("beacon", "sm-nlms"):
            return 0.0
        if isinstance(self.bound, str):
            return whitened_bound(self.noise_probability, num_outputs, num_residuals)
        return self.bound


def _shrunk(guess: Guess) -> Array:
    """The MMSE estimate, for a prior of the fit's own power, less the noise's share of that."""
    prior = np.mean(abs(guess.channel) ** 2, axis=0) - guess.covariance.diagonal().real
    gram = np.linalg.inv(guess.covariance)
    return guess.channel @ gram @ np.linalg.inv(gram + np.diag(1 / np.maximum(prior, LEAST_PRIOR)))
