"""The emulator as a ZeroMQ peer. The exchange is described in docs/formats.md."""

import time
from collections import deque

import zmq

from sdrwsn._errors import InputError
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.air import Air
from sdrwsn.stream import wire
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, waiting
from sdrwsn.stream.wire import Mark, Message

# Nodes work on one step while the next is computed.
_STEPS_AHEAD = 2
_MAX_STEP_SAMPLES = 65_536
_FILTER_MARGIN_SAMPLES = 32


class Emulator:
    """Serves every node of a flowgraph in lockstep, so that one seed always gives one result."""

    def __init__(self, derived: Derived, seed: int, address: str) -> None:
        self._derived = derived
        self._air = Air(derived, seed)
        self._nodes = derived.topology.node_names
        self._inbox: dict[str, deque[Message]] = {node: deque() for node in self._nodes}
        self._peers: dict[str, bytes] = {}
        self._sequences = dict.fromkeys(self._nodes, 0)
        # The lockstep bounds the queues. A ROUTER with a limit of its own would drop messages.
        self._socket = Socket(zmq.ROUTER, address, bind=True, queue_messages=0)

    def serve(self, num_samples: int, *, paced: bool = False) -> dict[str, int]:
        """Emulate `num_samples`, at real time if `paced`. Returns each node's late bursts."""
        step = self._derived.lead_samples // _STEPS_AHEAD - _FILTER_MARGIN_SAMPLES
        step = min(step, _MAX_STEP_SAMPLES)
        try:
            self._collect(Mark.READY)
            started = time.monotonic()
            for index, first in enumerate(range(0, num_samples, step)):
                if index >= _STEPS_AHEAD:
                    self._collect(Mark.READY)
                if paced:
                    _sleep_until(started + first / self._derived.flowgraph.radio.sample_rate_hz)
                for node, chunks in self._air.advance(min(first + step, num_samples)).items():
                    self._send(node, chunks, Mark.READY)
            for node in self._nodes:
                self._send(node, [], Mark.END)
            self._collect(Mark.END)
        finally:
            self._socket.close()
        return dict(self._air.late_bursts)

    def _send(self, node: str, chunks: list[Chunk], last_mark: Mark) -> None:
        chunks = chunks or [Chunk(Port.iq(0).empty())]
        for chunk in chunks:
            marks = last_mark if chunk is chunks[-1] else Mark.NONE
            frames = wire.encode(Message(node, self._sequences[node], chunk, marks))
            self._socket.send([self._peers[node], *frames])
            self._sequences[node] += 1

    def _collect(self, until: Mark) -> None:
        """Take each node's bursts up to its next mark. A fixed order fixes the rounding too."""
        for node, inbox in self._inbox.items():
            while True:
                while not inbox:
                    self._receive()
                _, _, burst, marks = inbox.popleft()
                if len(burst):
                    self._air.transmit(node, burst)
                if marks & until:
                    break

    def _receive(self) -> None:
        peer, *frames = self._socket.receive()
        message = wire.decode(frames)
        if message.stream not in self._inbox:
            raise InputError(f"the flowgraph has no node {message.stream!r}")
        self._peers[message.stream] = peer
        self._inbox[message.stream].append(message)


def _sleep_until(deadline: float) -> None:
    with waiting():
        while (left := deadline - time.monotonic()) > 0:
            check_stop()
            time.sleep(min(left, POLL_SECONDS))
