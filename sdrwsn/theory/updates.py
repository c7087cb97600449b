"""How often a set-membership estimator updates."""

import math

from scipy.special import betaincinv, gammainccinv


def noise_bound(probability: float, noise_power: float, num_outputs: float) -> float:
    """The norm that white noise of total `noise_power` exceeds with `probability` (eq. 65)."""
    return math.sqrt(gammainccinv(num_outputs, probability) * noise_power / num_outputs)


def whitened_bound(probability: float, num_outputs: int, num_residuals: int) -> float:
    """The norm that a whitened noise vector exceeds with `probability`.

    This inverts the paper's chi-square law (eq. 65), allowing for a covariance that was itself
    estimated from `num_residuals` vectors: the squared norm then follows Hotelling's law.
    """
    share = betaincinv(num_residuals - num_outputs + 1, num_outputs, probability)
    return math.sqrt(num_residuals * (1 - share) / share)
