"""Sources and relays."""

from collections.abc import Iterable
from dataclasses import dataclass

from sdrwsn.blocks.relay import Amplifier, Forwarder, Limiter, SlotGate
from sdrwsn.blocks.taps import GapCounter
from sdrwsn.blocks.transmit import Framer, Modulator, PacketSource, PulseShaper
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import Transmitter
from sdrwsn.radio.base import Radio, RadioSink, TappedRadio
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.graph import pump


@dataclass
class NodeResult:
    """What one node did."""

    name: str
    bursts: int = 0
    late_bursts: int = 0
    gaps: int = 0
    lost_samples: int = 0
    lock_cycle: int | None = None
    """For a node that follows a beacon: how many whole cycles it ran before it heard one."""
    relocks: int = 0


def run_transmitter(
    derived: Derived, node: Transmitter, radio: Radio, payload: Iterable[bytes], *taps: Block
) -> NodeResult:
    """Run a source, which sends `payload`, or a relay. `taps` see what `radio` receives."""
    layout, network = derived.flowgraph.layout, derived.flowgraph.network
    counter, follower = GapCounter(), None
    radio = TappedRadio(radio, Chain(counter, *taps))
    first_cycle = derived.first_cycle
    if network.sync == "beacon":
        from sdrwsn.radio.beacon import BeaconFollower, BeaconSender

        if node.hop or node.position:
            upstream = max(node.hop - 1, 0)
            follower = BeaconFollower(
                radio, layout, upstream, derived.max_cfo, derived.max_clock_error
            )
            radio = follower
            first_cycle = max(network.warmup_cycles, network.relay_delay_cycles + 1)
        if (node.hop or not node.position) and node.hop < max(1, layout.num_hops - 1):
            radio = BeaconSender(
                radio, layout, node.name, node.hop, derived.amplitude, derived.lead_samples
            )
    sink = RadioSink(radio)
    if node.hop:
        pump(radio, _relay_chain(derived, node), sink)
    else:
        _send_frames(derived, node.position, first_cycle, payload, radio, sink)

    result = NodeResult(node.name, sink.num_bursts, gaps=counter.gaps, lost_samples=counter.lost)
    if follower and follower.lock_time is not None:
        result.lock_cycle = follower.lock_time // layout.cycle_samples
        result.relocks = follower.num_relocks
    return result


def _relay_chain(derived: Derived, node: Transmitter) -> Chain:
    layout, network = derived.flowgraph.layout, derived.flowgraph.network
    gate: Block = SlotGate(layout, node.hop - 1)
    if network.sync == "burst":
        from sdrwsn.blocks.synchroniser import BurstGate

        gate = BurstGate(layout, node.hop - 1, max_cfo=derived.max_cfo)
    return Chain(
        gate,
        Amplifier(layout, network.relay_gain, amplitude=derived.amplitude),
        Forwarder(layout, node.hop, node.position, amplitude=derived.amplitude),
        Limiter(layout),
    )


def _send_frames(
    derived: Derived,
    source: int,
    first_cycle: int,
    payload: Iterable[bytes],
    radio: Radio,
    sink: RadioSink,
) -> None:
    """The radio's clock draws bursts from the chain, a little before each is due."""
    layout = derived.flowgraph.layout
    bursts = Chain(
        Framer(layout),
        Modulator(layout, source),
        PulseShaper(layout, amplitude=derived.amplitude, first_cycle=first_cycle),
        Limiter(layout),
    ).stream(PacketSource(layout, payload, source))
    # A beacon follower tells the time only once a cycle.
    lead_samples = derived.lead_samples + layout.cycle_samples
    with radio:
        burst = next(bursts, None)
        for chunk in radio:
            while burst is not None and burst.data["time"][0] < chunk.end + lead_samples:
                sink.process(burst)
                burst = next(bursts, None)
