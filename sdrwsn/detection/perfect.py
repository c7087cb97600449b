"""The estimator named `perfect`: the emulator's truth, in the form that both receivers take."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.estimators import Frozen
from sdrwsn.detection.spec import ChannelState
from sdrwsn.sync.phase_loops import PhaseLoops


class WhitenedTruth(NamedTuple):
    """A frame's data and channel, whitened part by part. `ends` says where each part ends."""

    data: Array
    channels: Array
    ends: Array
    loops: PhaseLoops


def whiten_by_truth(data: Array, live: Array, sources: Array, truth: ChannelState) -> WhitenedTruth:
    whiteners = np.linalg.inv(np.linalg.cholesky(truth.noise_covariance[:, live][:, :, live]))
    parts = np.array_split(data[:, live], len(whiteners))
    return WhitenedTruth(
        np.concatenate([part @ w.T for part, w in zip(parts, whiteners, strict=True)]),
        whiteners @ truth.channel[:, live][:, :, sources],
        np.cumsum([len(part) for part in parts]),
        true_loops(truth.carriers[:, sources]),
    )


def true_loops(carriers: Array) -> PhaseLoops:
    """For the sources' `carriers`, and then for one radio's, which stands still."""
    first, second = carriers[:2]
    return PhaseLoops.turning(np.r_[np.angle(first), 0], np.r_[np.angle(second / first), 0])


class Oracle(Frozen):
    """Learns nothing from the symbols that it is offered, but counts them to know the time."""

    def __init__(self, truth: WhitenedTruth) -> None:
        self._ahead = iter(truth.channels.repeat(np.diff(truth.ends, prepend=0), axis=0))
        self.channel = next(self._ahead)

    def update(self, sent: Array, received: Array) -> Array:
        for _ in sent:
            self.channel = next(self._ahead, self.channel)
        return super().update(sent, received)
