"""What a frame's known symbols tell: the carriers, who is sending, the channel and the noise."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.estimation.fit import Fit, Noise, fit
from sdrwsn.sync.carriers import find_offsets, fit_at, steady_by_past, turn_directions
from sdrwsn.sync.correlator import power

# A branch below this holds no copy of the frame.
LEAST_LEVEL = 1e-30


class Training(NamedTuple):
    """Offsets and fit are for the `sources` heard, and for the `live` branches at unit power."""

    live: Array
    levels: Array
    radio_of_branch: Array
    sources: Array
    offsets: Array
    variances: Array
    known: Fit


def train(frame: Array, spec: ReceiverSpec, past_offsets: Array) -> Training | None:
    """None if no source can be made out in `frame`, of shape (symbols, branches)."""
    known, count = spec.known, spec.layout.num_sources
    received = frame[: len(known)].astype(complex)
    levels = np.sqrt(power(received).mean(axis=0))
    live = np.flatnonzero((levels > LEAST_LEVEL) & np.isfinite(levels))
    if not len(live):
        return None
    received = received[:, live] / levels[live]
    radios, radio_of_branch = np.unique(spec.radio_of_branch[live], return_inverse=True)

    offsets, variances = np.zeros((2, count + len(radios)))
    if spec.max_cfo:
        offsets, variances = find_offsets(known, received, radio_of_branch, spec.trial_offsets)
        if len(radios) == 1:  # With several, the reference changes from frame to frame.
            for at, past in enumerate(past_offsets):
                offsets[at], variances[at] = steady_by_past(past, offsets[at], variances[at])

    everyone = fit_at(offsets, known, received, radio_of_branch)
    snrs = strengths(everyone.channel, everyone.noise, radio_of_branch)[:count]
    heard = snrs > spec.least_strength(len(live)) * everyone.gram_inverse.diagonal().real
    if not heard.any():
        return None
    kept = np.r_[heard, np.ones(len(radios), bool)]
    return Training(
        live,
        levels[live],
        radio_of_branch,
        np.flatnonzero(heard),
        offsets[kept],
        variances[kept],
        fit_at(offsets[kept], known[:, heard], received, radio_of_branch),
    )


def strengths(channel: Array, noise: Noise, radio_of_branch: Array) -> Array:
    """The SNR per symbol on each source's carrier, and then on each radio's."""
    return power(turn_directions(channel, noise.whitener, radio_of_branch)).sum(axis=1)


def refit(
    known: Fit, trained: Array, sent: Array, received: Array, errors: Array
) -> tuple[Array, Noise]:
    """Channel and noise from the whole frame, with a pass's decisions taken as `sent`.

    `received` and that pass's `errors` are whitened. If the estimator did better than any one
    matrix can, the channel moved. It is then tracked from `trained` again, and only the noise is
    measured anew, from the errors.
    """
    whitener, cholesky = known.noise
    whole = fit(np.r_[known.sent, sent], np.r_[known.received, received @ cholesky.T])
    errors = np.r_[known.residual, errors @ cholesky.T]
    if np.linalg.norm(errors @ whitener.T) < np.linalg.norm(whole.residual @ whitener.T):
        return trained, Noise.of(errors, len(errors) - sent.shape[1])
    return whole.channel, whole.noise
