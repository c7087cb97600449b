"""A ZeroMQ edge: a sink and a source that carry any stream between threads, processes or hosts."""

from collections.abc import Iterable, Iterator

import numpy as np
import zmq

from sdrwsn.stream import wire
from sdrwsn.stream.block import Block, Source
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.wire import Mark, Message

_SINK_REMEDY = "read a ZmqSink with a ZmqSource, or use GnuRadioSink for other programs"
_SOURCE_REMEDY = "feed a ZmqSource from a ZmqSink, or use GnuRadioSource for other programs"


class ZmqSink(Block):
    """Sends its input to one `ZmqSource`, and waits when that falls behind.

    With an address such as `tcp://127.0.0.1:*` the system picks a port; read it from `address`.
    """

    def __init__(self, address: str, *, bind: bool = True, stream: str = "") -> None:
        self._socket = Socket(zmq.PAIR, address, bind=bind, remedy=lambda _: _SINK_REMEDY)
        self.address = self._socket.address
        self._stream = stream
        self._sequence = 0

    def process(self, chunk: Chunk) -> Iterable[Chunk]:
        step = max(1, wire.MAX_MESSAGE_BYTES // max(1, chunk.data[:1].nbytes))
        for at in range(0, max(1, len(chunk)), step):
            part = Chunk(chunk.data[at : at + step], chunk.time + at, chunk.gap and at == 0)
            self._send(part, Mark.NONE)
        return ()

    def flush(self) -> Iterable[Chunk]:
        self._send(Chunk(np.zeros(0, np.uint8)), Mark.END)
        # Closing would drop what is still queued, so stay until the source has echoed the end.
        self._socket.receive()
        return ()

    def close(self) -> None:
        self._socket.close()

    def _send(self, chunk: Chunk, marks: int) -> None:
        self._socket.send(wire.encode(Message(self._stream, self._sequence, chunk, marks)))
        self._sequence += 1


class ZmqSource(Source):
    """Gives what a `ZmqSink` sends, until that is flushed. Missed messages are marked as a gap."""

    def __init__(self, address: str, *, bind: bool = False, output: Port | None = None) -> None:
        self._socket = Socket(zmq.PAIR, address, bind=bind, remedy=lambda _: _SOURCE_REMEDY)
        self.address = self._socket.address
        self.output = output
        self._ended = False

    def __iter__(self) -> Iterator[Chunk]:
        expected_sequence = 0
        while True:
            frames = self._socket.receive()
            _, sequence, chunk, marks = wire.decode(frames)
            if marks & Mark.END:
                self._socket.send(frames)
                self._ended = True
                return
            yield Chunk(chunk.data, chunk.time, chunk.gap or sequence != expected_sequence)
            expected_sequence = sequence + 1

    def close(self) -> None:
        self._socket.close(drain=self._ended)
