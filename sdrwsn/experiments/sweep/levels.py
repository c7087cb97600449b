"""Counting one batch of frames, at either level."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from sdrwsn.blocks.deframer import Deframer
from sdrwsn.blocks.records import frame_port
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.emulator.truth import Truth
from sdrwsn.experiments.sweep.batch import Counts
from sdrwsn.experiments.sweep.symbol_air import SymbolAir
from sdrwsn.network.placement import Placement
from sdrwsn.network.run import run
from sdrwsn.nodes.payload import Payload, open_payloads
from sdrwsn.phy.framing import air_bits, air_symbols
from sdrwsn.phy.packet import Packet, build_field
from sdrwsn.receiver import Detector
from sdrwsn.scoring.merit import totals_of
from sdrwsn.scoring.result import SourceResult
from sdrwsn.scoring.source_score import SourceScore
from sdrwsn.scoring.tally import Tally
from sdrwsn.stream.block import Chain
from sdrwsn.stream.chunk import Chunk

# Frames go to the detector many at a time, but a long batch must not be held whole.
_CHUNK_BYTES = 2**20
# Found once: the search takes longer than a short batch.
_THREAD_POOLS = ThreadpoolController()


def count_waveform(flowgraph: Flowgraph, frames: int, seed: int) -> Counts:
    result = run(flowgraph, frames=frames, seed=seed, diagnose=False, _placement=Placement())
    return _counts(result.sources, result._totals, sum(node.energy for node in result.nodes))


def count_symbols(flowgraph: Flowgraph, frames: int, seed: int) -> Counts:
    """As `count_waveform`, with the same packets, channels, `Detector`, `Deframer` and scoring."""
    derived, layout = Derived(flowgraph), flowgraph.layout
    truth = Truth(derived, seed)
    air = SymbolAir(derived, seed, truth.decoders.set_senders)
    detector = Chain(Detector(flowgraph, _truth=truth))
    tally = Tally(derived, truth, bits_known=True)
    deframer, payloads = Deframer(layout), open_payloads(derived, seed, frames)
    first_time = layout.burst_start(derived.first_cycle, 0)
    scores = [
        SourceScore(layout, source, payload, first_time, punctual=True)
        for source, payload in enumerate(payloads)
    ]
    with _THREAD_POOLS.limit(limits=1):
        for detections in detector.stream(_frames_heard(derived, air, payloads, frames)):
            tally.add_detections(detections.data)
            for packets in deframer.process(detections):
                for packet in packets.data:
                    score = scores[packet["source"]]
                    delivered = score.add(packet)
                    tally.add_packet(packet, score.latest, delivered)
    results = [
        score.result(name, derived.symbol_rate_hz, frames)
        for name, score in zip(derived.topology.groups["source"], scores, strict=True)
    ]
    columns = tally.columns(range(frames), [range(frames)] * layout.num_sources)
    return _counts(results, totals_of(columns), air.energy)


def _counts(sources: Sequence[SourceResult], totals: Mapping[str, float], energy: float) -> Counts:
    names = "frames_sent", "frames_detected", "frames_ok", "bits", "bit_errors"
    counts: dict[str, Any] = {n: sum(getattr(source, n) for source in sources) for n in names}
    counts |= {n: int(totals[n]) for n in ("frames", "symbols_offered", "updates", "outages")}
    counts |= {n: totals.get(n) for n in ("operations", "error_energy", "channel_energy")}
    return Counts(**counts, energy=energy)


def _frames_heard(
    derived: Derived, air: SymbolAir, payloads: Sequence[Payload], num_frames: int
) -> Iterator[Chunk]:
    layout = derived.flowgraph.layout
    port = frame_port(layout)
    chunk_frames = max(1, _CHUNK_BYTES // port.dtype.itemsize)
    for first in range(0, num_frames, chunk_frames):
        records = port.empty(min(chunk_frames, num_frames - first))
        for sequence, record in enumerate(records, first):
            bits = []
            for source, payload in enumerate(payloads):
                last = sequence == num_frames - 1
                packet = Packet(source, sequence, payload.frame(sequence), last)
                bits.append(air_bits(layout, build_field(packet, layout.field_bits), source))
            record["time"] = start = layout.burst_start(derived.first_cycle + sequence, 0)
            sent = np.hstack([layout.known_symbols.T, air_symbols(layout, bits)])
            record["symbols"] = air.carry(sent, start).T
        yield Chunk(records, first)
