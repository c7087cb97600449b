"""Noticing a peer of the wrong socket type, which ZeroMQ turns away without a word."""

import errno
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress

import zmq
from zmq import Event

from sdrwsn._errors import InputError, InputWarning

Remedy = Callable[[str | None], str]
"""What to do about a peer of this type, such as "PUB", or of an unknown one."""

_PARTNERS = {
    zmq.PULL: ("PUSH",),
    zmq.PUSH: ("PULL",),
    zmq.SUB: ("PUB", "XPUB"),
    zmq.XPUB: ("SUB", "XSUB"),
    zmq.PAIR: ("PAIR",),
    zmq.DEALER: ("ROUTER",),
    zmq.ROUTER: ("DEALER",),
}
_OPENED = Event.CONNECTED | Event.ACCEPTED
_FAILED = (
    Event.HANDSHAKE_FAILED_NO_DETAIL | Event.HANDSHAKE_FAILED_PROTOCOL | Event.HANDSHAKE_FAILED_AUTH
)
_LOOK_SECONDS = 0.1  # A look costs system calls, which every message cannot pay.
_ASK_SECONDS = 5.0  # How long a peer has to say its type, and how often it is asked.
# ZMTP 3.0 (ZeroMQ's RFC 23): signature, version, mechanism and padding.
_GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
_TYPE_PROPERTY = b"\x0bSocket-Type"
_READY_AS_DEALER = b"\x04\x1c\x05READY" + _TYPE_PROPERTY + b"\0\0\0\x06DEALER"


class HandshakeWatch:
    """Made before `raw` is bound or connected, and closed before it is.

    A socket that connects has one peer, so the wrong one is an error. One that binds goes on
    waiting for the right peer, with a warning.
    """

    def __init__(self, raw: "zmq.Socket[bytes]", *, bind: bool, remedy: Remedy) -> None:
        self._raw, self._binds, self._remedy = raw, bind, remedy
        self._kind = zmq.SocketType(int(raw.type))
        self._shaking: set[int] = set()  # The descriptors of connections in their handshake.
        self._look_at = self._ask_at = 0.0
        self._warned = self._has_had_peer = False
        self._problem: str | None = None
        address = f"inproc://handshakes-{uuid.uuid4().hex}"
        raw.monitor(address, _OPENED | _FAILED | Event.HANDSHAKE_SUCCEEDED | Event.DISCONNECTED)
        self._events = raw.context.socket(zmq.PAIR)
        self._events.rcvhwm = self._events.linger = 0  # A full queue would stop ZeroMQ's thread.
        self._events.connect(address)

    def check(self, address: str) -> None:
        if self._problem:
            raise InputError(self._problem)
        if (now := time.monotonic()) < self._look_at:
            return
        self._look_at = now + _LOOK_SECONDS
        while self._events.poll(0):
            from zmq.utils.monitor import parse_monitor_message  # Slow to load, with asyncio.

            notice = parse_monitor_message(self._events.recv_multipart())
            event, value = notice["event"], int(notice["value"])
            if event & _OPENED:
                self._shaking.add(value)
            elif event == Event.DISCONNECTED:
                if value in self._shaking:  # We turned it away: for this ZeroMQ has no event.
                    self._shaking.remove(value)
                    self.suspect(address)
            else:
                self._has_had_peer |= event == Event.HANDSHAKE_SUCCEEDED
                self._shaking.clear()  # The event does not say whose handshake has ended.
                if self._may_be_of_type(event, value):
                    self.suspect(address)

    def close(self) -> None:
        self._raw.monitor(None, 0)
        self._events.close()

    def _may_be_of_type(self, event: int, value: int) -> bool:
        """The peer may have been first to turn away. With keys, those are the likelier cause."""
        if not self._binds:
            return bool(event & _FAILED)
        left = event == Event.HANDSHAKE_FAILED_NO_DETAIL and value in (
            errno.EPIPE,
            errno.ECONNRESET,
        )
        # The nodes of a hub that was paused give up their handshakes too.
        may_be_node = self._kind == zmq.ROUTER and self._has_had_peer
        return left and self._raw.mechanism == zmq.NULL and not may_be_node

    def suspect(self, address: str) -> None:
        if self._binds and not self._warned:
            self._warned = True
            warnings.warn(
                f"a peer of {address} failed its handshake, as one of the wrong socket type does: "
                f"{self._needs()}; {self._remedy(None)}, and restart the peer",
                InputWarning,
                stacklevel=2,
            )
        elif not self._binds and time.monotonic() >= self._ask_at:
            self._ask_at = time.monotonic() + _ASK_SECONDS
            # On a thread, since a radio cannot wait for a link that is down.
            threading.Thread(target=self._ask, args=[address], daemon=True).start()

    def _ask(self, address: str) -> None:
        if (theirs := socket_type_at(address)) and theirs not in _PARTNERS[self._kind]:
            theirs = theirs.removeprefix("X")
            self._problem = (
                f"wrong socket type: {address} is a ZeroMQ {theirs} socket, but {self._needs()}; "
                f"{self._remedy(theirs)}"
            )

    def _needs(self) -> str:
        ours = self._kind.name.removeprefix("X")
        return f"this {ours} socket needs a {_PARTNERS[self._kind][0]} socket"


def socket_type_at(address: str) -> str | None:
    """The type of the socket bound there. Only a ROUTER, which sends nothing unasked, is joined."""
    with suppress(OSError, ValueError), _connection(address) as peer, peer.makefile("rb") as said:
        peer.sendall(_GREETING)
        if said.read(len(_GREETING))[12:16] == b"NULL":
            flags, size = said.read(2)
            is_long = flags & 2
            ready = said.read(256 if is_long else size)
            value = ready.partition(_TYPE_PROPERTY)[2]
            name = value[4 : 4 + int.from_bytes(value[:4], "big")].decode("ascii")
            if name == "ROUTER":  # Or a hub would warn of us.
                peer.sendall(_READY_AS_DEALER)
            return name if name.isalpha() else None
    return None


def _connection(address: str) -> socket.socket:
    scheme, _, place = address.partition("://")
    if scheme == "tcp":
        host, _, port = place.rpartition(";")[2].rpartition(":")  # A source address may come first.
        return socket.create_connection((host.strip("[]"), int(port)), _ASK_SECONDS)
    with socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(_ASK_SECONDS)
        peer.connect(f"\0{place[1:]}" if place.startswith("@") else place)
        return peer.dup()
