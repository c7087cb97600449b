"""Named peers round a hub: who may join, and what both sides must agree on. See docs/formats.md."""

import ipaddress
import json
import logging
import math
import re
import time
import uuid
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import zmq

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.stream import wire
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.keys import Keys
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.tally import Tally
from sdrwsn.stream.wire import Mark, Message

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

HELLO_SECONDS = 0.5  # A hub that has restarted learns of its peers within this.
_QUEUE_MESSAGES = 128
# What a hub sends is bounded by its own protocol; this is for a peer that reads none of it.
_HUB_SEND_MESSAGES = 16_384
_REPEAT_SECONDS = 10.0  # So that a peer that keeps trying cannot flood the log.
_DOUBT_SECONDS = 3.0  # A hub has answered several hellos by then.
_MAX_HELLO_BYTES = 2**20
# Closing a connection drops what is queued in it, and a hub that is paused or behind answers no
# heartbeats, so this is long. TCP's retries after a shorter cut leave at most 4 s unused.
_DEAD_LINK_MILLISECONDS = 10_000

log = logging.getLogger("sdrwsn")


@dataclass(frozen=True)
class Endpoint:
    """A hub's name and address, and the terms on which it is joined."""

    name: str
    address: str
    terms: Mapping[str, Any]
    """Values that peers must share, by the names that a refusal will give."""
    keys: Keys | None = None
    max_message_bytes: int = wire.MAX_MESSAGE_BYTES

    def __post_init__(self) -> None:
        if not re.fullmatch(r"tcp://.+:(\d{1,5}|\*)|(ipc|inproc)://.+", self.address):
            raise InputError(f"{self.address!r} is not an address such as tcp://127.0.0.1:7600")
        if self.keys is None and not _is_local(self.address):
            raise InputError(
                f"{self.address} is not on loopback, so it needs --keys; see sdrwsn keys"
            )

    def prepare(self, socket: "zmq.Socket[bytes]") -> None:
        socket.maxmsgsize = self.max_message_bytes
        if self.address.startswith("tcp:"):
            # TCP alone would take minutes to notice a cut link, and seconds to notice its repair.
            socket.heartbeat_ivl, socket.heartbeat_timeout = 500, _DEAD_LINK_MILLISECONDS
            socket.connect_timeout = 1000
            socket.handshake_ivl = 2000


class Hub:
    """Gives only well-formed messages from peers that have joined. The rest are counted and logged.

    A peer joins with a hello, which is answered with `welcome`. `lost` counts each peer's
    messages that went missing on the way, over all its connections.
    """

    def __init__(self, endpoint: Endpoint, names: Collection[str], welcome: Array) -> None:
        self._endpoint, self._names, self._welcome = endpoint, names, welcome
        self._identities: dict[str, bytes] = {}
        self._sequences: dict[str, int] = {}
        self._displaced: dict[str, tuple[bytes | None, float]] = {}
        self._logged_at: dict[tuple[str, str], float] = {}
        self._gatekeeper: ThreadAuthenticator | None = None
        self._tally = Tally()
        self.lost: Counter[str] = Counter()
        self.num_rejected = 0
        keys = endpoint.keys
        self._keys = {name: keys.public(name) for name in names} if keys else {}
        self._owners = keys.owners() if keys else {}
        for sharing in self._owners.values():
            if len(sharing) > 1:
                log.warning("%s have one key, so each can pose as another", " and ".join(sharing))
        self._secret = keys.secret(endpoint.name) if keys else b""
        self._socket = Socket(
            zmq.ROUTER,
            endpoint.address,
            bind=True,
            remedy=lambda _: f"let only sdrwsn's nodes and virtual radio join the {endpoint.name}",
            queue_messages=_QUEUE_MESSAGES,
            prepare=self._prepare,
            before_closing=self._stop_gatekeeper,
        )
        self.address = self._socket.address

    def __contains__(self, name: str) -> bool:
        return name in self._identities

    def receive(self, *, wait: bool = True) -> Iterator[tuple[Message, bool]]:
        """Wait briefly for one message. The flag says that with it its sender has just joined."""
        frames, key = self._poll(wait)
        if frames is None:
            return
        identity, *frames = frames
        try:
            message = wire.decode(frames)
        except InputError as error:
            self._refuse(identity, wire.stream_name(frames) or "a peer", str(error))
            return
        name, known = message.stream, self._identities.get(message.stream) == identity
        # For every message, since a peer can choose the identity that another has had.
        if key is not None and key != self._keys.get(name):
            if message.marks & Mark.HELLO:
                self._refuse(identity, name, self._key_objection(name, key))
        elif message.marks & Mark.HELLO and not known:
            if self._admit(identity, message):
                self.count_lost(name, self._tally.arrive(name, message.sequence))
                yield message, True
        elif known:
            self.count_lost(name, self._tally.arrive(name, message.sequence))
            yield message, False
        elif name in self._names:
            self._tally.overhear(name, message.sequence)

    def send(self, name: str, chunk: Chunk, marks: int) -> int:
        """Returns the message's sequence number. A full queue drops it."""
        sequence = self._sequences[name]
        self._socket.send(
            [self._identities[name], *wire.encode(Message(name, sequence, chunk, marks))]
        )
        self._sequences[name] += 1
        return sequence

    def forget(self, name: str) -> None:
        self._identities.pop(name, None)

    def complain(self, name: str, problem: str) -> None:
        self.num_rejected += 1
        if self._may_log("refused", name if name in self._names else ""):
            log.warning("%s refused %.60s: %.300s", self._endpoint.name, name, problem)

    def count_lost(self, name: str, count: int) -> None:
        if count:
            self.lost[name] += count
            if self._may_log("lost", name):
                where = self.address
                log.warning("%d messages from %s to %s lost so far", self.lost[name], name, where)

    def close(self) -> None:
        self._socket.close(drain=True)

    def callback(self, domain: str, key: bytes) -> bool:
        """The allow-list, as ZeroMQ's authenticator asks for it."""
        if key not in self._owners:
            self.complain("a client", "its key is not on the allow-list")
        return key in self._owners

    def _admit(self, identity: bytes, hello: Message) -> bool:
        name, instance = hello.stream, notes_in(hello).get("instance")
        if problem := self._objection(hello):
            self._refuse(identity, name, problem)
            return False
        overtaken = self._tally.is_overtaken(name, instance, hello.sequence)
        if overtaken or not self._may_take_over(name, identity):
            return False
        self._tally.join(name, instance, hello.sequence)
        self._identities[name], self._sequences[name] = identity, 0
        self.send(name, Chunk(self._welcome), Mark.HELLO)
        return True

    def _may_log(self, topic: str, name: str) -> bool:
        now, last = time.monotonic(), self._logged_at.get((topic, name))
        if due := last is None or now > last + _REPEAT_SECONDS:
            self._logged_at[topic, name] = now
        return due

    def _poll(self, wait: bool) -> tuple[list[bytes] | None, bytes | None]:
        if self._secret:
            return self._socket.poll_with_key(wait=wait) or (None, None)
        return self._socket.poll(wait=wait), None

    def _key_objection(self, name: str, key: bytes) -> str:
        if name in self._owners[key]:
            return self._no_such_node()
        return f"it uses the key of {self._owners[key][0]}, and a key is good for one name only"

    def _no_such_node(self) -> str:
        return f"this flowgraph has no such node, only {', '.join(self._names)}"

    def _prepare(self, socket: "zmq.Socket[bytes]") -> None:
        self._endpoint.prepare(socket)
        socket.sndhwm = _HUB_SEND_MESSAGES
        if self._secret:
            from zmq.auth.thread import ThreadAuthenticator  # Slow to load, with asyncio.

            self._gatekeeper = ThreadAuthenticator(socket.context)
            self._gatekeeper.start()
            self._gatekeeper.configure_curve_callback("*", self)
            socket.curve_secretkey, socket.curve_server = self._secret, True

    def _stop_gatekeeper(self) -> None:
        if self._gatekeeper:
            self._gatekeeper.stop()

    def _may_take_over(self, name: str, identity: bytes) -> bool:
        """A new connection counts as a restart. If the old one lives on, the new one is a twin."""
        displaced, since = self._displaced.get(name, (None, 0.0))
        if identity != displaced:
            self._displaced[name] = self._identities.get(name), time.monotonic()
            return True
        if time.monotonic() < since + 2 * HELLO_SECONDS:  # It may be a last word, still queued.
            return False
        if name in self._identities:
            self._refuse(self._identities[name], name, f"another {name} is already running")
        del self._displaced[name]
        return True

    def _objection(self, hello: Message) -> str | None:
        if hello.stream not in self._names:
            return self._no_such_node()
        ours, theirs = self._endpoint.terms, notes_in(hello).get("terms")
        if not isinstance(theirs, dict):  # Another program, on the virtual radio, has no flowgraph.
            return None
        differences = [
            f"{key} is {theirs.get(key)!r} there and {value!r} here"
            for key, value in ours.items()
            if theirs.get(key) != value
        ]
        return f"the flowgraphs differ: {'; '.join(differences[:3])}" if differences else None

    def _refuse(self, identity: bytes, name: str, problem: str) -> None:
        self.complain(name, problem)
        reply = Message("", 0, _text_chunk(problem[:1000]), Mark.REFUSED)
        self._socket.send([identity, *wire.encode(reply)])


class Spoke:
    """A peer's side. Unless told to wait, it drops what it cannot send, and says so.

    Only what it has queued is numbered, so the hub's count of losses leaves the rest out.
    """

    def __init__(
        self, endpoint: Endpoint, name: str, queue_messages: int = _QUEUE_MESSAGES
    ) -> None:
        self._endpoint, self._name = endpoint, name
        self._sequence, self._instance = 0, uuid.uuid4().hex
        # With keys, only a hub gets through the handshake.
        self._doubt_at = math.inf if endpoint.keys else time.monotonic() + _DOUBT_SECONDS
        keys = endpoint.keys
        self._curve = keys and (keys.public(endpoint.name), keys.secret(name))
        self._socket = Socket(
            zmq.DEALER,
            endpoint.address,
            bind=False,
            remedy=lambda _: f"give {name} the address at which sdrwsn's {endpoint.name} listens",
            queue_messages=queue_messages,
            prepare=self._prepare,
        )

    def hello(self, **notes: object) -> bool:
        notes = {"terms": self._endpoint.terms, "instance": self._instance, **notes}
        return self.send(_text_chunk(json.dumps(notes)), Mark.HELLO)

    def send(self, chunk: Chunk, marks: int = Mark.NONE, *, wait: bool = False) -> bool:
        frames = wire.encode(Message(self._name, self._sequence, chunk, marks))
        try:
            if wait:
                self._socket.send(frames)
            else:
                self._socket.raw.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        self._sequence += 1
        return True

    def receive(self, *, wait: bool = True) -> Message | None:
        """Wait briefly for a message. A refusal is raised."""
        frames = self._socket.poll(wait=wait)
        if frames is None:
            if time.monotonic() > self._doubt_at:
                self._socket.doubt_peer()
            return None
        self._doubt_at = math.inf
        where = f"the {self._endpoint.name} at {self._endpoint.address}"
        try:
            message = wire.decode(frames)
        except InputError as error:
            raise InputError(f"{self._name} cannot work with {where}: {error}") from None
        if message.marks & Mark.REFUSED:
            reason = message.chunk.data.tobytes().decode(errors="replace")
            raise InputError(f"{self._name} was refused by {where}: {reason}")
        return message

    def close(self, *, drain: bool) -> None:
        self._socket.close(drain=drain)

    def _prepare(self, socket: "zmq.Socket[bytes]") -> None:
        self._endpoint.prepare(socket)
        socket.immediate = True
        socket.reconnect_ivl = 50
        if self._curve:
            socket.curve_serverkey, socket.curve_secretkey = self._curve
            # A public key that did not match would fail the handshake, with no word of why.
            socket.curve_publickey = zmq.curve_public(self._curve[1])


def notes_in(hello: Message) -> dict[str, Any]:
    """What a hello carries; nothing, if that is not a JSON object."""
    with suppress(ValueError, RecursionError):
        if hello.chunk.data.nbytes <= _MAX_HELLO_BYTES:
            notes = json.loads(hello.chunk.data.tobytes())
            return notes if isinstance(notes, dict) else {}
    return {}


def _text_chunk(text: str) -> Chunk:
    return Chunk(np.frombuffer(text.encode(errors="replace"), np.uint8))


def _is_local(address: str) -> bool:
    scheme, _, place = address.partition("://")
    if scheme != "tcp":
        return True
    host = place.rpartition(":")[0].strip("[]")
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
