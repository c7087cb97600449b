"""What a frame's known symbols tell: the carriers, who is sending, the channel and the noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.estimation.fit import FLAT, Fit, Noise, fit
from sdrwsn.sync.carriers import (
    coarse_offsets,
    refine_offsets,
    regression,
    steady_by_past,
    turn_directions,
)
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
    lags: range
    """Of the taps, which the fit's symbols are stacked over."""


def train(
    frame: Array,
    spec: ReceiverSpec,
    past_offsets: Array,
    choose_lags: Callable[[Array, Array, ReceiverSpec], range] | None = None,
) -> Training | None:
    """None if `frame`, of shape (symbols, branches), is empty. Its `sources` may be too.

    Without `choose_lags`, the channel is taken to have one tap.
    """
    known, count = spec.known, spec.layout.num_sources
    received = frame[: len(known)].astype(complex)
    levels = np.sqrt(power(received).mean(axis=0))
    live = np.flatnonzero((levels > LEAST_LEVEL) & np.isfinite(levels))
    if not len(live):
        return None
    received = received[:, live] / levels[live]
    radios, radio_of_branch = np.unique(spec.radio_of_branch[live], return_inverse=True)

    lags = spec.layout.lags if choose_lags else FLAT
    offsets, variances = np.zeros((2, count + len(radios)))
    if spec.max_cfo:
        offsets, reference = coarse_offsets(
            known, received, radio_of_branch, spec.trial_offsets, lags
        )
    if choose_lags:
        lags = choose_lags(*regression(offsets, known, received, radio_of_branch, lags), spec)
    if spec.max_cfo:
        offsets, variances = refine_offsets(
            offsets, reference, known, received, radio_of_branch, lags
        )
        if len(radios) == 1:  # With several, the reference changes from frame to frame.
            for at, past in enumerate(past_offsets):
                offsets[at], variances[at] = steady_by_past(past, offsets[at], variances[at])

    fitted = fit(*regression(offsets, known, received, radio_of_branch, lags))
    snrs = power(fitted.noise.whitener @ fitted.channel).sum(axis=0)
    stands_out = snrs > spec.least_strength(len(live)) * fitted.gram_inverse.diagonal().real
    heard = stands_out.reshape(-1, count).any(axis=0)
    kept = np.r_[heard, np.ones(len(radios), bool)]
    if heard.any() and not heard.all():
        fitted = fit(*regression(offsets[kept], known[:, heard], received, radio_of_branch, lags))
    return Training(
        live,
        levels[live],
        radio_of_branch,
        np.flatnonzero(heard),
        offsets[kept],
        variances[kept],
        fitted,
        lags,
    )


def strengths(channel: Array, noise: Noise, radio_of_branch: Array, num_sources: int) -> Array:
    """The SNR per symbol on each source's carrier, and then on each radio's."""
    return power(turn_directions(channel, noise.whitener, radio_of_branch, num_sources)).sum(axis=1)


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
