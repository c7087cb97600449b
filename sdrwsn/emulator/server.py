"""The emulator as a ZeroMQ peer. The exchange is described in docs/formats.md."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.air import Air
from sdrwsn.emulator.stages import Stage
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.peers import Endpoint, Hub, log
from sdrwsn.stream.tasks import check_stop, sleep
from sdrwsn.stream.wire import Mark, Message

# Nothing waits on what a listener does, so it may work while the next steps are computed.
_LISTENER_BACKLOG_STEPS = 2
# A step travels as one message, and `Job.endpoint` allows for this many samples in one.
_MAX_STEP_SAMPLES = 65_536
# A radio on its own clock hears the air late by its resampler's reach, which comes off its lead.
# So does the precursor of a fractional delay, which reaches as far ahead of a burst.
_FILTER_MARGIN_SAMPLES = 64
# A peer that floods the emulator can take 32 MiB of its memory, and not all of it.
_MAX_WAITING_SAMPLES = 2**22
# Empty messages take memory too, so each counts as this many samples more.
_MESSAGE_COST_SAMPLES = 1000
# After a stall, paced air hurries to make up this much and gives up the rest.
_MAX_CATCH_UP_SECONDS = 0.2
_NOTHING = Chunk(Port.iq(0).empty())

Guest: TypeAlias = Callable[[list[Chunk]], list[Chunk]]
"""A node that runs in the emulator's own loop: from what it hears in a step, to its bursts."""


@dataclass
class _Peer:
    inbox: deque[Message] = field(default_factory=deque)
    waiting_samples: int = 0
    unanswered: deque[int] = field(default_factory=deque)
    """Sequence numbers of the steps that it has not yet finished with."""


class Emulator:
    """Serves a flowgraph's nodes in lockstep, so that one seed always gives one result.

    A node that does not answer within `patience_s` is left behind until it says hello again.
    The destination joins as one peer, or as one for each antenna. `guests` need not join.
    """

    def __init__(
        self,
        derived: Derived,
        seed: int,
        endpoint: Endpoint,
        *,
        patience_s: float = math.inf,
        start_time: int = 0,
        guests: Mapping[str, Guest] = {},
        stage: Stage | None = None,
    ) -> None:
        self._derived, self._topology, self._patience_s = derived, derived.topology, patience_s
        self.air = Air(derived, seed, start_time, stage)
        self._step = step_samples(derived)
        self._guests = guests
        self._senders = [name for name in self.air.transmitters if name not in guests]
        self._names = (*self._senders, DESTINATION, *self._topology.antennas)
        self.peers: dict[str, _Peer] = {}
        self._seen: set[str] = set()
        self.end_time = 0
        radio = derived.flowgraph.radio
        welcome = np.array([radio.sample_rate_hz, derived.frequency_hz, self._step])
        self.hub = Hub(endpoint, self._names, welcome)

    def serve(
        self,
        num_samples: int,
        *,
        paced: bool = False,
        wait_s: float = math.inf,
        on_step: Callable[[], object] = lambda: None,
    ) -> None:
        """Wait up to `wait_s` for every node, then emulate up to time `num_samples`.

        `on_step` may bring `end_time` forward.
        """
        self.end_time = num_samples
        try:
            deadline = time.monotonic() + wait_s
            remind_at = time.monotonic() + 3
            while self.absent() and time.monotonic() < deadline:
                if time.monotonic() > remind_at:
                    log.info("waiting for %s", ", ".join(self.absent()))
                    remind_at += 30
                self._receive()
                on_step()
            due = time.monotonic()
            while self.air.time < self.end_time:
                self._collect(_LISTENER_BACKLOG_STEPS)
                if paced or not self.peers:
                    due += self._step / self._derived.flowgraph.radio.sample_rate_hz
                    due = max(due, time.monotonic() - _MAX_CATCH_UP_SECONDS)
                    sleep(due - time.monotonic())
                for node, chunks in self.air.step(min(self.air.time + self._step, self.end_time)):
                    self._deliver(node, chunks)
                on_step()
            for name, peer in self.peers.items():
                peer.unanswered.append(self.hub.send(name, _NOTHING, Mark.END))
            self._collect(0)
        finally:
            self.hub.close()

    def absent(self) -> list[str]:
        """The nodes that have never joined."""
        missing = [name for name in self._senders if name not in self._seen]
        if DESTINATION in self._seen:
            return missing
        antennas = [name for name in self._topology.antennas if name not in self._seen]
        return missing + (
            [DESTINATION] if len(antennas) == len(self._topology.antennas) else antennas
        )

    def _deliver(self, node: str, chunks: list[Chunk]) -> None:
        if guest := self._guests.get(node):
            check_stop()
            for burst in guest(chunks):
                self._transmit(node, burst)
        elif node in self.peers:
            self._send(node, chunks)
        for column, name in enumerate(self._topology.antennas if node == DESTINATION else ()):
            if name in self.peers:
                self._send(name, [chunk.with_data(chunk.data[:, [column]]) for chunk in chunks])

    def _send(self, name: str, chunks: list[Chunk]) -> None:
        for chunk in chunks[:-1]:
            self.hub.send(name, chunk, Mark.NONE)
        last = chunks[-1] if chunks else _NOTHING
        self.peers[name].unanswered.append(self.hub.send(name, last, Mark.READY))

    def _collect(self, listener_backlog: int) -> None:
        """Take each node's bursts until it has answered."""
        deadline = time.monotonic() + self._patience_s
        if self._patience_s < math.inf:  # Newcomers are heard even while nobody is waited for.
            for _ in range(len(self._names)):
                self._receive(wait=False)
        for name in self._names:
            keep = 0 if name in self._topology.transmitters else listener_backlog
            while (peer := self.peers.get(name)) and len(peer.unanswered) > keep:
                if peer.inbox:
                    self._take(name, peer, peer.inbox.popleft())
                    continue
                # While messages are still coming in, its answer may be among them.
                allowance_s = self._patience_s if self._receive() else 0
                if time.monotonic() > deadline + allowance_s and name in self.peers:
                    self._drop(name, "stopped answering")

    def _take(self, name: str, peer: _Peer, message: Message) -> None:
        peer.waiting_samples -= len(message.chunk) + _MESSAGE_COST_SAMPLES
        if message.marks & Mark.END:
            self.hub.send(name, _NOTHING, Mark.END)
            self._drop(name, "left")
        elif message.marks & Mark.READY:
            while peer.unanswered and peer.unanswered[0] <= message.chunk.time:
                peer.unanswered.popleft()
        else:
            self._transmit(name, message.chunk)

    def _transmit(self, name: str, burst: Chunk) -> None:
        if problem := self.air.objection(name, burst):
            self.hub.complain(name, problem)
        else:
            self.air.transmit(name, burst)

    def _receive(self, *, wait: bool = True) -> bool:
        for message, joined in self.hub.receive(wait=wait):
            name = message.stream
            if joined:
                log.info("%s joined the air", name)
                self._discard(name)
                self.peers[name] = _Peer()
                self._seen.add(name)
            elif not message.marks & Mark.HELLO:
                peer = self.peers[name]
                peer.inbox.append(message)
                peer.waiting_samples += len(message.chunk) + _MESSAGE_COST_SAMPLES
                if peer.waiting_samples > _MAX_WAITING_SAMPLES + 2 * self._derived.lead_samples:
                    self.hub.complain(name, "it sends more than the air can carry")
                    self._drop(name, "was dropped")
            return True
        return False

    def _drop(self, name: str, cause: str) -> None:
        log.info("%s %s", name, cause)
        self.hub.forget(name)
        self._discard(name)

    def _discard(self, name: str) -> None:
        if peer := self.peers.pop(name, None):
            self.hub.count_lost(name, sum(bool(len(message.chunk)) for message in peer.inbox))


def step_samples(derived: Derived) -> int:
    step = derived.lead_samples - _FILTER_MARGIN_SAMPLES
    # A virtual radio without timed sending is late by up to a step, which must fit its jitter.
    for name in derived.topology.transmitters:
        spec = derived.radios[name]
        if spec.is_virtual and not spec.profile.timed_transmit:
            jitter_samples = spec.jitter_s * derived.flowgraph.radio.sample_rate_hz
            step = min(step, max(256, round(jitter_samples / 3)), 16_384)
        if spec.on_wall_clock:  # A step delays the samples, as a real radio's packet does.
            step = min(step, spec.read_samples(derived.lead_samples, derived.sample_rate_hz))
    return min(step, _MAX_STEP_SAMPLES)
