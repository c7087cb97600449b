"""The parts of a network besides its detector. Each can have a thread, a process or a host."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from sdrwsn._disk import Outages
from sdrwsn._pulse import expect_slow_step
from sdrwsn.blocks.taps import Tap
from sdrwsn.capture.recording import open_recording
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.stages import FirstStage, SecondStage, Stage
from sdrwsn.monitoring.heartbeat import Vitals, heartbeat
from sdrwsn.network.job import DETECTOR, MONITOR, Job
from sdrwsn.network.messaging import open_supply
from sdrwsn.network.placement import FIRST_STAGE
from sdrwsn.nodes.base import Node
from sdrwsn.nodes.devices import open_radio
from sdrwsn.nodes.message_source import MessageSourceNode
from sdrwsn.nodes.payload import Messages, open_payloads
from sdrwsn.nodes.transmitters import SourceNode, relay_node
from sdrwsn.radio.base import PAUSE, Radio
from sdrwsn.radio.emulated import LocalRadio
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.radio.remote import AntennaSink
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.tasks import raise_as_failure_of
from sdrwsn.stream.wire import Mark

_PATIENCE_SECONDS = 1.0
_RECEIVER_WAIT_SECONDS = 20.0


def run_part(derived: Derived, job: Job, name: str) -> dict[str, Any]:
    """Run the emulator, a source, a relay or an antenna to the end, and return its figures."""
    if name == EMULATOR:
        return run_emulator(derived, job)
    if name == FIRST_STAGE:
        return _run_first_stage(derived, job)
    figures: dict[str, Any] = {}
    connect = partial(open_radio, derived.view, name, job.setting(derived))
    with _open_node(derived, job, name, connect, figures) as node:
        node.run()
    return figures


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

    with _heartbeat(derived, job, EMULATOR) as vitals, ExitStack() as stack:
        stage = Stage(derived.topology.groups)
        if job.first_stage_hops:
            stage = SecondStage(derived.topology, job.first_stage_hops, job.addresses[FIRST_STAGE])
        guests = _invite(derived, job, stage, stack)
        if not derived.waits_for_host:
            warm_up_air(derived)
        emulator = Emulator(
            derived,
            job.run.seed,
            job.endpoint(derived, EMULATOR),
            patience_s=math.inf if job.supervised else _PATIENCE_SECONDS,
            start_time=start_time,
            guests={name: guest.answer for name, guest in guests.items()},
            stage=stage,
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
        stage.finish()
        finished = {name: guest.finish() for name, guest in guests.items()}
    return vitals.read() | ({"guests": finished} if guests else {})


def _run_first_stage(derived: Derived, job: Job) -> dict[str, Any]:
    """It has guests alone, so it needs no server."""
    from sdrwsn.emulator.air import Air
    from sdrwsn.emulator.server import step_samples

    with ExitStack() as stack:
        stage = FirstStage(derived.topology, job.first_stage_hops, job.addresses[FIRST_STAGE])
        guests, air = _invite(derived, job, stage, stack), Air(derived, job.run.seed, 0, stage)
        step, end_time = step_samples(derived), job.end_time(derived)
        while air.time < end_time:
            for node, chunks in air.step(min(air.time + step, end_time)):
                for burst in guests[node].answer(chunks):
                    air.transmit(node, burst)
        stage.finish()
        finished = {name: guest.finish() for name, guest in guests.items()}
    return {"late": dict(air.late_bursts), "guests": finished}


def _invite(derived: Derived, job: Job, stage: Stage, stack: ExitStack) -> dict[str, "_Guest"]:
    """The stage's guests. `stack` closes them, and the stage too."""
    stack.callback(stage.close)
    names = (name for group in stage.groups for name in derived.topology.groups[group])
    return {
        name: stack.enter_context(closing(_Guest(derived, job, name)))
        for name in names
        if name in job.guests
    }


class _Guest:
    """A source or relay that runs in the emulator's loop, with no thread or socket of its own."""

    def __init__(self, derived: Derived, job: Job, name: str) -> None:
        self._radio = LocalRadio(derived.topology.num_channels(name))
        self._figures: dict[str, Any] = {}
        self._steps = self._work(derived, job, name)
        self.answer([])

    def answer(self, heard: list[Chunk]) -> list[Chunk]:
        self._radio.heard.extend(heard)
        next(self._steps, None)
        sent, self._radio.sent = self._radio.sent, []
        return sent

    def finish(self) -> dict[str, Any]:
        self._radio.has_ended = True
        self.answer([])
        return self._figures

    def close(self) -> None:
        self._steps.close()

    def _work(self, derived: Derived, job: Job, name: str) -> Generator[Chunk, None, None]:
        """Yields whenever the node has dealt with all that it has heard."""
        try:
            opening = _open_node(derived, job, name, lambda: self._radio, self._figures)
            with opening as node, closing(node.steps()) as steps:
                yield from (chunk for chunk in steps if chunk is PAUSE)
        except Exception as error:
            raise_as_failure_of(name, error)


@contextmanager
def _open_node(
    derived: Derived, job: Job, name: str, connect: Callable[[], Radio], figures: dict[str, Any]
) -> Iterator[Node]:
    """`connect` gives its radio. `figures` is filled in at the end."""
    outages = Outages()
    with _heartbeat(derived, job, name) as vitals, ExitStack() as stack:

        def opened() -> Radio:
            expect_slow_step()
            return stack.enter_context(connect())

        recording = open_recording(derived, job.recording, name, job.run, outages)
        recorder = stack.enter_context(recording)
        taps = [*([recorder] if recorder else []), Tap(vitals.check)]
        node = _make_node(derived, job, name, stack, opened, taps)
        vitals.read = lambda: asdict(node.result())
        yield node
    figures |= vitals.read()
    if losses := [text for _, text in outages.losses.values()]:
        figures["write_failures"] = losses


def _heartbeat(derived: Derived, job: Job, name: str) -> AbstractContextManager[Vitals]:
    return heartbeat(job.endpoint(derived, MONITOR) if MONITOR in job.addresses else None, name)


def _make_node(
    derived: Derived,
    job: Job,
    name: str,
    stack: ExitStack,
    opened: Callable[[], Radio],
    taps: list[Block],
) -> Node:
    sender = derived.topology.transmitters.get(name)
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
