"""What the two receivers share, and the plain one behind that interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection import plain
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.detection.estimators import EstimatorMaker
from sdrwsn.detection.perfect import Oracle, whiten_by_truth
from sdrwsn.detection.spec import ChannelState, Detection, ReceiverSpec
from sdrwsn.detection.training import Training, train
from sdrwsn.estimation.fit import Noise
from sdrwsn.phy.constellation import Constellation
from sdrwsn.sync.carriers import remember

# An estimate that is running away still gives records whose squares fit single precision.
_LARGEST = 1e15


class FrameReceiver(ABC):
    """Detects frames of shape (preamble + training + data, branches), in order."""

    batch_frames: int
    """How many to give `detect` at once."""

    def __init__(self, spec: ReceiverSpec) -> None:
        self.spec, self._past_offsets = spec, spec.no_past_offsets()

    def reset(self) -> None:
        self._past_offsets[:] = np.nan

    @abstractmethod
    def detect(self, frames: Array, out: Detection, truths: Sequence[ChannelState] = ()) -> None:
        """Fill `out`. With each frame's truth, nothing but who is sending is estimated."""


class PlainReceiver(FrameReceiver):
    batch_frames = 1

    def __init__(
        self,
        spec: ReceiverSpec,
        make_estimator: EstimatorMaker,
        detector: SymbolDetector,
        constellation: Constellation,
    ) -> None:
        super().__init__(spec)
        self._make_estimator = make_estimator
        self._detector, self._constellation = detector, constellation

    @np.errstate(all="ignore")  # A part that gives NaN is reported by name.
    def detect(self, frames: Array, out: Detection, truths: Sequence[ChannelState] = ()) -> None:
        for index, frame in enumerate(frames):
            if training := train(frame, self.spec, self._past_offsets):
                data = frame[len(self.spec.known) :]
                if truths:
                    outcome = self._with_truth(data, training, truths[index])
                else:
                    outcome = self._estimating(data, training)
                _write(out.of_frame(index), training, outcome)

    def _estimating(self, data: Array, training: Training) -> plain.Outcome:
        outcome = plain.receive(
            data, training, self.spec, self._make_estimator, self._detector, self._constellation
        )
        for source, cfo in zip(training.sources, outcome.cfo, strict=True):
            remember(self._past_offsets[source], cfo)
        return outcome

    def _with_truth(self, data: Array, training: Training, truth: ChannelState) -> plain.Outcome:
        live, sources = training.live, training.sources
        white = whiten_by_truth(data, live, sources, truth)
        carriers = plain.Carriers(white.loops, np.zeros_like(live), np.ones(1))
        noise = Noise(np.eye(len(live)), np.eye(len(live)))
        steps = plain.track(
            white.data, noise, carriers, Oracle(white), self._detector, self._constellation
        )
        channel = truth.final_channel[np.ix_(live, sources)]
        return plain.Outcome(steps, channel, training.offsets[: len(sources)], np.zeros(()))


def _write(out: Detection, training: Training, outcome: plain.Outcome) -> None:
    sources, steps = training.sources, outcome.steps
    out.heard[sources], out.cfo[sources] = True, outcome.cfo
    out.channel[np.ix_(training.live, sources)] = _limited(outcome.channel)
    out.symbols[sources] = _limited(steps.symbols.T)
    out.llr[sources] = _limited(steps.llr.transpose(1, 0, 2).reshape(len(sources), -1))
    out.error_norm[:] = _limited(np.linalg.norm(steps.error, axis=1))
    out.bound[:] = np.where(steps.bound < _LARGEST, steps.bound, 0)
    out.updated[:] = steps.updated
    out.training_error_norm[:] = _limited(outcome.training_errors)


def _limited(values: Array) -> Array:
    return values / np.maximum(abs(values) / _LARGEST, 1)
