"""An inbox in one process, for a source in another: iterables and standard input cannot move."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec
import zmq

from sdrwsn.messages.inbox import Inbox, Taken
from sdrwsn.stream.sockets import Socket

# A live source waits this long for an answer, and otherwise takes it with its next frame.
_LIVE_PATIENCE_MILLISECONDS = 1


@contextmanager
def serving(inbox: Inbox, address: str) -> Iterator[None]:
    socket, stop = Socket(zmq.PAIR, address, bind=True), threading.Event()

    def serve() -> None:
        while not stop.is_set():
            if request := socket.poll():
                with suppress(zmq.Again):  # The source has gone.
                    socket.raw.send(msgspec.msgpack.encode(inbox.take(int(request[0]))))

    thread = threading.Thread(target=serve, name="messages out", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        inbox.end()
        thread.join()
        socket.close()


class RemoteInbox:
    """A `live` source never waits for it, and so asks for `ahead_bytes` more than it needs."""

    def __init__(self, address: str, *, live: bool, ahead_bytes: int) -> None:
        self._socket = Socket(zmq.PAIR, address, bind=False)
        self._live, self._ahead_bytes = live, ahead_bytes if live else 0
        self._has_asked = False
        self._nothing = Taken([], 0, 0, False)

    def take(self, num_bytes: int) -> Taken:
        if not self._has_asked:
            self._socket.send([b"%d" % (num_bytes and num_bytes + self._ahead_bytes)])
            self._has_asked = True
        if self._live and not self._socket.raw.poll(_LIVE_PATIENCE_MILLISECONDS):
            return self._nothing
        taken = msgspec.msgpack.decode(self._socket.receive()[0], type=Taken)
        self._has_asked, self._nothing = False, taken._replace(messages=[])
        return taken

    def close(self) -> None:
        self._socket.close()
