"""MMSE equalisation with decision feedback, which leaves a flat channel for any detector."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.detection.linear import LOADING
from sdrwsn.phy.constellation import Constellation


class Equaliser(NamedTuple):
    """forward @ r - feedback @ s = channel @ s[n] + white noise of unit variance.

    r is the received vectors from n on, and s the symbols around n as far as they are known: those
    that reach into the window, with zero for s[n]. Both are flattened, oldest first.
    """

    forward: Array
    feedback: Array
    channel: Array
    memory: int
    """How many of those symbols come before n."""


def design(taps: Array, window: int, doubt: float) -> Equaliser:
    """For whitened `taps` of shape (lags, branches, sources), and so many received vectors.

    Earlier symbols are taken as known, and later ones as known to within a variance of `doubt`.
    With r = A s[n] + B (later symbols) + ..., the filter is A^H (doubt B B^H + I)^-1.
    """
    length, _, count = taps.shape
    lag = np.arange(window)[:, None] - np.arange(1 - length, window)
    padded = np.r_[taps, np.zeros_like(taps[:1])]
    blocks = padded[np.where((lag >= 0) & (lag < length), lag, length)]
    whole = blocks.transpose(0, 2, 1, 3).reshape(-1, lag.shape[1] * count)
    now = slice((length - 1) * count, length * count)
    own, later = whole[:, now], whole[:, now.stop :]

    adjoint = later.conj().T
    gram = adjoint @ later + np.eye(len(adjoint)) / doubt
    matched = (own - later @ np.linalg.solve(gram, adjoint @ own)).conj().T
    information = matched @ own
    loading = LOADING * information.diagonal().real + 1e-30
    root = np.linalg.cholesky(information + np.diag(loading))
    forward = np.linalg.solve(root, matched)
    feedback = forward @ whole
    feedback[:, now] = 0
    return Equaliser(forward, feedback, root.conj().T, length - 1)


def decide(
    detector: SymbolDetector,
    constellation: Constellation,
    equaliser: Equaliser,
    filtered: Array,
    carriers: Array,
    means: Array,
) -> tuple[Array, Array, Array]:
    """Soft symbols, ratios and variances, for the rows that the forward filter has given.

    `means` holds each symbol's mean, as far as it is known, from the first that the first row
    needs to the last that the last row does. Each decision goes into it, for the next to use.
    """
    span, rows = len(means) - len(filtered) + 1, []
    for n, (forward, turn) in enumerate(zip(filtered, carriers, strict=True)):
        received = forward - equaliser.feedback @ means[n : n + span].ravel()
        (symbols,), (llr,), variance = detector.detect(
            equaliser.channel * turn, received[None], constellation
        )
        means[n + equaliser.memory] = constellation.mean(llr) * turn
        rows.append((symbols, llr, variance))
    symbols, llr, variance = map(np.array, zip(*rows, strict=True))
    return symbols, llr, variance
