"""Two emulators in series, for a network too large for one core.

Unless nodes overhear, no hop hears a later one. So the first stage serves the early hops, and hands
on what they put on the air for the others. Every sum is made as one emulator would make it.
"""

from collections.abc import Collection
from typing import NamedTuple

import zmq

from sdrwsn.config.topology import DESTINATION, Topology
from sdrwsn.stream import wire
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.wire import Mark, Message

_DONE = wire.encode(Message("", 0, Chunk(Port.iq(0).empty()), Mark.READY))


class Signal(NamedTuple):
    """What a `group` hears of one slot: a row for each listener, from the chunk's time on."""

    group: str
    heard: Chunk


class Stage:
    """The `groups` that an emulator serves. This one is alone, and is given them all."""

    def __init__(self, groups: Collection[str]) -> None:
        self.groups = groups

    def exchange(self, signals: list[Signal]) -> list[Signal]:
        """From the signals that its own groups sent in a step, to those that they hear."""
        return signals

    def finish(self) -> None:
        """After the last step."""

    def close(self) -> None:
        pass


class FirstStage(Stage):
    def __init__(self, topology: Topology, num_hops: int, address: str) -> None:
        super().__init__(topology.hop_names[:num_hops])
        self._socket = Socket(zmq.PAIR, address, bind=False)

    def exchange(self, signals: list[Signal]) -> list[Signal]:
        for group, heard in signals:
            if group not in self.groups:
                self._socket.send(wire.encode(Message(group, 0, heard)))
        self._socket.send(_DONE)
        return [signal for signal in signals if signal.group in self.groups]

    def finish(self) -> None:
        self._socket.receive()  # Closing before that would drop what is still queued.

    def close(self) -> None:
        self._socket.close()


class SecondStage(Stage):
    def __init__(self, topology: Topology, first_hop: int, address: str) -> None:
        super().__init__((*topology.hop_names[first_hop:], DESTINATION))
        self._socket = Socket(zmq.PAIR, address, bind=True)

    def exchange(self, signals: list[Signal]) -> list[Signal]:
        earlier = []
        while not (message := wire.decode(self._socket.receive())).marks & Mark.READY:
            earlier.append(Signal(message.stream, message.chunk))
        return earlier + signals

    def finish(self) -> None:
        self._socket.send(_DONE)

    def close(self) -> None:
        self._socket.close(drain=True)
