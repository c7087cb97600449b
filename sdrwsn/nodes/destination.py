"""The destination's receiver, built from a flowgraph."""

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.blocks.deframer import Deframer
from sdrwsn.blocks.receive import DetectorBlock
from sdrwsn.blocks.stacker import SlotStacker
from sdrwsn.blocks.synchroniser import Synchroniser
from sdrwsn.blocks.transmit import BurstStream, Framer, Modulator, PacketSource, PulseShaper
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.config.parts import BUILTIN_OPTIONS, ESTIMATOR
from sdrwsn.detection.detectors import DETECTORS
from sdrwsn.detection.estimators import BuiltinEstimator
from sdrwsn.detection.fast import FastReceiver, compiled_decisions
from sdrwsn.detection.receivers import FrameReceiver, PlainReceiver
from sdrwsn.detection.spec import ReceiverSpec, TruthSource
from sdrwsn.estimation.adaptive import Beacon
from sdrwsn.phy.constellation import QPSK
from sdrwsn.plugins.receiving import OwnDetector, OwnEstimator
from sdrwsn.stream.block import Chain

# Enough for the synchroniser to go from searching to following.
_WARM_UP_FRAMES = 16


class Detector(DetectorBlock):
    """Frames to each source's soft symbols, as the flowgraph's `[receiver]` table asks.

    It estimates offsets, channel and noise from the known symbols, then detects and tracks.
    """

    def __init__(self, flowgraph: FlowgraphLike, *, _truth: TruthSource | None = None) -> None:
        derived = Derived(load_flowgraph(flowgraph))
        perfect = derived.flowgraph.receiver.estimator == "perfect"
        if perfect and _truth is None:
            raise InputError(
                'receiver.estimator = "perfect" needs the emulator\'s truth, which only an '
                "emulated run and its capture have"
            )
        super().__init__(frame_receiver(derived), _truth if perfect else None)


class Receiver(Chain):
    """The destination's IQ to packets: `Synchroniser > SlotStacker > Detector > Deframer`."""

    def __init__(self, flowgraph: FlowgraphLike, *, _truth: TruthSource | None = None) -> None:
        flowgraph = load_flowgraph(flowgraph)
        super().__init__(
            Synchroniser(flowgraph),
            SlotStacker(flowgraph),
            Detector(flowgraph, _truth=_truth),
            Deframer(flowgraph),
        )


def frame_receiver(derived: Derived) -> FrameReceiver:
    """The fast one if it has both the estimator and the detector, and otherwise the plain one."""
    flowgraph, layout = derived.flowgraph, derived.flowgraph.layout
    estimator, detector = derived.parts.estimator, derived.parts.detector
    spec = ReceiverSpec(
        layout,
        max_cfo=derived.max_cfo,
        phase_noise=derived.phase_wander,
        separate_radios=flowgraph.network.separate_destinations,
        passes=flowgraph.receiver.passes,
        from_zero=flowgraph.receiver.start == "zero",
        taps=flowgraph.receiver.taps,
    )
    if estimator.is_builtin and detector.is_builtin:
        return FastReceiver(spec, builtin_estimator(derived), detector.given)
    shape = layout.num_branches, layout.num_sources
    return PlainReceiver(
        spec,
        builtin_estimator(derived) if estimator.is_builtin else OwnEstimator(estimator, shape),
        DETECTORS[detector.given]() if detector.is_builtin else OwnDetector(detector),
        QPSK,
        compiled_decisions(detector.given) if detector.is_builtin else None,
    )


def warm_up() -> None:
    """Load or compile the receiver's kernels now, rather than while live samples pile up."""
    flowgraph = load_flowgraph({})
    layout = flowgraph.layout
    link = Chain(
        Framer(layout),
        Modulator(layout),
        PulseShaper(layout),
        BurstStream(layout),
        Receiver(flowgraph),
    )
    list(link.stream(PacketSource(layout, [b""] * _WARM_UP_FRAMES)))
    Beacon(1, 1, bound=0, dtype=np.complex64).update([1], [1])  # as the link monitor uses it


def builtin_estimator(derived: Derived) -> BuiltinEstimator:
    """Least squares stands in for an estimator of the user's own."""
    keys = derived.estimator_keys
    return BuiltinEstimator(
        keys.estimator if derived.parts.estimator.is_builtin else "ls",
        **{option: getattr(keys, option) for option in BUILTIN_OPTIONS[ESTIMATOR]},
    )
