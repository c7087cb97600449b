"""The destination's receiver, built from a flowgraph."""

from collections.abc import Callable

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.blocks.deframer import Deframer
from sdrwsn.blocks.receive import DetectorBlock
from sdrwsn.blocks.stacker import SlotStacker
from sdrwsn.blocks.synchroniser import Synchroniser
from sdrwsn.blocks.transmit import BurstStream, Framer, Modulator, PacketSource, PulseShaper
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.detection.frame import ChannelState, FrameDetector
from sdrwsn.detection.tracker import TrackerChoice
from sdrwsn.estimation.adaptive import Beacon
from sdrwsn.stream.block import Chain
from sdrwsn.sync.slips import slip_limit

# Enough for the synchroniser to go from searching to following.
_WARM_UP_FRAMES = 16


class Detector(DetectorBlock):
    """Frames to each source's soft symbols, as the flowgraph's `[receiver]` table asks.

    It estimates offsets, channel and noise from the known symbols, then detects and tracks.
    """

    def __init__(
        self, flowgraph: FlowgraphLike, *, _truth: Callable[[float], ChannelState] | None = None
    ) -> None:
        flowgraph = load_flowgraph(flowgraph)
        derived, keys = Derived(flowgraph), flowgraph.receiver
        perfect = keys.estimator == "perfect"
        if perfect and _truth is None:
            raise InputError(
                'receiver.estimator = "perfect" needs the emulator\'s truth, which only an '
                "emulated run and its capture have"
            )
        super().__init__(
            flowgraph.layout,
            lambda: FrameDetector(
                flowgraph.layout,
                tracker_choice(flowgraph),
                detector=keys.detector,
                passes=keys.passes,
                max_cfo=derived.max_cfo,
                wander=derived.phase_wander,
                separate_radios=flowgraph.network.separate_destinations,
            ),
            _truth if perfect else None,
        )


class Receiver(Chain):
    """The destination's IQ to packets: `Synchroniser > SlotStacker > Detector > Deframer`."""

    def __init__(
        self, flowgraph: FlowgraphLike, *, _truth: Callable[[float], ChannelState] | None = None
    ) -> None:
        flowgraph = load_flowgraph(flowgraph)
        derived, layout, network = Derived(flowgraph), flowgraph.layout, flowgraph.network
        super().__init__(
            Synchroniser(
                layout,
                max_cfo=derived.max_cfo,
                on_grid=network.sync != "burst",
                separate_radios=network.separate_destinations,
                clock_per_cfo=derived.symbol_rate_hz / derived.frequency_hz,
                max_clock_error=derived.max_clock_error,
            ),
            SlotStacker(
                layout,
                separate_radios=network.separate_destinations,
                max_slip_samples=max_slip_samples(derived),
            ),
            Detector(flowgraph, _truth=_truth),
            Deframer(layout),
        )


def max_slip_samples(derived: Derived) -> int:
    """How far one destination radio's count may jump against another's."""
    flowgraph = derived.flowgraph
    if flowgraph.network.sync == "shared" or not flowgraph.network.separate_destinations:
        return 0
    return slip_limit(flowgraph.radio.sample_rate_hz, derived.lead_samples)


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


def tracker_choice(flowgraph: Flowgraph) -> TrackerChoice:
    keys = flowgraph.receiver
    return TrackerChoice(
        keys.estimator,
        keys.bound,
        keys.noise_probability,
        keys.alpha,
        keys.beta,
        keys.step,
        keys.forgetting,
    )
