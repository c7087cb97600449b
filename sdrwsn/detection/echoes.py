"""Whether a frame's known symbols show echoes. If so, it goes to `multipath`."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.spec import SAFE_SHARE, ReceiverSpec
from sdrwsn.estimation.fit import Fit, stacked
from sdrwsn.sync.correlator import offset_bank, power


def is_dispersive(flat: Fit, heard: Array, spec: ReceiverSpec) -> bool:
    """Whether what the `flat` fit to the sources `heard` leaves holds their symbols at a lag.

    A source that is not heard may only be late, and on any carrier.
    """
    white, count = flat.residual @ flat.noise.whitener.T, int(heard.sum())
    if count:
        channel = flat.noise.whitener @ flat.channel
        errors = np.linalg.inv(channel.conj().T @ channel + np.eye(count)).diagonal().real
        share, num_terms = 1 / (errors.max() * spec.ample_sinr), white.shape[1] * count
        limit = spec.least_echo(num_terms)
        if share > SAFE_SHARE:  # An echo that alone would leave an ample SINR gives this figure.
            limit = max(limit, num_terms + len(white) * share)
        if share < 1 and _strongest_echo(white, flat.sent, spec) > limit:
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
