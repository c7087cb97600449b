"""The exact error rates of each Gray-mapped modulation, with and without fading."""

import math
from numbers import Real

from scipy.integrate import quad

from sdrwsn._checks import check_count
from sdrwsn._errors import InputError

_PI = math.pi
# In Craig's form, BER = sum over (w, g, a) of (w / pi) int_0^a exp(-g SNR / sin^2 t) dt.
# With a = pi / 2, a term is w Q(sqrt(2 g SNR)). 8PSK loses one bit of three when the phase is
# wrong by pi / 8, and on average one more from 3 pi / 8 on.
_TERMS: dict[str, list[tuple[float, float, float]]] = {
    "bpsk": [(1, 1, _PI / 2)],
    "qpsk": [(1, 1 / 2, _PI / 2)],
    "8psk": [(1 / 3, math.sin(edge) ** 2, _PI - edge) for edge in (_PI / 8, 3 * _PI / 8)],
    "16qam": [(3 / 4, 1 / 10, _PI / 2), (1 / 2, 9 / 10, _PI / 2), (-1 / 4, 25 / 10, _PI / 2)],
}
# The same for whole symbols. With a = pi / 4, a term is w Q^2.
_SYMBOL_TERMS: dict[str, list[tuple[float, float, float]]] = {
    **{
        name: [(1, math.sin(_PI / size) ** 2, _PI - _PI / size)]
        for name, size in (("bpsk", 2), ("qpsk", 4), ("8psk", 8))
    },
    "16qam": [(3, 1 / 10, _PI / 2), (-9 / 4, 1 / 10, _PI / 4)],
}
_MAX_BRANCHES = 1024
_LARGEST_DB = 300  # Nothing changes beyond it, and powers stay finite within it.


def bit_error_rate(
    modulation: str, snr_db: float, *, rician_k_db: float = math.inf, num_branches: int = 1
) -> float:
    """Uncoded, with a known channel. `snr_db` is the mean Es/N0 on each branch.

    `rician_k_db` is infinity for no fading, and minus infinity for Rayleigh fading. Branches fade
    independently, and are combined by maximal ratio.

    >>> round(bit_error_rate("bpsk", 4), 4)
    0.0125
    >>> round(bit_error_rate("qpsk", 10, rician_k_db=-math.inf), 4)
    0.0436
    """
    check_modulation(modulation)
    snr, k = _ratio("snr_db", snr_db), _ratio("rician_k_db", rician_k_db)
    check_count("num_branches", num_branches, 1, _MAX_BRANCHES)
    return _craig(_TERMS[modulation], snr, k, num_branches)


def symbol_error_rate(modulation: str, snr_db: float) -> float:
    """Without fading."""
    return _craig(_SYMBOL_TERMS[modulation], _ratio("snr_db", snr_db), _ratio("k", math.inf), 1)


def check_modulation(modulation: str) -> None:
    if not isinstance(modulation, str) or modulation not in _TERMS:
        raise InputError(f"modulation must be one of {', '.join(_TERMS)}, not {modulation!r}")


def _craig(
    terms: list[tuple[float, float, float]], snr: float, k: float, num_branches: int
) -> float:
    def mean_exponential(angle: float, gain: float) -> float:
        """E[exp(-x |h|^2)] over the fading, for x = g SNR / sin^2 t."""
        x = gain * snr / math.sin(angle) ** 2
        share = (1 + k) / (1 + k + x)
        return float((share * math.exp(-x * share * k / (1 + k))) ** num_branches)

    return sum(
        weight / _PI * quad(mean_exponential, 0, end, (gain,), epsabs=0, full_output=True)[0]
        for weight, gain, end in terms
    )


def _ratio(name: str, level_db: float) -> float:
    if not isinstance(level_db, Real) or math.isnan(level_db):
        raise InputError(f"{name} must be a number of decibels, not {level_db!r}")
    return float(10 ** (min(max(level_db, -_LARGEST_DB), _LARGEST_DB) / 10))
