"""Whether a frame's channel has several taps, and at which lags, from its known symbols.

Lag 0 is the path that the synchroniser timed the slot by, so others may come before it too.
"""

import numpy as np
from scipy.special import gammainccinv

from sdrwsn._types import Array
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.estimation.fit import LOADING, Fit, least_squares, stacked
from sdrwsn.sync.correlator import offset_bank, power

# How often noise alone adds a lag. Ten times as often cost a fifth more errors on three hops.
_FALSE_LAG = 2e-3
# A strong tap that is not fitted yet shows a little at every lag, so weaker ones wait a round.
_SAME_ROUND = 0.25


def is_dispersive(flat: Fit, heard: Array, spec: ReceiverSpec) -> bool:
    """Whether what the `flat` fit to the sources `heard` leaves holds their symbols at a lag.

    A source that is not heard may only be late, and on any carrier.
    """
    white, count = flat.residual @ flat.noise.whitener.T, int(heard.sum())
    if count:
        channel = flat.noise.whitener @ flat.channel
        errors = np.linalg.inv(channel.conj().T @ channel + np.eye(count)).diagonal().real
        limit = spec.least_echo(white.shape[1] * count)
        if errors.max() * spec.ample_sinr > 1 and _strongest_echo(white, flat.sent, spec) > limit:
            return True
    if heard.all():
        return False
    words = offset_bank(spec.known[:, ~heard], spec.trial_offsets).conj()
    limit = spec.least_echo(white.shape[1], len(spec.trial_offsets))
    return any(_strongest_echo(white, word[:, None], spec) > limit for word in words.T)


def _strongest_echo(white: Array, words: Array, spec: ReceiverSpec) -> float:
    """In noise alone, each branch and word adds 1 to a lag's figure, on average."""
    lags = spec.layout.lags
    matches = power(white.T @ stacked(words, lags).conj()).sum(axis=0)
    return float(np.max(matches.reshape(len(lags), -1).sum(axis=1) / (len(white) - np.abs(lags))))


def choose_lags(sent: Array, received: Array, spec: ReceiverSpec) -> range:
    """`sent` is stacked over every possible lag. Those that explain `received` are taken."""
    lags, count = np.array(spec.layout.lags), spec.layout.num_sources
    num_branches, first, last = received.shape[1], 0, 0
    longest = spec.layout.most_taps if spec.taps == "auto" else spec.taps
    # A lag may show on all branches together, or on one alone.
    together = gammainccinv(num_branches * count, _FALSE_LAG)
    alone = gammainccinv(count, 0.1 * _FALSE_LAG / num_branches)
    chosen = lags == 0
    while True:
        gains = _gains(sent, received, chosen.repeat(count)).reshape(num_branches, -1, count).sum(2)
        scores = np.maximum(gains.sum(axis=0) / together, gains.max(axis=0) / alone)
        least, before = max(1, _SAME_ROUND * scores.max()), np.count_nonzero(chosen)
        for at in np.argsort(-scores)[: np.count_nonzero(scores >= least)]:
            if max(last, lags[at]) - min(first, lags[at]) < longest:
                chosen[at], first, last = True, min(first, lags[at]), max(last, lags[at])
        if np.count_nonzero(chosen) == before:
            break
    if spec.taps != "auto":  # What is left of the length goes to both sides.
        spare = longest - (last - first + 1)
        first = int(np.clip(first - spare // 2, lags[0], lags[-1] + 1 - longest))
        last = first + longest - 1
    return range(first, last + 1)


def _gains(sent: Array, received: Array, fitted: Array) -> Array:
    """For each branch, how much more each column would explain, against what is unexplained now."""
    both, basis = np.c_[received, sent], sent[:, fitted]
    residual, fresh = np.split(
        both - basis @ least_squares(basis, both)[0].T, [received.shape[1]], 1
    )
    noise = power(residual).sum(axis=0) / (len(sent) - basis.shape[1]) + LOADING
    return power(residual.T @ fresh.conj()) / (power(fresh).sum(axis=0) + LOADING) / noise[:, None]
