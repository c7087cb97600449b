"""The estimator named `perfect`, for a channel of several taps."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.multipath.equaliser import Decide
from sdrwsn.detection.multipath.model import NoiseFilter, as_matrix
from sdrwsn.detection.multipath.stretches import Stretches
from sdrwsn.detection.perfect import true_loops
from sdrwsn.detection.plain import Carriers, Outcome, Steps
from sdrwsn.detection.spec import DispersiveState, ReceiverSpec
from sdrwsn.detection.training import Training
from sdrwsn.estimation.fit import Noise, stacked
from sdrwsn.sync.correlator import power

# Lags at either end are left out while each is this far below the noise.
_NEGLIGIBLE = 1e-3


def receive_with_truth(
    frame: Array, training: Training, truth: DispersiveState, spec: ReceiverSpec, decide: Decide
) -> Outcome:
    live, sources, lags = training.live, training.sources, spec.layout.lags
    channels = truth.taps[:, :, live][..., sources]
    noises = [_noise_filter(part[:, live][:, :, live]) for part in truth.noise_correlation]
    strengths = power(noises[0].taps[0] @ channels).sum(axis=(2, 3)).max(axis=0)
    used = [-lags.start, *np.flatnonzero(strengths > _NEGLIGIBLE)]
    first, stop = min(used), max(used) + 1

    carriers = Carriers(true_loops(truth.carriers[:, sources]), np.zeros_like(live), np.ones(1))
    known, num_data = spec.known[:, sources], spec.layout.data_symbols
    stretches = Stretches(frame[:, live], known, num_data, lags[first], carriers, decide)
    lengths, parts = map(len, np.array_split(truth.carriers, len(channels))), []
    for channel, noise, length in zip(channels, noises, lengths, strict=True):
        taps, end = noise.after(channel[first:stop]), stretches.at + length
        while (start := stretches.at) < end:
            symbols, llr, variance, turns, white = stretches.take(end - start, taps, noise)
            carriers.loops.coast(len(white))
            sent = stacked(stretches.means[start - len(taps) : stretches.at], range(len(taps)))
            error, none = white - sent[len(taps) :] @ as_matrix(taps).T, np.zeros(len(white))
            parts.append(Steps(symbols, llr, variance, none, white, error, none, none > 0, turns))
    steps = Steps(*map(np.concatenate, zip(*parts, strict=True)))
    final = channels[-1, first:stop] * truth.carriers[-1, sources]
    return Outcome(steps, final, lags[first], training.offsets[: len(sources)], np.zeros(()))


def _noise_filter(correlation: Array) -> NoiseFilter:
    """By the Yule-Walker equations, from `DispersiveState.noise_correlation`."""
    order = range(len(correlation) - 1)
    past = np.block(
        [
            [correlation[j - i] if j >= i else correlation[i - j].conj().T for j in order]
            for i in order
        ]
    )
    cross = as_matrix(correlation[1:])
    prediction = cross @ np.linalg.inv(past)
    cholesky = np.linalg.cholesky(correlation[0] - prediction @ cross.conj().T)
    return NoiseFilter.predicting(prediction, Noise(np.linalg.inv(cholesky), cholesky))
