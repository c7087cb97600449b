"""The plain receiver's fast path: built-in estimators and detectors, in one kernel."""

from itertools import pairwise

import numpy as np

from sdrwsn._jit import is_deferred
from sdrwsn._types import Array
from sdrwsn.detection.estimators import BuiltinEstimator
from sdrwsn.detection.kernels import decisions, frames as kernels, phase_loops, tracking
from sdrwsn.detection.kernels.constellation import points_of
from sdrwsn.detection.kernels.training import Search, train
from sdrwsn.detection.perfect import whiten_by_truth
from sdrwsn.detection.receivers import FrameReceiver
from sdrwsn.detection.spec import ChannelState, Detection, ReceiverSpec
from sdrwsn.detection.stand_in import StandInReceiver
from sdrwsn.estimation.fit import Noise
from sdrwsn.estimation.kernels import FROZEN, STATE_SIZE
from sdrwsn.stream.tasks import check_stop
from sdrwsn.sync.correlator import offset_bank


class FastReceiver(FrameReceiver):
    batch_frames = 32  # Enough to hide the cost of a call, and few enough to stay in the cache.

    def __init__(self, spec: ReceiverSpec, estimator: BuiltinEstimator, detector: str) -> None:
        super().__init__(spec, estimator, detector)
        num_branches, count = spec.layout.num_branches, spec.layout.num_sources
        bounds = np.zeros((spec.passes, num_branches + 1, count + 1))
        for done, live, heard in np.ndindex(bounds.shape):
            if live and heard:
                bounds[done, live, heard] = estimator.first_bound(
                    live, spec.num_residuals(done, heard)
                )
        search = Search(
            known=spec.known.T.copy(),
            bank=offset_bank(spec.known, spec.trial_offsets).T.conj().copy(),
            radio_of_branch=spec.radio_of_branch,
            least_strengths=np.array(
                [np.inf, *map(spec.least_strength, range(1, num_branches + 1))]
            ),
            past_offsets=self._past_offsets,
            reach=spec.layout.lags[-1] if spec.looks_for_echoes else 0,
            least_echoes=_least_echoes(spec),
            ample_sinr=spec.ample_sinr,
        )
        self._plan = kernels.Plan(
            search=search,
            preamble=spec.layout.preamble,
            bounds=bounds,
            blank=_blank_tracker(spec, estimator),
            from_zero=spec.from_zero and estimator.adapts,
            shrinks=estimator.name == "mmse",
            detector=decisions.DETECTOR_CODES[detector],
            points=points_of(spec.layout.constellation),
            wander=spec.wander,
        )
        self._stand_in = StandInReceiver(spec, estimator, detector, self._past_offsets)

    def _detect_flat(self, frames: Array, out: Detection, first: int) -> int:
        for index in range(first, len(frames)):
            if not is_deferred(kernels.detect_frames, self._plan, frames, out, index):
                return kernels.detect_frames(self._plan, frames, out, index)
            check_stop()
            if self._stand_in._detect_flat(frames[: index + 1], out, index) == index:
                return index
        return len(frames)

    def _detect_with_truth(self, frame: Array, out: Detection, truth: ChannelState) -> None:
        training = train(self._plan.search, frame)
        live, sources = training.live, training.sources
        if not len(sources):
            return
        white = whiten_by_truth(frame[len(self.spec.known) :], live, sources, truth)
        loops = np.zeros((len(sources) + 1, phase_loops.LOOP_SIZE))
        loops[:, phase_loops.PHASE], loops[:, phase_loops.RATE] = (
            white.loops.phase,
            white.loops.rate,
        )
        unused = np.zeros((0, 0), complex)
        air = tracking.Air(Noise(unused, unused), loops, training.radio_of_branch, sources)
        data = np.array([white.data.real.T, white.data.imag.T], np.float32, order="C")
        detector, points = self._plan.detector, self._plan.points
        channels = white.channels.astype(np.complex64, order="C")
        for channel, span in zip(channels, pairwise([0, *white.ends.tolist()]), strict=True):
            tracker = self._plan.blank._replace(h=channel)
            tracking.track(tracker, detector, points, air, data, span, out, unused)
        out.heard[sources], out.cfo[sources] = True, training.offsets[: len(sources)]
        out.channel[np.ix_(live, sources)] = truth.final_channel[np.ix_(live, sources)]


def _least_echoes(spec: ReceiverSpec) -> Array:
    limits = np.zeros((spec.layout.num_branches + 1, spec.layout.num_sources + 1))
    for live in range(1, len(limits)):
        limits[live, 0] = spec.least_echo(live, len(spec.trial_offsets))
        limits[live, 1:] = [spec.least_echo(live * heard) for heard in range(1, limits.shape[1])]
    return limits


def _blank_tracker(spec: ReceiverSpec, estimator: BuiltinEstimator) -> tracking.Tracker:
    """The estimator before any symbol, for a channel of unit power."""
    if not estimator.adapts or estimator.name == "sm-kalman":  # That one has kernels of its own.
        nothing = np.zeros((1, 1), np.complex64)
        return tracking.Tracker(FROZEN, nothing, nothing, np.zeros(STATE_SIZE))
    return tracking.Tracker(*estimator.recursive((1, 1), len(spec.known), 1.0)._kernel_arguments)
