"""The steady-state excess MSE of the set-membership estimators."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import roots_legendre

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.theory.error_rates import check_modulation
from sdrwsn.theory.updates import check_noise

# Past this many noise norms, double precision cannot resolve the tail above the bound.
_MAX_RELATIVE_BOUND = 1000.0
_QUADRATURE_NODES = 128  # Twice what agrees with 512 nodes to 1e-12.


def excess_mse(
    bound: float,
    noise_variance: float,
    num_outputs: int,
    *,
    method: Literal["paper", "energy"] = "paper",
    modulation: str = "qpsk",
) -> float:
    """The steady-state excess MSE of SM-NLMS or BEACON, with no simulation (eqs. 55 and 58).

    The excess J is E|e|^2 - M noise_variance, for the error e = r - H s on M = `num_outputs`
    outputs: a power, summed over the outputs. `bound` is on |e|, and `noise_variance` is per
    output, I and Q together. The channel is still and the inputs are white. Taking e as white
    Gaussian makes the expectations functions of J, which is then solved for. With the step
    mu = max(0, 1 - bound / |e|):

    - "paper" solves eq. 55, which rearranges to 2 J E[mu] = E[mu^2 |e|^2];
    - "energy" solves 2 J E[mu |e|^2] / E|e|^2 = E[mu^2 |e|^2]. It drops the paper's assumption
      that the step is independent of the estimate's error, and is closer to simulation.

    Both hold for inputs of constant energy, so the `modulation` "16qam" is refused.

    >>> round(excess_mse(bound=1.0, noise_variance=0.1, num_outputs=9), 4)
    0.134
    >>> round(excess_mse(bound=1.0, noise_variance=0.1, num_outputs=9, method="energy"), 4)
    0.0843
    """
    check_noise(noise_variance, num_outputs)
    _check_constant_energy(modulation)
    if method not in ("paper", "energy"):
        raise InputError(f"method must be 'paper' or 'energy', not {method!r}")
    noise_power = num_outputs * noise_variance
    bound = check_number("bound", bound, 0, _MAX_RELATIVE_BOUND * math.sqrt(noise_power))
    rule = roots_legendre(_QUADRATURE_NODES)

    def imbalance(misadjustment: float) -> float:
        # Norms are in units of one output's RMS error, so that E|e|^2 is num_outputs.
        limit = bound / math.sqrt(noise_variance * (1 + misadjustment))
        norms, weights = _tail(limit, num_outputs, rule)
        steps = 1 - limit / norms
        energies = norms**2 / num_outputs
        mean_step = weights @ (steps * energies if method == "energy" else steps)
        return weights @ (steps**2 * energies) / mean_step - 2 * misadjustment / (1 + misadjustment)

    return noise_power * float(brentq(imbalance, 0, 100, xtol=1e-16))


def _tail(limit: float, num_outputs: int, rule: tuple[Array, Array]) -> tuple[Array, Array]:
    """Norms of CN(0, I) above `limit`, with weights in proportion to their probability."""
    reach = 40 + 10 * math.sqrt(num_outputs)  # Leaves out less than 1e-22 of the whole probability.
    low = math.sqrt(max(limit**2, num_outputs - reach))
    high = math.sqrt(max(limit**2, num_outputs) + reach)
    nodes, weights = rule
    norms = low + (high - low) * (nodes + 1) / 2
    log_density = (2 * num_outputs - 1) * np.log(norms) - norms**2
    return norms, weights * np.exp(log_density - log_density.max())


def excess_mse_from_errors(
    error_norms: ArrayLike,
    bound: float,
    noise_variance: float,
    num_outputs: int,
    *,
    update_probability: float | None = None,
    modulation: str = "qpsk",
) -> float:
    """Eqs. 55 and 58 evaluated as in the paper, on the `error_norms` |e| of a simulation.

    J = (2 g Y P + Z (1 - P) - M noise_variance - g^2 P) / (2 g X P - 2 P + 1), where g is `bound`,
    X and Y are the means of 1 / |e| and |e| above it, and Z is the mean of |e|^2 within it. Units
    and `modulation` are as in `excess_mse`. P is the share of the norms above the bound, unless
    `update_probability` is given; the paper takes it from eq. 65.

    The denominator passes through zero where the mean step is 1/2, at a bound near half the
    error's RMS norm. Results there mean nothing, and may be negative.

    >>> round(excess_mse_from_errors([0.5, 2.0], bound=1.0, noise_variance=1.0, num_outputs=1), 4)
    1.25
    """
    check_noise(noise_variance, num_outputs)
    _check_constant_energy(modulation)
    bound = check_number("bound", bound, 0)
    norms = _checked_norms(error_norms)
    above, within = norms[norms > bound], norms[norms <= bound]
    share = len(above) / len(norms)
    if update_probability is not None:
        share = check_number("update_probability", update_probability, 0, 1)
    if (share > 0 and not len(above)) or (share < 1 and not len(within)):
        raise InputError(
            f"error_norms all lie on one side of the bound {bound:g}; "
            "give more of them, or leave out update_probability"
        )
    x, y = ((1 / above).mean(), above.mean()) if share > 0 else (0.0, 0.0)
    z = (within**2).mean() if share < 1 else 0.0
    numerator = bound * share * (2 * y - bound) + z * (1 - share) - num_outputs * noise_variance
    denominator = 2 * share * (bound * x - 1) + 1
    if denominator == 0:
        raise InputError(f"eq. 55 has a pole at the bound {bound:g}; use excess_mse there")
    return float(numerator / denominator)


def _check_constant_energy(modulation: str) -> None:
    check_modulation(modulation)
    if modulation == "16qam":
        raise InputError(
            "the paper's excess MSE does not apply to 16qam: eq. 55 takes every input vector to "
            "have the same energy, and an update on a weak one moves the estimate further. "
            "Measure it with a run or a sweep"
        )


def _checked_norms(error_norms: ArrayLike) -> Array:
    try:
        norms = np.ravel(error_norms)
    except ValueError:
        norms = np.zeros(0)
    if norms.dtype.kind not in "fiu" or not norms.size or not np.all(norms >= 0) or np.inf in norms:
        raise InputError("error_norms must be one or more real, finite norms, none negative")
    return norms.astype(float)
