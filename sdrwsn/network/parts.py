"""The parts of an emulated network that can run in a thread or in a process of their own."""

from typing import Any

import msgspec

from sdrwsn.config.flowgraph import Derived
from sdrwsn.nodes.payload import open_payloads
from sdrwsn.nodes.transmitters import run_transmitter
from sdrwsn.radio.emulated import EmulatorRadio
from sdrwsn.stream.block import Block

EMULATOR = "emulator"


class Job(msgspec.Struct, frozen=True):
    """What the parts of one run agree on, besides the flowgraph."""

    seed: int
    num_frames: int
    address: str
    paced: bool = False


def run_part(derived: Derived, job: Job, name: str) -> dict[str, Any]:
    """Run the emulator, a source or a relay to the end, and return what it has to report."""
    if name == EMULATOR:
        from sdrwsn.emulator.server import Emulator  # Only this part needs the compiler.

        emulator = Emulator(derived, job.seed, job.address)
        return emulator.serve(derived.duration_samples(job.num_frames), paced=job.paced)
    node = derived.topology.transmitters[name]
    payloads = [] if node.hop else open_payloads(derived.flowgraph, job.seed, job.num_frames)
    taps: list[Block] = []
    radio = EmulatorRadio(job.address, name, derived.topology.num_channels(name))
    result = run_transmitter(
        derived, node, radio, payloads[node.position] if payloads else (), *taps
    )
    return msgspec.to_builtins(result)
