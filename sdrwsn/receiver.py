"""The public receiver. It takes a whole flowgraph, and keeps only a node's view of it."""

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.blocks.deframer import Deframer
from sdrwsn.blocks.receive import DetectorBlock
from sdrwsn.blocks.respacer import Respacer
from sdrwsn.blocks.stacker import SlotStacker
from sdrwsn.blocks.synchroniser import Synchroniser
from sdrwsn.blocks.transmit import BurstStream, Framer, Modulator, PacketSource, PulseShaper
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.detection.spec import TruthSource
from sdrwsn.estimation.adaptive import Beacon
from sdrwsn.nodes.decoding import Decoder
from sdrwsn.nodes.destination import frame_receiver
from sdrwsn.stream.block import Chain

# Enough for the synchroniser to go from searching to following.
_WARM_UP_FRAMES = 16


class Detector(DetectorBlock):
    """Frames to each source's soft symbols, as the flowgraph's `[receiver]` table asks.

    It estimates offsets, channel and noise from the known symbols, then detects and tracks.
    """

    def __init__(self, flowgraph: FlowgraphLike, *, _truth: TruthSource | None = None) -> None:
        view = Derived(load_flowgraph(flowgraph)).view
        perfect = view.receiver.estimator == "perfect"
        if perfect and _truth is None:
            raise InputError(
                'receiver.estimator = "perfect" needs the emulator\'s truth, which only an '
                "emulated run and its capture have"
            )
        super().__init__(frame_receiver(view), _truth if perfect else None)


class Receiver(Chain):
    """The destination's IQ to packets: `Synchroniser > SlotStacker > Detector > Deframer`.

    With `squelched`, the silence between bursts has been cut out, and a block after the
    synchroniser puts them back on the flowgraph's slots.
    """

    def __init__(
        self,
        flowgraph: FlowgraphLike,
        *,
        squelched: bool = False,
        _truth: TruthSource | None = None,
    ) -> None:
        flowgraph = load_flowgraph(flowgraph)
        if squelched and flowgraph.network.separate_destinations:
            raise InputError(
                "a squelched recording is of one radio; set network.separate_destinations = false"
            )
        super().__init__(
            *(
                [Synchroniser(flowgraph, on_grid=False), Respacer(flowgraph.layout)]
                if squelched
                else [Synchroniser(flowgraph)]
            ),
            SlotStacker(flowgraph),
            Detector(flowgraph, _truth=_truth),
            Deframer(flowgraph),
        )


class DecodeAndForward(Decoder):
    """The `Relay` of `network.relay = "decode"`: a clean copy if the CRC holds, or else None.

    >>> noise = np.random.default_rng(1).standard_normal(load_flowgraph({}).layout.burst_samples)
    >>> DecodeAndForward("direct").forward(noise) is None
    True
    """

    def __init__(self, flowgraph: FlowgraphLike) -> None:
        view = Derived(load_flowgraph(flowgraph)).view
        if (count := view.network.sources) > 1:
            raise InputError(f"a relay has one antenna, and cannot separate {count} sources")
        super().__init__(view)


def warm_up(wanted: FlowgraphLike | None = None) -> None:
    """Load or compile the `wanted` receiver's kernels now, not while live samples pile up."""
    keys = load_flowgraph(wanted or {}).receiver
    # Only these choose kernels. A user's class must not see frames that were never sent.
    estimator = "sm-kalman" if keys.estimator == "sm-kalman" else "beacon"
    for taps in ("auto",) if keys.taps == 1 else ("auto", 2):
        receiver = {"estimator": estimator, "passes": keys.passes, "taps": taps}
        flowgraph = load_flowgraph({"receiver": receiver})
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
