"""The law of the SNR behind a direct link and one relay, and the outage that follows from it.

The destination knows the channel and combines its copies by maximal ratio, so their SNRs add.
Below, a, b and d are the mean SNRs from source to relay, from relay to destination, and direct.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array

Law: TypeAlias = Callable[[Array], Array]
"""For each threshold t, the chance that the SNR is under it."""

_LARGEST_DB = 300
# Gauss-Legendre. This many agree with adaptive quadrature to four digits.
_NUM_NODES = 48


def outage_probability(
    threshold_db: float,
    direct_db: float | None,
    *,
    relay: str | None = None,
    to_relay_db: float | None = None,
    from_relay_db: float | None = None,
    relay_noise: float = 1.0,
    relay_threshold_db: float | None = None,
) -> float:
    """The chance that the SNR is under `threshold_db`, on Rayleigh links of these mean SNRs.

    `direct_db` is None for no direct link. A `relay` that is "amplify" sends at constant power, and
    counts `relay_noise` times the noise in setting its gain: `samples_per_symbol`, for sdrwsn's.
    One that is "decode" is silent under `relay_threshold_db`, which is `threshold_db` by default.

    >>> round(outage_probability(0, 10), 4)  # 1 - exp(-0.1)
    0.0952
    >>> round(outage_probability(0, 10, relay="decode", to_relay_db=10, from_relay_db=10), 4)
    0.0133
    """
    threshold = _ratio("threshold_db", threshold_db)
    direct = _ratio("direct_db", -_LARGEST_DB if direct_db is None else direct_db)
    if relay is None:
        if (to_relay_db, from_relay_db) != (None, None):
            raise InputError('to_relay_db and from_relay_db need relay="amplify" or "decode"')
        return float(rayleigh(direct)(np.array(threshold)))
    if relay not in ("amplify", "decode"):
        raise InputError(f'relay must be "amplify", "decode" or None, not {relay!r}')
    first, second = _ratio("to_relay_db", to_relay_db), _ratio("from_relay_db", from_relay_db)
    if relay == "amplify":
        noise = check_number("relay_noise", relay_noise, 0)
        law = with_direct(direct, amplified(first, second, noise))
    else:
        needed_db = threshold_db if relay_threshold_db is None else relay_threshold_db
        silence = rayleigh(first)(np.array(_ratio("relay_threshold_db", needed_db)))
        law = decoded(direct, second, float(silence))
    return float(law(np.array(threshold)))


def rayleigh(mean: float) -> Law:
    """F(t, mean) = 1 - exp(-t / mean)."""
    return lambda t: -np.expm1(-t / mean)


def rician(mean: float, k_factor: float, num_branches: int) -> Law:
    """The sum of independent branches, each of that `mean`: noncentral chi-square."""
    freedom = 2 * num_branches
    return lambda t: special.chndtr(2 * (1 + k_factor) * t / mean, freedom, freedom * k_factor)


def amplified(first: float, second: float, noise: float, *, fixed_gain: bool = False) -> Law:
    """The relay's copy has the SNR x y / (x + y + c), for its links' x and y and a `noise` of c.

        H(t) = 1 - u K1(u) exp(-t / a - t / b),    u = 2 sqrt(t (t + c) / (a b))

    With a `fixed_gain` the SNR is x y / (y + c), and H loses t / b and the t of t + c.
    """

    def law(t: Array) -> Array:
        own = 0 if fixed_gain else t
        u = np.maximum(2 * np.sqrt(t * (own + noise) / (first * second)), 1e-100)
        return np.maximum(1 - u * special.k1(u) * np.exp(-t / first - own / second), 0)

    return law


def decoded(direct: float, second: float, silence: float) -> Law:
    """p F(t, d) + (1 - p) P(direct + relayed < t), for a relay that is silent with the chance p."""
    alone, helped = rayleigh(direct), with_direct(direct, rayleigh(second))
    return lambda t: silence * alone(t) + (1 - silence) * helped(t)


def with_direct(direct: float, relayed: Law) -> Law:
    """The integral over 0 < x < t of exp(-x / d) H(t - x) / d, for the relayed copy's law H."""
    nodes, weights = np.polynomial.legendre.leggauss(_NUM_NODES)

    def law(t: Array) -> Array:
        # Over the direct link's own probability, so that the nodes lie where its mass does.
        mass = rayleigh(direct)(t)
        x = -direct * np.log1p(-mass[..., None] * (nodes + 1) / 2)
        return mass * (relayed(np.maximum(t[..., None] - x, 0)) @ weights) / 2

    return law


def _ratio(name: str, level_db: float | None) -> float:
    return float(10 ** (check_number(name, level_db, -_LARGEST_DB, _LARGEST_DB) / 10))
