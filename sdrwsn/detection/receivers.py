"""What the two receivers share, and the plain one behind that interface."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection import plain
from sdrwsn.detection.detectors import DETECTORS, SymbolDetector
from sdrwsn.detection.echoes import is_dispersive
from sdrwsn.detection.estimators import EstimatorMaker
from sdrwsn.detection.perfect import Oracle, whiten_by_truth
from sdrwsn.detection.spec import (
    ChannelState,
    Detection,
    DispersiveState,
    ReceiverSpec,
    TruthSource,
)
from sdrwsn.detection.training import Training, train
from sdrwsn.estimation.fit import Noise
from sdrwsn.stream.tasks import check_stop
from sdrwsn.sync.carriers import remember

if TYPE_CHECKING:
    from sdrwsn.detection.multipath.receiver import MultipathReceiver

# An estimate that is running away still gives records whose squares fit single precision.
_LARGEST = 1e15


class FrameReceiver(ABC):
    """Detects frames of shape (preamble + training + data, branches), in order.

    The two kinds differ in how they detect frames of one tap. Those of several go the same way.
    `detector` is a built-in one's name, or an object.
    """

    batch_frames: int
    """How many to give `detect` at once."""

    def __init__(
        self, spec: ReceiverSpec, make_estimator: EstimatorMaker, detector: SymbolDetector | str
    ) -> None:
        self.spec, self._past_offsets = spec, spec.no_past_offsets()
        self._make_estimator, self._given_detector = make_estimator, detector
        self._constellation = spec.layout.constellation

    def reset(self) -> None:
        self._past_offsets[:] = np.nan

    @np.errstate(all="ignore")  # A part that gives NaN is reported by name.
    def detect(self, frames: Array, out: Detection, truth: TruthSource | None) -> None:
        """Fill `out` for frame records. With `truth`, nothing but who is sending is estimated."""
        symbols, at = np.array(frames["symbols"], order="C"), 0
        while at < len(frames):
            check_stop()
            if truth and truth.is_dispersive:
                state = truth.sampled(frames["time"][at], frames["timing"][at])
                self._detect_dispersive(frames[at], out.of_frame(at), state)
            elif truth:
                self._detect_with_truth(symbols[at], out.of_frame(at), truth(frames["time"][at]))
            else:
                if self.spec.taps in ("auto", 1):
                    at = self._detect_flat(symbols, out, at)
                if at < len(frames):
                    self._detect_dispersive(frames[at], out.of_frame(at), None)
            at += 1
        out.taps[:, -self.spec.layout.lags.start] = out.channel

    @abstractmethod
    def _detect_flat(self, frames: Array, out: Detection, first: int) -> int:
        """From `first` on, and up to a frame with several taps, whose index it returns."""

    @abstractmethod
    def _detect_with_truth(self, frame: Array, out: Detection, truth: ChannelState) -> None: ...

    def _detect_dispersive(
        self, record: Array, out: Detection, truth: DispersiveState | None
    ) -> None:
        if received := self._multipath.receive(record, self._past_offsets, truth):
            self._keep(out, *received)

    @cached_property
    def _multipath(self) -> "MultipathReceiver":
        from sdrwsn.detection.multipath.receiver import MultipathReceiver

        return MultipathReceiver(self.spec, self._make_estimator, self._given_detector)

    def _keep(self, out: Detection, training: Training, outcome: plain.Outcome) -> None:
        sources, steps = training.sources, outcome.steps
        for source, cfo in zip(sources, outcome.cfo, strict=True):
            remember(self._past_offsets[source], cfo)
        centre = -self.spec.layout.lags.start
        lags = centre + outcome.first_lag + np.arange(len(outcome.taps))
        out.taps[np.ix_(lags, training.live, sources)] = _limited(outcome.taps)
        out.channel[:], out.heard[sources], out.cfo[sources] = out.taps[centre], True, outcome.cfo
        out.symbols[sources] = _limited(steps.symbols.T)
        out.llr[sources] = _limited(steps.llr.transpose(1, 0, 2).reshape(len(sources), -1))
        out.error_norm[:] = _limited(np.sqrt(np.vecdot(steps.error, steps.error).real))
        out.bound[:] = np.where(steps.bound < _LARGEST, steps.bound, 0)
        out.updated[:] = steps.updated
        out.training_error_norm[:] = _limited(outcome.training_errors)


class PlainReceiver(FrameReceiver):
    batch_frames = 1
    _detect_stretch: plain.DetectStretch | None = None

    def __init__(
        self, spec: ReceiverSpec, make_estimator: EstimatorMaker, detector: SymbolDetector | str
    ) -> None:
        super().__init__(spec, make_estimator, detector)
        self._detector = DETECTORS[detector]() if isinstance(detector, str) else detector

    def _detect_flat(self, frames: Array, out: Detection, first: int) -> int:
        spec = self.spec
        for index, frame in enumerate(frames[first:], first):
            if not (training := train(frame, spec, self._past_offsets)):
                continue
            heard = np.isin(np.arange(spec.layout.num_sources), training.sources)
            if spec.looks_for_echoes and is_dispersive(training.known, heard, spec):
                return index
            if heard.any():
                parts = self._make_estimator, self._detector, self._constellation
                data = frame[len(spec.known) :]
                outcome = plain.receive(data, training, spec, *parts, self._detect_stretch)
                self._keep(out.of_frame(index), training, outcome)
        return len(frames)

    def _detect_with_truth(self, frame: Array, out: Detection, truth: ChannelState) -> None:
        training = train(frame, self.spec, self.spec.no_past_offsets())
        if not training or not len(training.sources):
            return
        live, sources = training.live, training.sources
        white = whiten_by_truth(frame[len(self.spec.known) :], live, sources, truth)
        carriers = plain.Carriers(white.loops, np.zeros_like(live), np.ones(1))
        noise = Noise(np.eye(len(live)), np.eye(len(live)))
        steps = plain.track(
            white.data, noise, carriers, Oracle(white), self._detector, self._constellation
        )
        channel, cfo = truth.final_channel[np.ix_(live, sources)], training.offsets[: len(sources)]
        self._keep(out, training, plain.Outcome(steps, channel[None], 0, cfo, np.zeros(())))


def _limited(values: Array) -> Array:
    if np.vdot(values, values).real < _LARGEST**2:
        return values
    return values / np.maximum(abs(values) / _LARGEST, 1)
