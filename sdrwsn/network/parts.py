"""The parts of a network besides its detector. Each can have a thread, a process or a host."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from typing import Any

from sdrwsn._disk import Outages
from sdrwsn._pulse import expect_slow_step
from sdrwsn.blocks.taps import Tap
from sdrwsn.capture.recording import open_recording
from sdrwsn.config.flowgraph import Derived
from sdrwsn.monitoring.heartbeat import Vitals, heartbeat
from sdrwsn.network.job import DETECTOR, MONITOR, Job
from sdrwsn.network.messaging import open_supply
from sdrwsn.nodes.base import Node
from sdrwsn.nodes.devices import open_radio
from sdrwsn.nodes.message_source import MessageSourceNode
from sdrwsn.nodes.payload import Messages, open_payloads
from sdrwsn.nodes.transmitters import SourceNode, relay_node
from sdrwsn.radio.base import Radio
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.radio.remote import AntennaSink
from sdrwsn.stream.block import Block
from sdrwsn.stream.wire import Mark

_PATIENCE_SECONDS = 1.0
_RECEIVER_WAIT_SECONDS = 20.0


def run_part(derived: Derived, job: Job, name: str) -> dict[str, Any]:
    """Run the emulator, a source, a relay or an antenna to the end, and return its figures."""
    if name == EMULATOR:
        return run_emulator(derived, job)
    outages = Outages()
    with _heartbeat(derived, job, name) as vitals, ExitStack() as stack:
        recording = open_recording(derived, job.recording, name, job.run, outages)
        recorder = stack.enter_context(recording)
        node = _make_node(derived, job, name, stack, vitals, [recorder] if recorder else [])
        vitals.read = lambda: asdict(node.result())
        node.run()
    losses = [text for _, text in outages.losses.values()]
    return vitals.read() | ({"write_failures": losses} if losses else {})


def run_emulator(
    derived: Derived,
    job: Job,
    *,
    start_time: int = 0,
    wait_s: float = math.inf,
    on_step: Callable[[int], object] = lambda _: None,
) -> dict[str, Any]:
    from sdrwsn.emulator.air import warm_up_air  # Only this part needs the compiler.
    from sdrwsn.emulator.server import Emulator

    with _heartbeat(derived, job, EMULATOR) as vitals:
        if not derived.waits_for_host:
            warm_up_air(derived)
        emulator = Emulator(
            derived,
            job.run.seed,
            job.endpoint(derived, EMULATOR),
            patience_s=math.inf if job.supervised else _PATIENCE_SECONDS,
            start_time=start_time,
        )
        vitals.read = lambda: {
            "samples": emulator.air.time,
            "late": dict(emulator.air.late_bursts),
            "waiting_for": emulator.absent(),
            "rejected_messages": emulator.hub.num_rejected,
            "lost_in_transit": dict(emulator.hub.lost),
        }

        def stepped() -> None:
            vitals.check()
            if job.ending:
                emulator.end_time = job.end_time(derived)
            on_step(emulator.air.time)

        num_samples = derived.duration_samples(job.run.frames)
        emulator.serve(num_samples, paced=job.paced, wait_s=wait_s, on_step=stepped)
    return vitals.read()


def _heartbeat(derived: Derived, job: Job, name: str) -> AbstractContextManager[Vitals]:
    return heartbeat(job.endpoint(derived, MONITOR) if MONITOR in job.addresses else None, name)


def _make_node(
    derived: Derived, job: Job, name: str, stack: ExitStack, vitals: Vitals, taps: list[Block]
) -> Node:
    taps = [*taps, Tap(vitals.check)]
    sender = derived.topology.transmitters.get(name)

    def opened() -> Radio:
        expect_slow_step()
        return stack.enter_context(open_radio(derived.view, name, job.setting(derived)))

    if sender is None:
        live = not (job.supervised and derived.waits_for_host)
        sink = stack.enter_context(AntennaSink(job.endpoint(derived, DETECTOR), name, live=live))
        # The emulator waits for this antenna, and so for the detector too.
        sink.wait_for(Mark.HELLO, math.inf if job.supervised else _RECEIVER_WAIT_SECONDS)
        radio = opened()
        sink.faults = radio.faults
        return Node(name, radio, *taps, sink)
    if sender.hop:
        relay = relay_node(derived.view, name, opened, *taps)
        relay.meter.num_frames = job.num_frames
        return relay
    payloads = open_payloads(derived.view, job.run.seed, job.run.frames)
    payload = payloads[sender.position]
    if isinstance(payload, Messages):
        supply = stack.enter_context(open_supply(derived, job, name))
        return MessageSourceNode(derived.view, name, payload, supply, job.ending, opened, *taps)
    if job.ending:
        taps.append(job.ending.keeping(payloads))
    return SourceNode(derived.view, name, payload, opened, *taps)
