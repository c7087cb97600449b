"""Counting one batch of frames, at either level."""

from collections.abc import Iterator, Sequence

import numpy as np
from threadpoolctl import ThreadpoolController

from sdrwsn.blocks.deframer import Deframer
from sdrwsn.blocks.records import frame_port
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.emulator.truth import Truth
from sdrwsn.experiments.sweep.batch import Counts
from sdrwsn.experiments.sweep.symbol_air import SymbolAir
from sdrwsn.network.run import run
from sdrwsn.nodes.payload import Payload, open_payloads
from sdrwsn.phy.framing import air_bits, air_symbols
from sdrwsn.phy.packet import Packet, build_field
from sdrwsn.receiver import Detector
from sdrwsn.scoring.source_score import SourceScore
from sdrwsn.stream.block import Chain
from sdrwsn.stream.chunk import Chunk

# Frames go to the detector many at a time, but a long batch must not be held whole.
_CHUNK_BYTES = 2**20
# Found once: the search takes longer than a short batch.
_THREAD_POOLS = ThreadpoolController()


def count_waveform(flowgraph: Flowgraph, frames: int, seed: int) -> Counts:
    result = run(flowgraph, frames=frames, seed=seed)
    history = result._history
    assert history
    return Counts(
        frames=frames,
        frames_sent=result.frames_sent or 0,
        frames_detected=result.frames_detected,
        frames_ok=result.frames_ok,
        bits=result.bits or 0,
        bit_errors=result.bit_errors or 0,
        symbols_offered=history.num_frames * flowgraph.layout.data_symbols,
        updates=history.num_updates,
    )


def count_symbols(flowgraph: Flowgraph, frames: int, seed: int) -> Counts:
    """As `count_waveform`, with the same packets, channels, `Detector`, `Deframer` and scoring."""
    derived, layout = Derived(flowgraph), flowgraph.layout
    detector = Chain(Detector(flowgraph, _truth=Truth(derived, seed)))
    deframer, payloads = Deframer(layout), open_payloads(derived, seed, frames)
    first_time = layout.burst_start(derived.first_cycle, 0)
    scores = [
        SourceScore(layout, source, payload, first_time, punctual=True)
        for source, payload in enumerate(payloads)
    ]
    offered = updates = 0
    with _THREAD_POOLS.limit(limits=1):
        for detections in detector.stream(_frames_heard(derived, payloads, frames, seed)):
            offered += len(detections) * layout.data_symbols
            updates += int(np.count_nonzero(detections.data["updated"]))
            for packets in deframer.process(detections):
                for packet in packets.data:
                    scores[packet["source"]].add(packet)
    results = [
        score.result(name, derived.symbol_rate_hz, frames)
        for name, score in zip(derived.topology.groups["source"], scores, strict=True)
    ]
    return Counts(
        frames=frames,
        frames_sent=frames * layout.num_sources,
        frames_detected=sum(result.frames_detected for result in results),
        frames_ok=sum(result.frames_ok for result in results),
        bits=sum(result.bits or 0 for result in results),
        bit_errors=sum(result.bit_errors or 0 for result in results),
        symbols_offered=offered,
        updates=updates,
    )


def _frames_heard(
    derived: Derived, payloads: Sequence[Payload], num_frames: int, seed: int
) -> Iterator[Chunk]:
    layout, air = derived.flowgraph.layout, SymbolAir(derived, seed)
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
