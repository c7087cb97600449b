"""ZeroMQ sockets with bounded queues, whose waits end when the task is told to stop."""

from collections.abc import Sequence

import zmq

from sdrwsn._errors import InputError
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop
from sdrwsn.stream.wire import MAX_MESSAGE_BYTES

_QUEUE_MESSAGES = 16
_DRAIN_MILLISECONDS = 1000


class Socket:
    """One socket of the given ZeroMQ `kind`, bound or connected to `address`."""

    def __init__(
        self, kind: int, address: str, *, bind: bool, queue_messages: int = _QUEUE_MESSAGES
    ) -> None:
        # inproc peers must share a context. Any other socket gets its own, because only ending a
        # context waits for queued messages to leave.
        self._own_context = None if address.startswith("inproc://") else zmq.Context()
        self.raw: zmq.Socket[bytes] = (self._own_context or zmq.Context.instance()).socket(kind)
        self.raw.sndhwm = self.raw.rcvhwm = queue_messages
        self.raw.sndtimeo = self.raw.rcvtimeo = round(POLL_SECONDS * 1000)
        self.raw.maxmsgsize = MAX_MESSAGE_BYTES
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
        while True:
            check_stop()
            try:
                self.raw.send_multipart(frames)
                return
            except zmq.Again:
                continue

    def receive(self) -> list[bytes]:
        """Wait for a message."""
        while True:
            check_stop()
            try:
                return self.raw.recv_multipart()
            except zmq.Again:
                continue

    def close(self, *, drain: bool = False) -> None:
        """Close; with `drain`, first give queued messages up to a second to leave."""
        self.raw.close(linger=_DRAIN_MILLISECONDS if drain else 0)
        if self._own_context:
            self._own_context.term()
