"""Sources and relays."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from sdrwsn.blocks.burst_gate import BurstGate
from sdrwsn.blocks.relay import Forwarder, LateSlotGate, Limiter, Relaying, SlotGate
from sdrwsn.blocks.taps import Tap
from sdrwsn.blocks.transmit import Framer, Modulator, PacketSource, PulseShaper
from sdrwsn.config.node_view import NodeView
from sdrwsn.nodes.base import Node, NodeResult
from sdrwsn.nodes.energy import EnergyMeter
from sdrwsn.nodes.own_parts import relay_rule, rx_blocks, tx_blocks
from sdrwsn.nodes.payload import Payload
from sdrwsn.phy.polyphase import padded_slice
from sdrwsn.radio.advance import AdvancingRadio
from sdrwsn.radio.base import PAUSE, Radio, RadioSink
from sdrwsn.radio.timing_beacon import TimingFollower, TimingSender
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.peers import log

if TYPE_CHECKING:
    from sdrwsn.nodes.decoding import Decoder

# A source that follows a beacon, or a relay that decodes, has no burst of its own to hear before
# its first frame, so it sends these.
_NUM_PROBES = 3


class _Transmitter(Node):
    def __init__(
        self, view: NodeView, name: str, open_radio: Callable[[], Radio], *taps: Block
    ) -> None:
        # Users' code is loaded before the radio opens, since a live one would not wait for it.
        self._tx_blocks = Chain(*tx_blocks(view, name))
        listening = (*taps, *rx_blocks(view, name))
        super().__init__(name, open_radio(), *listening)
        self._view, self._layout = view, view.layout
        self._amplitude = view.tx_amplitude(name)
        _, self._hop, self._position = view.topology.transmitters[name]
        self.radio = self._advancing = self._advanced(self.radio)
        self._follower: TimingFollower | None = None
        if view.network.sync == "beacon":
            self._keep_time_by_beacon()
        self.meter = EnergyMeter(view, self._hop)
        self._sink = RadioSink(self.radio, self.meter.add)

    def result(self) -> NodeResult:
        result = super().result()
        result.bursts = self._sink.num_bursts
        result.energy, result.energy_squares = self.meter.energy, self.meter.energy_squares
        result.advance_samples = self._advancing.advance_samples
        if self._follower and self._follower.lock_time is not None:
            result.lock_cycle = self._follower.lock_time // self._layout.cycle_samples
            result.relocks = self._follower.num_relocks
        return result

    def _advanced(self, radio: Radio) -> AdvancingRadio:
        view, spec = self._view, self._view.radios[self.name]
        sync, advance = view.network.sync, spec.tx_advance_samples
        # The reference's time is the network's, whatever its latency.
        if sync == "beacon" and self._hop == self._position == 0:
            advance = 0.0
        if advance == "auto" and not view.topology.num_channels(self.name):
            advance = 0.0
        jitter_s = spec.jitter_s if sync == "burst" else 0.0
        jitter_samples = jitter_s * view.sample_rate_hz
        return AdvancingRadio(radio, self._layout, advance, jitter_samples, self._tell_of_deafness)

    def _probe(self, soonest: int) -> None:
        """Pilots alone, in this node's first slot from `soonest`, if no frame needs it."""
        view, layout, hop = self._view, self._layout, self._hop
        cycle = math.ceil((soonest - layout.burst_start(0, hop)) / layout.cycle_samples)
        if cycle < view.first_cycle + hop * layout.relay_delay_cycles:
            pilots = self._amplitude * layout.pilot_symbols[hop][:, self._position]
            samples = padded_slice(layout.pulse.shape(pilots), 0, layout.burst_samples)
            self.radio.transmit(
                Chunk(samples[:, None].astype(np.complex64), layout.burst_start(cycle, hop))
            )

    def _tell_of_deafness(self) -> None:
        if not self._view.radios[self.name].needs_emulator:  # An emulated radio may be ideal.
            log.warning(
                "%s does not hear its own bursts, so they leave late by its radio's latency; "
                "measure that with `sdrwsn calibrate`, and set tx_advance_samples",
                self.name,
            )

    def _keep_time_by_beacon(self) -> None:
        view, layout, hop = self._view, self._layout, self._hop
        is_reference = hop == self._position == 0
        if not is_reference:
            self.radio = self._follower = TimingFollower(
                self.radio, layout, max(hop - 1, 0), view.max_cfo, view.max_clock_error
            )
        if is_reference or 0 < hop < layout.num_hops - 1:
            self.radio = TimingSender(
                self.radio, layout, self.name, hop, self._amplitude, view.lead_samples
            )


class RelayNode(_Transmitter):
    def __init__(
        self, view: NodeView, name: str, open_radio: Callable[[], Radio], *taps: Block
    ) -> None:
        self._rule = relay_rule(view, name)
        super().__init__(view, name, open_radio, *taps)

    def steps(self) -> Generator[Chunk, None, None]:
        view, layout = self._view, self._layout
        chain = Chain(
            self._gate(),
            *self._before_rule(),
            Relaying(layout, self._rule, view.amplitude, view.tx_powers_db[self.name]),
            Forwarder(layout, self._hop, self._position, amplitude=self._amplitude),
            self._tx_blocks,
            Limiter(layout),
            self._sink,
        )
        with self.radio, chain:
            for chunk in self.radio:
                if chunk is not PAUSE:
                    yield from chain.process(chunk)
                yield chunk
            yield from chain.flush()

    def _gate(self) -> Block:
        view, layout, hop = self._view, self._layout, self._hop - 1
        if view.network.sync == "burst":
            return BurstGate(layout, hop, max_cfo=view.max_cfo)
        if self._follower:
            return SlotGate(layout, hop)
        first_cycle = view.first_cycle + hop * layout.relay_delay_cycles
        return LateSlotGate(layout, hop, view.max_cfo, first_cycle, self._has_latency)

    def _before_rule(self) -> list[Block]:
        return []

    def _has_latency(self) -> bool:
        return bool(self._advancing.advance_samples)


class DecodingRelayNode(RelayNode):
    _rule: "Decoder"
    _num_probes = 0

    def result(self) -> NodeResult:
        result = super().result()
        result.frames_forwarded = self._rule.num_forwarded
        result.frames_damaged = self._rule.num_damaged
        return result

    def _before_rule(self) -> list[Block]:
        on_grid = self._view.network.sync != "burst"
        return [Tap(self._probe_after)] if on_grid and self._advancing.measures else []

    def _probe_after(self, bursts: Chunk) -> None:
        """In the slots that the first few bursts would have been forwarded in."""
        layout = self._layout
        for time in bursts.data["time"][: _NUM_PROBES - self._num_probes].tolist():
            self._num_probes += 1
            self._probe(time + layout.hop_delay_samples - layout.slot_samples // 2)


def relay_node(
    view: NodeView, name: str, open_radio: Callable[[], Radio], *taps: Block
) -> RelayNode:
    kind = DecodingRelayNode if name in view.decoding_relays else RelayNode
    return kind(view, name, open_radio, *taps)


class SourceNode(_Transmitter):
    """Frame k belongs to one cycle, so a source that starts late or loses time skips frames."""

    def __init__(
        self,
        view: NodeView,
        name: str,
        payload: Payload,
        open_radio: Callable[[], Radio],
        *taps: Block,
    ) -> None:
        payload.prepare()
        super().__init__(view, name, open_radio, *taps)
        self._payload = payload

    def steps(self) -> Generator[Chunk, None, None]:
        """The radio's clock draws bursts from the chain, a little before each is due."""
        lead, layout = self._view.lead_samples, self._layout
        # A beacon follower tells the time only once a cycle, when its own slot is over.
        least_lead = lead + layout.slot_samples if self._follower else lead
        with self.radio, self._tx_blocks:
            sequence, bursts, num_probes = 0, self._bursts_from(0), 0
            for chunk in self.radio:
                yield chunk
                if chunk is PAUSE:
                    continue
                if self._follower and self._advancing.measures and num_probes < _NUM_PROBES:
                    self._probe(chunk.end + lead)
                    num_probes += 1
                if (soonest := self._frames_before(chunk.time + least_lead)) > sequence:
                    sequence, bursts = soonest, self._bursts_from(soonest)
                due = self._frames_before(chunk.end + lead + layout.cycle_samples)
                for burst in islice(bursts, max(0, due - sequence)):
                    self._sink.process(burst)
                    sequence += 1

    def _frames_before(self, time: int) -> int:
        first_time = self._layout.burst_start(self._view.first_cycle, 0)
        count = math.ceil((time - first_time) / self._layout.cycle_samples)
        return min(max(count, 0), self._payload.num_frames)

    def _bursts_from(self, sequence: int) -> Iterator[Chunk]:
        view, layout, source = self._view, self._layout, self._position
        first_cycle = view.first_cycle + sequence
        return Chain(
            Framer(layout),
            Modulator(layout, source),
            PulseShaper(layout, amplitude=self._amplitude, first_cycle=first_cycle),
            self._tx_blocks,
            Limiter(layout),
        ).stream(self._packets_from(sequence))

    def _packets_from(self, sequence: int) -> Iterable[Chunk]:
        payloads = self._payload.frames_from(sequence)
        return PacketSource(self._layout, payloads, self._position, first_sequence=sequence)
