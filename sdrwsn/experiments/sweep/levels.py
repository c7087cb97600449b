"""Counting one batch of frames, at either level."""

import numpy as np
from threadpoolctl import ThreadpoolController

from sdrwsn.blocks.records import frame_port, one_record
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.emulator.truth import Truth
from sdrwsn.experiments.sweep.batch import Counts
from sdrwsn.experiments.sweep.symbol_air import SymbolAir
from sdrwsn.network.running import run
from sdrwsn.nodes.destination import Detector
from sdrwsn.nodes.payload import open_payloads
from sdrwsn.phy.packet import Packet, pack, unpack
from sdrwsn.phy.qpsk import qpsk_demodulate, qpsk_modulate
from sdrwsn.stream.chunk import Chunk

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
    """As `count_waveform`, with the same packets, channels and `Detector`."""
    derived, layout = Derived(flowgraph), flowgraph.layout
    air, detector = SymbolAir(derived, seed), Detector(flowgraph, _truth=Truth(derived, seed))
    payloads, port = open_payloads(flowgraph, seed, frames), frame_port(layout)
    sent = frames * layout.num_sources
    detected = intact = errors = offered = updates = 0
    with _THREAD_POOLS.limit(limits=1):
        for frame in range(frames):
            packets = (
                Packet(source, frame, payload.frame(frame), frame == frames - 1)
                for source, payload in enumerate(payloads)
            )
            bits = np.stack([pack(packet, layout.data_bits) for packet in packets])
            start = layout.burst_start(derived.first_cycle + frame, 0)
            branches = air.carry(np.hstack([layout.known_symbols.T, qpsk_modulate(bits)]), start)
            record = one_record(port, symbols=branches.T, time=start)
            for chunk in detector.process(Chunk(record, frame)):
                detection = chunk.data[0]
                offered += layout.data_symbols
                updates += int(np.count_nonzero(detection["updated"]))
                for source in np.flatnonzero(detection["heard"]).tolist():
                    decided = qpsk_demodulate(detection["symbols"][source])
                    detected += 1
                    intact += unpack(decided, source)[1]
                    errors += int(np.count_nonzero(decided != bits[source]))
    return Counts(
        frames=frames,
        frames_sent=sent,
        frames_detected=detected,
        frames_ok=intact,
        bits=sent * layout.data_bits,
        bit_errors=errors + (sent - detected) * layout.data_bits // 2,
        symbols_offered=offered,
        updates=updates,
    )
