"""The error bounds of the set-membership estimators. A plain number is the paper's fixed bound."""

from dataclasses import dataclass
from typing import TypeAlias

from sdrwsn._checks import check_number


@dataclass(frozen=True)
class AutoBound:
    """The bound that noise alone exceeds with `noise_probability` (the paper's eq. 65, inverted).

    The noise is measured every so often from the residuals of a least-squares fit, so the bound
    needs no tuning, suits any scale and coloured noise, and is not raised by a changed channel.
    """

    noise_probability: float = 0.05

    def __post_init__(self) -> None:
        check_number("noise_probability", self.noise_probability, 1e-9, 0.999)


@dataclass(frozen=True)
class VaryingBound:
    """The paper's eq. 38: g(n+1) = (1 - beta) g(n) + beta sqrt(alpha |H(n)|^2 noise_variance).

    The norm is Frobenius, `noise_variance` is per output, and g(0) is `initial`. H(n) is the
    estimate before the update at n for SM-NLMS (eq. 26), and after it for BEACON (Table I).
    """

    noise_variance: float
    alpha: float = 1.5
    beta: float = 0.01
    initial: float = 0.0

    def __post_init__(self) -> None:
        check_number("noise_variance", self.noise_variance, 0)
        check_number("alpha", self.alpha, 0)
        check_number("beta", self.beta, 0, 1)
        check_number("initial", self.initial, 0)


Bound: TypeAlias = float | AutoBound | VaryingBound
