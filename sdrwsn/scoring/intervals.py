"""Confidence intervals for rates and ratios whose events come in clusters."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2
# Past this, the beta law is as good as normal, and its inverse loses accuracy.
_NORMAL_SHAPE = 1e8
_LARGEST_POWER = 700


class Estimate(NamedTuple):
    rate: float
    low: float
    high: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(*(factor * value for value in self))

    def over(self, divisor: "Estimate") -> "Estimate":
        """The quotient of two positive figures, whose relative errors add as independent ones do.

        That is cautious for figures that rise together, as energy and delivery do.
        """
        if not divisor.rate:
            return Estimate(math.inf, self.low / divisor.high, math.inf)
        if not (rate := self.rate / divisor.rate):
            return Estimate(0.0, 0.0, math.inf)

        def step(low: float, high: float) -> float:
            return math.log(high / low) if low else math.inf

        down = math.hypot(step(self.low, self.rate), step(divisor.rate, divisor.high))
        up = math.hypot(step(self.rate, self.high), step(divisor.low, divisor.rate))
        return Estimate(rate, rate / _exp(down), rate * _exp(up))


def clustered_rate(
    events: ArrayLike, trials: ArrayLike, cluster_trials: float, worst_rate: float = 1.0
) -> Estimate:
    """The rate of `events` in `trials`, which have one entry for each independent batch.

    The spread comes from the batches' totals, so any dependence inside a batch is allowed for.
    A sample says nothing of a cluster too rare to be in it, so each end supposes one more: a run of
    `cluster_trials` at `worst_rate` (or at 0, for the lower end), or the most extreme batch over
    again if that weighs more. Clopper and Pearson's interval does the same with one more trial.

    >>> round(clustered_rate([0] * 10, [100] * 10, 1).high, 4)  # 1 - 0.025 ** (1 / 1000)
    0.0037
    """
    counts, sizes = np.asarray(events, float), np.asarray(trials, float)
    rate = float(np.clip(counts.sum() / sizes.sum(), 0, 1))
    num_batches = int(np.count_nonzero(sizes))
    if num_batches < 2:
        return Estimate(rate, 0.0, 1.0)
    excess = counts - rate * sizes
    variance = float(np.sum(excess**2)) * num_batches / (num_batches - 1)
    total = float(sizes.sum()) + cluster_trials

    def end(extra: float) -> float:
        """The quantile, on the side of `extra`, of a beta law with that cluster added."""
        if extra == 0:
            return rate
        mean, spread = rate + extra / total, variance + extra**2
        size = mean * (1 - mean) * total**2 / spread
        # Student's t for the part of the variance that was measured, and the normal for the rest.
        sigmas_squared = special.stdtrit(num_batches - 1, _TAIL) ** 2 * variance
        sigmas_squared += special.ndtri(_TAIL) ** 2 * extra**2
        if min(mean, 1 - mean) * size > _NORMAL_SHAPE:
            return mean + math.copysign(math.sqrt(sigmas_squared), extra) / total
        tail = special.ndtr(-math.sqrt(sigmas_squared / spread))
        quantile = special.betainccinv if extra > 0 else special.betaincinv
        found = float(quantile(mean * size, (1 - mean) * size, tail))
        if np.isfinite(found):
            return found
        return 1.0 if extra > 0 else 0.0

    low = end(min(-rate * cluster_trials, float(excess.min())))
    high = end(max((worst_rate - rate) * cluster_trials, float(excess.max())))
    return Estimate(rate, min(low, rate), max(high, rate))


def clustered_ratio(amounts: ArrayLike, sizes: ArrayLike) -> Estimate:
    """The sum of `amounts` over that of `sizes`, where no bound on a batch's ratio is known.

    It is Student's interval for the logarithm, with the most extreme batch over again.

    >>> [round(end, 2) for end in clustered_ratio([9, 11] * 10, [5] * 20)]
    [2.0, 1.9, 2.1]
    """
    amounts, sizes = np.asarray(amounts, float), np.asarray(sizes, float)
    ratio, num_batches = float(amounts.sum() / sizes.sum()), int(np.count_nonzero(sizes))
    if num_batches < 2:
        return Estimate(ratio, 0.0, math.inf)
    squares = (amounts - ratio * sizes) ** 2
    variance = squares.sum() * num_batches / (num_batches - 1) + squares.max()
    half_width = -special.stdtrit(num_batches - 1, _TAIL) * math.sqrt(variance)
    return _around(float(amounts.sum()), half_width).times(1 / float(sizes.sum()))


def normal_ratio(amount: float, deviation: float, size: float) -> Estimate:
    """The same for an `amount` whose standard `deviation` is known."""
    return _around(amount, -special.ndtri(_TAIL) * deviation).times(1 / size)


def _around(amount: float, half_width: float) -> Estimate:
    factor = _exp(half_width / amount) if amount else 1.0
    return Estimate(amount, amount / factor, amount * factor)


def _exp(power: float) -> float:
    """Infinite, where `math.exp` would raise."""
    return math.exp(power) if power < _LARGEST_POWER else math.inf
