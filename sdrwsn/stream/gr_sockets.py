"""The sockets that face gr-zeromq's blocks: keys, waiting for a reader, and draining."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import zmq

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, waiting

_QUEUE_MESSAGES = 256
_RETRY_SECONDS = 0.002  # Short, since a full queue is polled and samples are waiting.
_DRAIN_FILLERS = 2
_SUBSCRIBE, _UNSUBSCRIBE = b"\x01", b"\x00"


class Inlet:
    """A PULL or SUB socket that gives the frames sent under exactly `key`."""

    def __init__(self, address: str, kind: str, key: str, *, bind: bool) -> None:
        self._key = _checked_key(kind, key, plain="pull", keyed="sub")
        zmq_kind = zmq.SUB if kind == "sub" else zmq.PULL
        remedy = partial(_remedy, kind, {"PUSH": "pull", "PUB": "sub"})
        self.socket = Socket(
            zmq_kind, address, bind=bind, remedy=remedy, queue_messages=_QUEUE_MESSAGES
        )
        if kind == "sub":
            self.socket.raw.subscribe(self._key)
        self._warned = False

    def receive(self, timeout_s: float) -> bytes | None:
        """The next frame, or None if there is none for `timeout_s`."""
        deadline = time.monotonic() + timeout_s
        while self._readable_by(deadline):
            *keys, frame = self.socket.receive()
            if len(keys) != bool(self._key):
                raise InputError(
                    f"GNU Radio sends {_describe(b''.join(keys))}, but this source has "
                    f"{_describe(self._key)}; set key alike on both sides"
                )
            if not keys or keys[0] == self._key:
                return frame
            if not self._warned:  # ZeroMQ lets through every key that starts with ours.
                self._warned = True
                message = f"skipping {_describe(keys[0])}: this source has {_describe(self._key)}"
                warnings.warn(message, InputWarning, stacklevel=2)
            if time.monotonic() > deadline:
                break
        return None

    def _readable_by(self, deadline: float) -> bool:
        raw = self.socket.raw

        def is_over() -> bool:
            self.socket.check_peer()
            return bool(raw.poll(round(POLL_SECONDS * 1000))) or time.monotonic() > deadline

        if not raw.poll(0):
            _wait_until(is_over)
        return bool(raw.poll(0))


class Outlet:
    """A PUSH or PUB socket that loses nothing unnoticed."""

    def __init__(self, address: str, kind: str, key: str, *, bind: bool) -> None:
        self._key = _checked_key(kind, key, plain="push", keyed="pub")
        self._publishes = kind == "pub"
        # XPUB is a PUB that also tells who subscribes.
        zmq_kind = zmq.XPUB if self._publishes else zmq.PUSH
        self.socket = Socket(
            zmq_kind,
            address,
            bind=bind,
            remedy=partial(_remedy, kind, {"PULL": "push", "SUB": "pub"}),
            queue_messages=_QUEUE_MESSAGES,
            # Queue nothing for a reader that is not there.
            prepare=lambda raw: raw.setsockopt(zmq.IMMEDIATE, 1),
        )
        self._raw = self.socket.raw
        if self._publishes:
            self._raw.setsockopt(zmq.XPUB_NODROP, 1)
        self._subscribed = False
        self._last_sent = zmq.MessageTracker()

    def offer(self, frame: bytes) -> bool:
        """Send `frame` if there is a reader with room for it."""
        self.socket.check_peer()
        # Polling also makes the socket learn of readers that came, left or caught up.
        while self._raw.poll(0, zmq.POLLIN):
            self._note_subscription(self._raw.recv())
        if self._publishes and not self._subscribed:
            return False
        tracked = zmq.Frame(frame, track=True, copy=False)
        try:
            if self._key:
                self._raw.send(self._key, zmq.NOBLOCK | zmq.SNDMORE)
            self._raw.send(tracked, zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        assert tracked.tracker
        self._last_sent = tracked.tracker
        return True

    def send(self, frame: bytes) -> None:
        """Wait for a reader with room, and send."""
        check_stop()
        if not self.offer(frame):
            _wait_until(lambda: self.offer(frame))

    def drain(self, filler: bytes) -> None:
        """Wait until all that was sent is with the operating system, or its reader has left.

        Lingering would not do: it cannot be interrupted, and it drops the last few kilobytes,
        which ZeroMQ holds in a write buffer. That buffer is empty once a later message has been
        taken, so `filler`, a frame with no samples, is sent after them.
        """
        _wait_until(self._all_taken)
        for _ in range(_DRAIN_FILLERS):
            if self.offer(filler):
                _wait_until(self._all_taken)

    def _all_taken(self) -> bool:
        self._raw.poll(0)  # A departed reader's queue is freed only when the socket is used.
        return self._last_sent.done

    def _note_subscription(self, event: bytes) -> None:
        action, key = event[:1], event[1:]
        if action == _SUBSCRIBE and key != self._key:
            raise InputError(
                f"a subscriber has {_describe(key)}, but this sink has {_describe(self._key)}; "
                "set key alike on both sides"
            )
        if action in (_SUBSCRIBE, _UNSUBSCRIBE) and key == self._key:
            self._subscribed = action == _SUBSCRIBE


def _wait_until(done: Callable[[], bool]) -> None:
    with waiting():
        while not done():
            check_stop()
            time.sleep(_RETRY_SECONDS)


def _remedy(ours: str, ours_for: dict[str, str], theirs: str | None) -> str:
    """`ours_for` has the `socket` argument that suits each type of peer."""
    block = "Sink" if "PUSH" in ours_for else "Source"
    fitting, other = sorted(ours_for, key=lambda peer: ours_for[peer] != ours)
    replace = f"use a ZMQ {fitting} {block} in GNU Radio"
    if theirs in (other, None):
        return f'for a ZMQ {other} {block} pass socket="{ours_for[other]}", or else {replace}'
    return replace


def _checked_key(kind: str, key: str, *, plain: str, keyed: str) -> bytes:
    if kind not in (plain, keyed):
        raise InputError(f"socket must be {plain!r} or {keyed!r}, not {kind!r}")
    if not isinstance(key, str):
        raise InputError(f"key must be a string, not {key!r}")
    if key and kind != keyed:
        raise InputError(f"a key needs socket={keyed!r}; {kind!r} sockets have none")
    return key.encode()


def _describe(key: bytes) -> str:
    return f"the key {key[:40].decode(errors='replace')!r}" if key else "no key"
