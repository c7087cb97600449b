"""How often a set-membership estimator updates."""

import math
from functools import lru_cache

from scipy.special import betaincinv, gammaincc, gammainccinv

from sdrwsn._checks import check_count, check_number

MAX_SIZE = 1024
# Past this, a set-membership estimator mostly fits its estimate to the noise.
_NEARLY_ALWAYS = 0.75
# In the paper's 9 x 10 channel at 10 dB: its 30 links of variance 0.185, over ten.
_PAPER_NOISE_NORM = math.sqrt(30 * 0.185 / 10)
_USUAL_PROBABILITY = 0.003


def update_probability(bound: float, noise_variance: float, num_outputs: int) -> float:
    """How often noise alone makes SM-NLMS or BEACON update (the paper's eq. 65).

    P = 1 - F(2 bound^2 / noise_variance), for the chi-square law F with 2 num_outputs degrees of
    freedom. `bound` is on the error's norm, and `noise_variance` is the power of white Gaussian
    noise on one output, I and Q together. An estimator's own error adds to the noise, so it
    updates at least this often.

    >>> round(update_probability(bound=1.0, noise_variance=0.1, num_outputs=9), 4)
    0.3328
    """
    bound = check_number("bound", bound, 0)
    check_noise(noise_variance, num_outputs)
    return float(gammaincc(num_outputs, bound * bound / noise_variance))


def bound_for_update_probability(
    probability: float, noise_variance: float, num_outputs: int
) -> float:
    """The bound on the error's norm at which `update_probability` (eq. 65) is `probability`.

    bound = sqrt(noise_variance F^-1(1 - probability) / 2), in the units of the received samples.

    >>> round(bound_for_update_probability(0.05, noise_variance=0.1, num_outputs=9), 4)
    1.2014
    """
    probability = check_number("probability", probability, 0, 1, above=True)
    check_noise(noise_variance, num_outputs)
    return noise_bound(probability, num_outputs, num_outputs) * math.sqrt(noise_variance)


def check_noise(noise_variance: float, num_outputs: int) -> None:
    check_number("noise_variance", noise_variance, 0, above=True)
    check_count("num_outputs", num_outputs, 1, MAX_SIZE)


def noise_bound(probability: float, noise_power: float, num_outputs: float) -> float:
    """The norm that white noise of total `noise_power` exceeds with `probability` (eq. 65)."""
    return math.sqrt(gammainccinv(num_outputs, probability) * noise_power / num_outputs)


@lru_cache
def whitened_bound(probability: float, num_outputs: int, num_residuals: int) -> float:
    """The norm that a whitened noise vector exceeds with `probability`.

    This inverts the paper's chi-square law (eq. 65), allowing for a covariance that was itself
    estimated from `num_residuals` vectors: the squared norm then follows Hotelling's law.
    """
    share = betaincinv(num_residuals - num_outputs + 1, num_outputs, probability)
    return math.sqrt(num_residuals * (1 - share) / share)


def low_bound_advice(bound: float, num_branches: int) -> str | None:
    """The rest of a sentence on a `bound` for the whitened error, if noise alone would pass it."""
    chance = update_probability(max(bound, 0), 1.0, num_branches) if bound < math.inf else 0.0
    if chance < _NEARLY_ALWAYS:
        return None
    norm, usual = (
        math.sqrt(num_branches),
        noise_bound(_USUAL_PROBABILITY, num_branches, num_branches),
    )
    return (
        f"which noise alone passes at {chance:.0%} of symbols. It bounds the whitened error, in "
        f"which the noise on {num_branches} branch(es) has a norm of about {norm:.1f}. There the "
        f'paper\'s 0.8 is {0.8 / _PAPER_NOISE_NORM * norm:.1f}, and "auto" is about {usual:.1f}'
    )
