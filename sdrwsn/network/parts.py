"""The parts of an emulated network that can run in a thread or in a process of their own."""

from typing import Any

import msgspec

from sdrwsn.blocks.iq_file import Recorder
from sdrwsn.config.flowgraph import Derived
from sdrwsn.network.capture import RunFacts
from sdrwsn.network.recording import RecordingPlan, open_recording
from sdrwsn.nodes.payload import open_payloads
from sdrwsn.nodes.transmitters import run_transmitter
from sdrwsn.radio.emulated import EmulatorRadio

EMULATOR = "emulator"


class Job(msgspec.Struct, frozen=True):
    """What the parts of one run agree on, besides the flowgraph."""

    run: RunFacts
    address: str
    paced: bool
    recording: RecordingPlan | None


def run_part(derived: Derived, job: Job, name: str) -> dict[str, Any]:
    """Run the emulator, a source or a relay to the end, and return what it has to report."""
    if name == EMULATOR:
        from sdrwsn.emulator.server import Emulator  # Only this part needs the compiler.

        emulator = Emulator(derived, job.run.seed, job.address)
        return emulator.serve(derived.duration_samples(job.run.frames), paced=job.paced)
    node, payload = derived.topology.transmitters[name], None
    if node.hop == 0:
        payload = open_payloads(derived.flowgraph, job.run.seed, job.run.frames)[node.position]
    with open_recording(derived, job.recording, name, job.run) as writer:
        radio = EmulatorRadio(job.address, name, derived.topology.num_channels(name))
        taps = [Recorder(writer)] if writer else []
        return msgspec.to_builtins(run_transmitter(derived, node, radio, payload or (), *taps))
