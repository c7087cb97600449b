"""At which lags a frame's channel has taps, from its known symbols.

Lag 0 is the path that the synchroniser timed the slot by, so others may come before it too.
"""

import numpy as np
from scipy.special import gammainccinv

from sdrwsn._types import Array
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.estimation.fit import LOADING
from sdrwsn.sync.correlator import power

# How often noise alone adds a lag. Ten times as often cost a fifth more errors on three hops.
_FALSE_LAG = 2e-3
# A strong tap that is not fitted yet shows a little at every lag, so weaker ones wait a round.
_SAME_ROUND = 0.25


def choose_lags(sent: Array, received: Array, spec: ReceiverSpec) -> range:
    """`sent` is stacked over every possible lag. Those that explain `received` are taken."""
    lags, count = spec.layout.lags, spec.layout.num_sources
    num_branches, first, last = received.shape[1], 0, 0
    longest = spec.layout.most_taps if spec.taps == "auto" else spec.taps
    # A lag may show on all branches together, or on one alone.
    together = gammainccinv(num_branches * count, _FALSE_LAG)
    alone = gammainccinv(count, 0.1 * _FALSE_LAG / num_branches)
    both = np.hstack([received, sent])
    gram, chosen, is_growing = both.conj().T @ both, np.equal(lags, 0), True
    while is_growing:
        gains = (
            _gains(gram, chosen.repeat(count), len(both)).reshape(num_branches, -1, count).sum(2)
        )
        scores = np.maximum(gains.sum(axis=0) / together, gains.max(axis=0) / alone)
        least, is_growing = max(1, _SAME_ROUND * scores.max()), False
        for at in np.argsort(-scores)[: np.count_nonzero(scores >= least)].tolist():
            if not chosen[at] and max(last, lags[at]) - min(first, lags[at]) < longest:
                first, last = min(first, lags[at]), max(last, lags[at])
                chosen[at] = is_growing = True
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
    weights = np.linalg.inv(along[:, basis]) @ along
    energies = np.maximum((gram.diagonal() - np.vecdot(along.T, weights.T)).real, 0)
    shared = gram[:size, size:] - along[:, :size].conj().T @ weights[:, size:]
    noise = energies[:size, None] / (num_rows - len(basis)) + LOADING
    return power(shared) / ((energies[size:] + LOADING) * noise)
