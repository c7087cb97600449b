"""The receiver of a first run, while `fast` compiles: `plain`, without a loop over quiet symbols.

Under a fixed bound most symbols change nothing, so all up to the next that may are taken at once.
"""

from functools import lru_cache

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.detection.estimators import BuiltinEstimator
from sdrwsn.detection.plain import Steps, detect_in_turn
from sdrwsn.detection.receivers import PlainReceiver
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.estimation.base import Estimator
from sdrwsn.phy.constellation import QPSK, Constellation


class StandInReceiver(PlainReceiver):
    """It shares `past_offsets` with the receiver that will take over."""

    def __init__(
        self, spec: ReceiverSpec, estimator: BuiltinEstimator, detector: str, past_offsets: Array
    ) -> None:
        super().__init__(spec, estimator, detector)
        self._past_offsets = past_offsets
        is_fixed = estimator.name in ("beacon", "sm-nlms") and estimator.bound != "varying"
        if detector != "ml" and (is_fixed or not estimator.adapts):
            self._detect_stretch = detect_in_runs


def detect_in_runs(
    received: Array,
    turns: Array,
    estimator: Estimator,
    detector: SymbolDetector,
    constellation: Constellation,
) -> Steps:
    """`detect_in_turn` for a linear detector, which lets the carriers be undone after it."""
    channel, bound, count = estimator.channel, estimator.bound, len(received)
    weights, variance = _weights(detector, channel.astype(complex).tobytes(), len(channel))
    symbols = received @ weights * turns.conj()
    llr = constellation.llr(symbols, variance)
    sent = constellation.decide(llr) * turns
    error = received - sent @ channel.T
    variances, bounds = variance[None].repeat(count, 0), np.full(count, bound)
    steps = Steps(
        symbols, llr, variances, sent, received, error, bounds, np.zeros(count, bool), turns
    )
    is_loud = np.sqrt(np.vecdot(error, error).real) > bound
    if not is_loud[first := int(is_loud.argmax())]:
        return steps
    parts, loud = (estimator, detector, constellation), slice(first, first + 1)
    runs = [[field[:first] for field in steps], detect_in_turn(received[loud], turns[loud], *parts)]
    if loud.stop < count:
        runs.append(detect_in_runs(received[loud.stop :], turns[loud.stop :], *parts))
    return Steps(*map(np.concatenate, zip(*runs, strict=True)))


@lru_cache(maxsize=1)
def _weights(detector: SymbolDetector, channel: bytes, num_branches: int) -> tuple[Array, ...]:
    """A linear detector's answer to each branch alone, and its variance. They seldom change."""
    matrix = np.frombuffer(channel, complex).reshape(num_branches, -1)
    return detector.detect(matrix, np.eye(num_branches), QPSK)[::2]
