"""At which lags a frame's channel has taps, from its known symbols.

Lag 0 is the path that the synchroniser timed the slot by, so others may come before it too.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammainccinv

from sdrwsn._types import Array
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.estimation.fit import LOADING
from sdrwsn.sync.correlator import power

# How often noise alone adds a lag. Ten times as often cost a fifth more errors on three hops.
_FALSE_LAG = 2e-3
# A strong tap that is not fitted yet shows a little at every lag, so weaker ones wait a round.
SAME_ROUND = 0.25


class Rules(NamedTuple):
    num_lags: int
    centre: int
    """Where lag 0 lies among them."""
    num_sources: int
    longest: int
    together: float
    alone: float
    """The least gain of a lag that shows on all branches together, and on one alone."""


def grow(gram: Array, num_rows: int, rules: Rules) -> tuple[int, int]:
    """The first and last lag, adding to lag 0 those that explain more than noise would."""
    count, first, last = rules.num_sources, rules.centre, rules.centre
    chosen, is_growing = np.arange(rules.num_lags) == rules.centre, True
    while is_growing:
        gains = _gains(gram, chosen.repeat(count), num_rows)
        gains = gains.reshape(len(gains), -1, count).sum(axis=2)
        scores = np.maximum(gains.sum(axis=0) / rules.together, gains.max(axis=0) / rules.alone)
        least, is_growing = max(1, SAME_ROUND * scores.max()), False
        for at in np.argsort(-scores)[: np.count_nonzero(scores >= least)].tolist():
            if not chosen[at] and max(last, at) - min(first, at) < rules.longest:
                first, last = min(first, at), max(last, at)
                chosen[at] = is_growing = True
    return first - rules.centre, last - rules.centre


Grow: TypeAlias = Callable[[Array, int, Rules], tuple[int, int]]


def choose_lags(sent: Array, received: Array, spec: ReceiverSpec, grow: Grow = grow) -> range:
    """`sent` is stacked over every possible lag. Those that explain `received` are taken."""
    lags, count, num_branches = spec.layout.lags, spec.layout.num_sources, received.shape[1]
    longest = spec.layout.most_taps if spec.taps == "auto" else spec.taps
    together = gammainccinv(num_branches * count, _FALSE_LAG)
    alone = gammainccinv(count, 0.1 * _FALSE_LAG / num_branches)
    both = np.hstack([received, sent])
    rules = Rules(len(lags), -lags.start, count, longest, float(together), float(alone))
    first, last = grow(both.conj().T @ both, len(both), rules)
    if spec.taps != "auto":  # What is left of the length goes to both sides.
        spare = longest - (last - first + 1)
        first = int(np.clip(first - spare // 2, lags[0], lags[-1] + 1 - longest))
        last = first + longest - 1
    return range(first, last + 1)


def _gains(gram: Array, fitted: Array, num_rows: int) -> Array:
    """For each branch, how much more each column would explain, against what is unexplained now.

    `gram` has the inner products of the branches and then the columns, over `num_rows` symbols.
    """
    size = len(gram) - len(fitted)
    basis = size + np.flatnonzero(fitted)
    along = gram[basis]
    weights = np.linalg.solve(along[:, basis], along)
    energies = np.maximum((gram.diagonal() - np.vecdot(along.T, weights.T)).real, 0)
    shared = gram[:size, size:] - along[:, :size].conj().T @ weights[:, size:]
    noise = energies[:size, None] / (num_rows - len(basis)) + LOADING
    return power(shared) / ((energies[size:] + LOADING) * noise)
