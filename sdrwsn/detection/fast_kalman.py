"""The plain receiver's fast path for `sm-kalman`: `plain.receive`, with its loops compiled."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.estimators import BuiltinEstimator
from sdrwsn.detection.fast import FastReceiver
from sdrwsn.detection.kernels import kalman as kernels
from sdrwsn.detection.kernels.phase_loops import PHASE, RATE
from sdrwsn.detection.kernels.tracking import Air
from sdrwsn.detection.kernels.training import Training, train
from sdrwsn.detection.smoothing import smooth_frame
from sdrwsn.detection.spec import Detection, ReceiverSpec
from sdrwsn.detection.training import strengths
from sdrwsn.estimation.fit import Fit, least_squares
from sdrwsn.sync.carriers import remember
from sdrwsn.sync.phase_loops import PhaseLoops


class KalmanReceiver(FastReceiver):
    def __init__(self, spec: ReceiverSpec, estimator: BuiltinEstimator, detector: str) -> None:
        super().__init__(spec, estimator, detector)
        self._make_kalman = estimator.kalman

    def _detect_flat(self, frames: Array, out: Detection, first: int) -> int:
        search = self._plan.search
        for index, frame in enumerate(frames[first:], first):
            training = train(search, frame)
            if search.reach and len(training.live) and kernels.has_echoes(search, training):
                return index
            if len(training.sources):
                self._receive(frame[len(self.spec.known) :], training, out.of_frame(index))
        return len(frames)

    def _receive(self, data: Array, training: Training, out: Detection) -> None:
        live, levels, radios, sources, offsets, variances, in_columns = training
        known = Fit(*in_columns)._replace(sent=in_columns.sent.T, received=in_columns.received.T)
        spec, count, noise = self.spec, len(sources), known.noise
        first, white = spec.layout.preamble, known.received @ noise.whitener.T

        estimator = self._make_kalman(len(live), count)
        if spec.from_zero:
            trail = estimator._offer(known.sent[first:], white[first:])
            out.training_error_norm[:] = trail.error_norms
        else:
            estimator.acquire(known.sent, white)

        channel, _ = least_squares(known.sent[first:], known.received[first:])
        snrs = strengths(channel, noise, radios, count)
        loops = PhaseLoops.after_training(
            offsets, variances, snrs, len(white), spec.layout.training, spec.wander
        )
        rows = np.column_stack([*vars(loops).values(), snrs])  # The kernels have the same order.
        branches = np.ascontiguousarray(data[:, live] / levels, complex)
        sent, turns = np.empty((2, len(data), count), complex)
        kept, detector, points = (
            kernels.Pass(sent, branches, turns),
            self._plan.detector,
            self._plan.points,
        )
        room = kernels.Scratch.blank(len(live), count, count * self._constellation.bits_per_symbol)
        air = Air(noise, rows, radios, sources)
        kernels.track(estimator._state, detector, points, air, room, kept, out)

        if spec.passes > 1 and (smoothed := smooth_frame(estimator, known, sent, branches)):
            channels, whitener, out.updated[:] = smoothed
            kernels.detect_again(channels, whitener, detector, points, sources, room, kept, out)

        last = np.exp(1j * (rows[:, PHASE] - rows[:, RATE]))  # The loops are one symbol further.
        final = (levels * last[count + radios])[:, None] * (noise.cholesky @ estimator.channel)
        out.channel[np.ix_(live, sources)] = final * last[:count]
        out.heard[sources], out.cfo[sources] = True, rows[:count, RATE] / (2 * np.pi)
        for source in sources:
            remember(self._past_offsets[source], out.cfo[source])
