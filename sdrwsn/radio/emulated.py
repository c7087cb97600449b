"""Radios attached to the emulator: over ZeroMQ, or in its own thread."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator

from sdrwsn.radio.base import PAUSE, Radio
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.peers import HELLO_SECONDS, Endpoint, Spoke, log
from sdrwsn.stream.wire import Mark

_QUEUE_MESSAGES = 1024  # Room for all the bursts of the longest relay delay.
_NOTICE_SECONDS = 3.0  # Several hellos have gone unanswered by then.
_NOTHING = Port.iq().empty()


class EmulatorRadio(Radio):
    """Asking for more samples tells the emulator that all bursts so far have been handed over.

    Whenever the emulator is quiet the radio says hello, so either may start or restart first.
    """

    def __init__(self, emulator: Endpoint, node: str, channels: int) -> None:
        self.output = Port.iq(channels)
        self.faults = Counter()
        self._spoke = Spoke(emulator, node, _QUEUE_MESSAGES)
        self._address = emulator.address
        self._ended = False

    def __iter__(self) -> Iterator[Chunk]:
        hello_due = 0.0
        patience = time.monotonic() + _NOTICE_SECONDS
        while not self._ended:
            if time.monotonic() > patience:
                log.info(
                    "no samples from %s; the emulator is down, has other keys, or awaits a node",
                    self._address,
                )
                patience = math.inf
            if time.monotonic() > hello_due and self._spoke.hello():
                hello_due = time.monotonic() + HELLO_SECONDS
            message = self._spoke.receive()
            if message is None or message.marks & Mark.HELLO:
                continue
            if len(message.chunk):
                yield message.chunk
            if answer := message.marks & (Mark.READY | Mark.END):
                self._spoke.send(Chunk(_NOTHING, message.sequence), answer)
            self._ended = bool(message.marks & Mark.END)
            hello_due = time.monotonic() + HELLO_SECONDS
            patience = time.monotonic() + _NOTICE_SECONDS

    def transmit(self, burst: Chunk) -> None:
        if not self._ended and not self._spoke.send(burst):
            self.faults["failed_writes"] += 1

    def close(self) -> None:
        self._spoke.close(drain=self._ended)


class LocalRadio(Radio):
    """The emulator's thread fills `heard`, runs the node until it pauses, and empties `sent`."""

    def __init__(self, channels: int) -> None:
        self.output = Port.iq(channels)
        self.faults = Counter()
        self.heard: deque[Chunk] = deque()
        self.sent: list[Chunk] = []
        self.has_ended = False

    def __iter__(self) -> Iterator[Chunk]:
        while not self.has_ended:
            yield self.heard.popleft() if self.heard else PAUSE

    def transmit(self, burst: Chunk) -> None:
        self.sent.append(burst)
