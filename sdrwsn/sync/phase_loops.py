"""Following carriers through a frame's data, so that their rotation forces no channel updates."""

from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.constellation import Constellation

# Loops are steered this often: seldom enough to cost little, and far within their time constant.
LOOP_SYMBOLS = 16
# Interference between sources makes the training's offsets worse than their Cramer-Rao bound.
OFFSET_VARIANCE_MARGIN = 2.0


@dataclass
class PhaseLoops:
    """Kalman filters on phase and rate, in radians and symbols. Each field has an entry per loop.

    A loop with no variance just turns at its rate.
    """

    phase: Array
    rate: Array
    phase_variance: Array
    covariance: Array
    rate_variance: Array
    wander: Array

    @classmethod
    def turning(cls, phase: Array, rate: Array) -> "PhaseLoops":
        return cls(phase, rate, *np.zeros((4, len(phase))))

    @classmethod
    def after_training(
        cls,
        offsets: Array,
        variances: Array,
        strengths: Array,
        num_known: int,
        training: int,
        wander: float,
    ) -> "PhaseLoops":
        """As they stand at the first data symbol. `strengths` are SNRs per symbol."""
        rate, free = 2 * np.pi * offsets, variances > 0
        loops = cls.turning(rate * (num_known - training) / 2, rate)
        loops.phase_variance = np.where(free, 1 / (1 + 2 * training * strengths), 0)
        loops.rate_variance = OFFSET_VARIANCE_MARGIN * (2 * np.pi) ** 2 * variances
        loops.wander = np.where(free, wander, 0)
        loops.coast((training + 1) / 2)  # The phase is known best at the training's middle.
        return loops

    def rotors(self, ahead: Array) -> Array:
        """Each carrier so many symbols `ahead`, of shape (len(ahead), loops)."""
        return np.exp(1j * (self.phase + self.rate * ahead[:, None]))

    def steer(self, phase_errors: Array, information: Array, length: int, peers: int) -> None:
        """Take phase errors measured over the last `length` symbols, and move on past them."""
        self.coast((length - 1) / 2)
        share = information / (1 + information * self.phase_variance)
        # Up to `peers` loops see the same error, and together they must not overshoot.
        share = np.minimum(share, 1 / (peers * self.phase_variance + 1e-30))
        phase_gain, rate_gain = self.phase_variance * share, self.covariance * share
        self.phase += phase_gain * phase_errors
        self.rate += rate_gain * phase_errors
        self.rate_variance -= rate_gain * self.covariance
        self.covariance *= 1 - phase_gain
        self.phase_variance *= 1 - phase_gain
        self.coast((length + 1) / 2)

    def coast(self, symbols: float) -> None:
        self.phase += self.rate * symbols
        spread = 2 * self.covariance + symbols * self.rate_variance + self.wander
        self.phase_variance += symbols * spread
        self.covariance += symbols * self.rate_variance


def source_phase_errors(symbols: Array, variance: Array, constellation: Constellation) -> Array:
    """The mean of Im(z conj(E[s | z])) over soft `symbols` z of shape (n, sources).

    Doubtful symbols have a mean near zero, and so little say.
    """
    means = constellation.mean(constellation.llr(symbols, variance))
    return np.mean(symbols * means.conj(), axis=0).imag
