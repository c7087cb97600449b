"""The estimator named `perfect`, for a channel of several taps."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.multipath.model import NoiseFilter, as_matrix
from sdrwsn.detection.multipath.stretches import MakeStretches, Pass
from sdrwsn.detection.perfect import true_loops
from sdrwsn.detection.plain import Carriers, Outcome
from sdrwsn.detection.spec import DispersiveState, ReceiverSpec
from sdrwsn.detection.training import Training
from sdrwsn.estimation.fit import Noise
from sdrwsn.sync.correlator import power

# Lags at either end are left out while each is this far below the noise.
_NEGLIGIBLE = 1e-3


def receive_with_truth(
    frame: Array,
    training: Training,
    truth: DispersiveState,
    spec: ReceiverSpec,
    make_stretches: MakeStretches,
) -> Outcome:
    live, sources, lags = training.live, training.sources, spec.layout.lags
    channels = truth.taps[:, :, live][..., sources]
    noises = [_noise_filter(part[:, live][:, :, live]) for part in truth.noise_correlation]
    strengths = power(noises[0].taps[0] @ channels).sum(axis=(2, 3)).max(axis=0)
    used = [-lags.start, *np.flatnonzero(strengths > _NEGLIGIBLE)]
    first, stop = min(used), max(used) + 1

    carriers = Carriers(true_loops(truth.carriers[:, sources]), np.zeros_like(live), np.ones(1))
    whitened_lags = range(lags[first], lags[first] + stop - first + noises[0].order)
    unknown = np.zeros_like(truth.carriers[:, sources])
    start = Pass(frame[:, live], spec.known[:, sources], unknown, 1.0, whitened_lags, carriers)
    stretches = make_stretches(start)
    lengths = map(len, np.array_split(unknown, len(channels)))
    for channel, noise, length in zip(channels, noises, lengths, strict=True):
        taps, end = noise.after(channel[first:stop]), stretches.done + length
        while stretches.done < end:
            stretches.take(end - stretches.done, taps, noise)
    final = channels[-1, first:stop] * truth.carriers[-1, sources]
    cfo = training.offsets[: len(sources)]
    return Outcome(stretches.steps, final, lags[first], cfo, np.zeros(()))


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
