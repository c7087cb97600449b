"""A radio attached to the emulator over ZeroMQ."""

from collections.abc import Iterator

import zmq

from sdrwsn.radio.base import Radio
from sdrwsn.stream import wire
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.wire import Mark, Message

_NOTHING = Chunk(Port.iq().empty())


class EmulatorRadio(Radio):
    """Asking for more samples tells the emulator that all bursts so far have been handed over."""

    def __init__(self, address: str, node: str, channels: int) -> None:
        self.output = Port.iq(channels)
        self._node = node
        self._socket = Socket(zmq.DEALER, address, bind=False, queue_messages=0)
        self._sequence = 0
        self._ended = False

    def __iter__(self) -> Iterator[Chunk]:
        self._send(_NOTHING, Mark.READY)
        while not self._ended:
            _, _, chunk, marks = wire.decode(self._socket.receive())
            if len(chunk):
                yield chunk
            if marks & (Mark.READY | Mark.END):
                self._send(_NOTHING, marks & ~Mark.GAP)
            self._ended = bool(marks & Mark.END)

    def transmit(self, burst: Chunk) -> None:
        if not self._ended:
            self._send(burst, Mark.NONE)

    def close(self) -> None:
        self._socket.close(drain=self._ended)

    def _send(self, chunk: Chunk, marks: Mark) -> None:
        self._socket.send(wire.encode(Message(self._node, self._sequence, chunk, marks)))
        self._sequence += 1
