"""The plain receiver's second pass, for an estimator that smooths."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.estimation.base import Estimator
from sdrwsn.estimation.fit import Fit, Noise
from sdrwsn.phy.constellation import Constellation


class Hindsight(NamedTuple):
    channels: Array
    whitener: Array
    """Of the noise that the `channels` leave. It is lower triangular."""
    updated: Array


def smooth_frame(
    estimator: Estimator, known: Fit, sent: Array, received: Array
) -> Hindsight | None:
    """`sent` has the first pass's decisions, and `received` is whitened by the `known` noise."""
    all_received = np.r_[known.received @ known.noise.whitener.T, received]
    smoothed = estimator.smooth(np.r_[known.sent, sent], all_received, len(known.sent))
    if smoothed is None:
        return None
    errors, size = received - np.einsum("nij,nj->ni", smoothed.channels, sent), received.shape[1]
    # The known symbols' noise, which is white here, steadies that of a short frame's few errors.
    errors = np.r_[errors, np.sqrt(size) * np.eye(size)]
    return Hindsight(smoothed.channels, Noise.of(errors, len(errors)).whitener, smoothed.updated)


def detect_again(
    smoothed: Hindsight,
    received: Array,
    turns: Array,
    detector: SymbolDetector,
    constellation: Constellation,
) -> dict[str, Array]:
    """The fields of `plain.Steps` that change. `turns` are the first pass's sources' carriers."""
    channels = smoothed.whitener @ smoothed.channels * turns[:, None]
    received = received @ smoothed.whitener.T
    rows = [
        detector.detect(h, r[None], constellation) for h, r in zip(channels, received, strict=True)
    ]
    symbols, llr, variance = map(np.array, zip(*rows, strict=True))
    return {
        "symbols": symbols[:, 0],
        "llr": llr[:, 0],
        "variance": variance,
        "updated": smoothed.updated,
    }
