"""Confidence intervals for a rate whose events come in clusters."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2
# Past this, the beta law is as good as normal, and its inverse loses accuracy.
_NORMAL_SHAPE = 1e8


class Estimate(NamedTuple):
    rate: float
    low: float
    high: float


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
    rate = float(counts.sum() / sizes.sum())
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
