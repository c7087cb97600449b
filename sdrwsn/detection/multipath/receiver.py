"""The way into this package, which is loaded only once a frame has shown several taps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.detection.estimators import EstimatorMaker
from sdrwsn.detection.multipath.fast import FastStretches
from sdrwsn.detection.multipath.kernels.lags import grow
from sdrwsn.detection.multipath.lags import choose_lags
from sdrwsn.detection.multipath.perfect import receive_with_truth
from sdrwsn.detection.multipath.receive import receive
from sdrwsn.detection.multipath.stretches import MakeStretches, PlainStretches
from sdrwsn.detection.plain import Outcome
from sdrwsn.detection.spec import DispersiveState, ReceiverSpec
from sdrwsn.detection.training import Training, train


class MultipathReceiver:
    """A `detector` that is given by its built-in name brings in the compiled steps."""

    def __init__(
        self, spec: ReceiverSpec, make_estimator: EstimatorMaker, detector: SymbolDetector | str
    ) -> None:
        self._spec, self._make_estimator = spec, make_estimator
        self._make_stretches: MakeStretches
        self._choose_lags: Callable[..., range] = choose_lags
        if isinstance(detector, str):
            self._choose_lags = partial(choose_lags, grow=grow)
            self._make_stretches = partial(FastStretches, detector, spec.layout.constellation)
        else:
            self._make_stretches = partial(PlainStretches, detector, spec.layout.constellation)

    def receive(
        self, record: Array, past_offsets: Array, truth: DispersiveState | None
    ) -> tuple[Training, Outcome] | None:
        """None if no source is heard in this frame record."""
        frame, tail, spec = record["symbols"], record["tail"], self._spec
        if tail.any():  # Frames that did not come from IQ may have none.
            frame = np.concatenate([frame, tail])
        training = train(frame, spec, past_offsets, self._choose_lags)
        if not training or not len(training.sources):
            return None
        if truth:
            return training, receive_with_truth(frame, training, truth, spec, self._make_stretches)
        return training, receive(frame, training, spec, self._make_estimator, self._make_stretches)
