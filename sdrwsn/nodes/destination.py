"""The destination's detection, built from what a node may know."""

from sdrwsn.config.node_view import NodeView
from sdrwsn.config.parts import BUILTIN_OPTIONS, ESTIMATOR
from sdrwsn.detection.estimators import BuiltinEstimator
from sdrwsn.detection.fast import FastReceiver
from sdrwsn.detection.receivers import FrameReceiver, PlainReceiver
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.plugins.receiving import OwnDetector, OwnEstimator


def frame_receiver(view: NodeView) -> FrameReceiver:
    """The fast one if it has both the estimator and the detector, and otherwise the plain one."""
    layout = view.layout
    estimator, detector = view.parts.estimator, view.parts.detector
    spec = ReceiverSpec(
        layout,
        max_cfo=view.max_cfo,
        phase_noise=view.phase_wander,
        separate_radios=view.network.separate_destinations,
        passes=view.receiver.passes,
        from_zero=view.receiver.start == "zero",
        taps=view.receiver.taps,
    )
    if estimator.is_builtin and detector.is_builtin:
        if estimator.given != "sm-kalman":
            return FastReceiver(spec, builtin_estimator(view), detector.given)
        from sdrwsn.detection.fast_kalman import KalmanReceiver  # Most runs need not load it.

        return KalmanReceiver(spec, builtin_estimator(view), detector.given)
    shape = layout.num_branches, layout.num_sources
    return PlainReceiver(
        spec,
        builtin_estimator(view) if estimator.is_builtin else OwnEstimator(estimator, shape),
        detector.given if detector.is_builtin else OwnDetector(detector),
    )


def builtin_estimator(view: NodeView) -> BuiltinEstimator:
    """Least squares stands in for an estimator of the user's own."""
    keys = view.estimator_keys
    return BuiltinEstimator(
        keys.estimator if view.parts.estimator.is_builtin else "ls",
        **{option: getattr(keys, option) for option in BUILTIN_OPTIONS[ESTIMATOR]},
    )
