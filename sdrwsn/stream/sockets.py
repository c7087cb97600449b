"""ZeroMQ sockets with bounded queues, whose waits end when the task is told to stop."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import zmq

from sdrwsn._errors import InputError
from sdrwsn.stream.handshakes import HandshakeWatch, Remedy
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, waiting
from sdrwsn.stream.wire import MAX_MESSAGE_BYTES

T = TypeVar("T")

_QUEUE_MESSAGES = 16
_DRAIN_MILLISECONDS = 1000


class Socket:
    """One socket of the given ZeroMQ `kind`, bound or connected to `address`.

    `prepare` may set options first, and `before_closing` ends whatever else uses its context.
    `remedy` ends the message about a peer of the wrong socket type.
    """

    def __init__(
        self,
        kind: int,
        address: str,
        *,
        bind: bool,
        remedy: Remedy = lambda _: "change the peer's socket",
        queue_messages: int = _QUEUE_MESSAGES,
        prepare: Callable[["zmq.Socket[bytes]"], object] = lambda _: None,
        before_closing: Callable[[], object] = lambda: None,
    ) -> None:
        self._before_closing = before_closing
        # inproc peers must share a context. Any other socket gets its own, because only ending a
        # context waits for queued messages to leave.
        self._own_context = None if address.startswith("inproc://") else zmq.Context()
        self.raw: zmq.Socket[bytes] = (self._own_context or zmq.Context.instance()).socket(kind)
        self.raw.sndhwm = self.raw.rcvhwm = queue_messages
        self.raw.sndtimeo = self.raw.rcvtimeo = round(POLL_SECONDS * 1000)
        # Connections copy this when they are made. With the default, closing can wait for ever on
        # a message for a peer that has gone, whatever linger it is given then.
        self.raw.linger = 0
        self.raw.maxmsgsize = MAX_MESSAGE_BYTES
        self.raw.ipv6 = address.startswith("tcp://[")  # ZeroMQ is IPv4 only by default.
        prepare(self.raw)
        # inproc has no handshake.
        self._watch = self._own_context and HandshakeWatch(self.raw, bind=bind, remedy=remedy)
        try:
            if bind:
                self.raw.bind(address)
            else:
                self.raw.connect(address)
        except zmq.ZMQError as error:
            self.close()
            action = "bind" if bind else "connect to"
            raise InputError(
                f"cannot {action} {address!r}: {zmq.strerror(error.errno or 0)}"
            ) from None
        self.address = self.raw.getsockopt_string(zmq.LAST_ENDPOINT) if bind else address

    def send(self, frames: Sequence[bytes]) -> None:
        """Wait for room in the queue, and send."""
        self._patiently(partial(self.raw.send_multipart, frames))

    def receive(self) -> list[bytes]:
        """Wait for a message."""
        return self._patiently(self.raw.recv_multipart)

    def poll(self, *, wait: bool = True) -> list[bytes] | None:
        """A message, if there is one now or, with `wait`, soon."""
        return self._briefly(self.raw.recv_multipart, wait)

    def poll_with_key(self, *, wait: bool = True) -> tuple[list[bytes], bytes] | None:
        """As `poll`, for a CURVE server: also the public key that the sender has proved to own."""
        frames = self._briefly(lambda flags: self.raw.recv_multipart(flags, copy=False), wait)
        if frames is None:
            return None
        key = frames[-1].get("User-Id")
        return [frame.bytes for frame in frames], str(key).encode()

    def check_peer(self) -> None:
        """Tell of a peer of the wrong socket type. Whoever waits on `raw` itself must call this."""
        if self._watch:
            self._watch.check(self.address)

    def doubt_peer(self) -> None:
        """For a peer that never answers: ZeroMQ connects some types that cannot work together."""
        if self._watch:
            self._watch.suspect(self.address)

    def close(self, *, drain: bool = False) -> None:
        """Close; with `drain`, first give queued messages up to a second to leave."""
        if self.raw.closed:
            return
        if self._watch:
            self._watch.close()
        self.raw.close(linger=_DRAIN_MILLISECONDS if drain else 0)
        self._before_closing()
        if self._own_context:
            self._own_context.term()

    def _briefly(self, call: Callable[[int], T], wait: bool) -> T | None:
        check_stop()
        self.check_peer()
        with suppress(zmq.Again):
            return call(zmq.NOBLOCK)
        if wait:
            with waiting(), suppress(zmq.Again):
                return call(0)
        return None

    def _patiently(self, call: Callable[[int], T]) -> T:
        """Make `call` with ZeroMQ's flags, again and again until it does not time out."""
        check_stop()
        self.check_peer()
        with suppress(zmq.Again):
            return call(zmq.NOBLOCK)
        with waiting():
            while True:
                with suppress(zmq.Again):
                    return call(0)
                check_stop()
                self.check_peer()
