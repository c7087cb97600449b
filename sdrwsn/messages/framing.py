"""Messages in the payloads of frames, and back. The format is in docs/formats.md.

Every frame says how many messages have begun, so any one that arrives reveals all earlier losses.
"""

import struct
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sdrwsn.messages.message import MAX_MESSAGE_BYTES, Queued

_MARK = b"M\x01"  # The second byte is the format's version.
_FRAME_HEADER = struct.Struct(">2sIIIH")  # mark, first frame, next number, dropped, bytes to come
_MESSAGE_HEADER = struct.Struct(">If")  # length, age in seconds
_WRAP = 2**32
MESSAGE_HEADER_BYTES = _MESSAGE_HEADER.size
LEAST_PAYLOAD_BYTES = _FRAME_HEADER.size + _MESSAGE_HEADER.size + 1


class Packer:
    """Fills a source's frames. Short messages share one, and long ones run on into the next."""

    def __init__(self, payload_bytes: int) -> None:
        self.body_bytes = payload_bytes - _FRAME_HEADER.size
        self._first_frame: int | None = None
        self._waiting: deque[tuple[int, float, bytes]] = deque()
        self._rest = memoryview(b"")
        self._next_number = 0

    @property
    def held_bytes(self) -> int:
        """What is still to be sent, with its headers."""
        return len(self._rest) + sum(MESSAGE_HEADER_BYTES + len(data) for *_, data in self._waiting)

    def add(self, messages: Iterable[Queued], now_s: float) -> None:
        self._waiting.extend((m.number, now_s - m.waited_s, m.data) for m in messages)

    def skip_to(self, number: int) -> None:
        """Own up to messages that were dropped after the last one that is held."""
        if not self.held_bytes:
            self._next_number = number

    def frame(self, sequence: int, time_s: float, num_dropped: int = 0) -> bytes:
        """The payload of frame `sequence`, which goes on the air at `time_s`."""
        if self._first_frame is None:
            self._first_frame = sequence
        if self._waiting and not self._rest:
            self._next_number = self._waiting[0][0]
        counts = self._first_frame, self._next_number % _WRAP, num_dropped % _WRAP
        header = _FRAME_HEADER.pack(_MARK, *counts, len(self._rest))
        body = self._cut(self.body_bytes)
        # Numbers within a frame are implied, so a message that follows dropped ones must wait.
        while self._waiting and self._waiting[0][0] == self._next_number:
            if (room := self.body_bytes - len(body) - MESSAGE_HEADER_BYTES) < 1:
                break
            _, taken_s, data = self._waiting.popleft()
            self._rest, self._next_number = memoryview(data), self._next_number + 1
            body += _MESSAGE_HEADER.pack(len(data), time_s - taken_s) + self._cut(room)
        return header + body

    def _cut(self, count: int) -> bytes:
        piece, self._rest = self._rest[:count], self._rest[count:]
        return bytes(piece)


class Whole(NamedTuple):
    number: int
    first_sequence: int
    """Of the frame in which it began."""
    age_s: float
    """How long before that frame the source took it."""
    data: bytes


class _Begun(NamedTuple):
    number: int
    first_sequence: int
    age_s: float
    length: int
    data: bytearray


class NotMessages(Exception):
    """A frame's payload is not in this format."""


class Unpacker:
    """Takes one source's intact frames in order, and gives the messages that are whole.

    A source that restarts counts from 0 again. Its numbers here go on from where they were.
    """

    def __init__(self) -> None:
        self.first_frame: int | None = None
        """The source's first since it last started, which tells one start from another."""
        self.first_number = 0
        """The number here of that start's first message."""
        self.num_begun = self.num_restarts = self.num_dropped = 0
        self.dropped_before_start = 0
        self._sequence = -1
        self._begun: _Begun | None = None

    @property
    def num_settled(self) -> int:
        """Messages below this number have been given, or never will be."""
        return self.num_begun - (self._begun is not None)

    def add(self, sequence: int, payload: bytes) -> Iterator[Whole]:
        if len(payload) < _FRAME_HEADER.size:
            raise NotMessages
        mark, first_frame, number, dropped, to_come = _FRAME_HEADER.unpack_from(payload)
        if mark != _MARK or first_frame > sequence:
            raise NotMessages
        if first_frame != self.first_frame:
            self._start(first_frame)
        elif sequence <= self._sequence:
            return
        self._sequence = sequence
        self.num_begun += (self.first_number + number - self.num_begun) % _WRAP
        self.num_dropped = self.dropped_before_start + dropped
        begun, body = self._begun, payload[_FRAME_HEADER.size :]
        if begun and (begun.number + 1, begun.length - len(begun.data)) != (
            self.num_begun,
            to_come,
        ):
            self._begun = None
        yield from self._extend(body[:to_come])
        at = to_come
        while at + MESSAGE_HEADER_BYTES <= len(body):
            length, age_s = _MESSAGE_HEADER.unpack_from(body, at)
            if length > MAX_MESSAGE_BYTES:
                raise NotMessages
            self._begun = _Begun(self.num_begun, sequence, age_s, length, bytearray())
            self.num_begun += 1
            at += MESSAGE_HEADER_BYTES + length
            yield from self._extend(body[at - length : at])

    def _start(self, first_frame: int) -> None:
        self.num_restarts += self.first_frame is not None
        self.first_frame, self.first_number = first_frame, self.num_begun
        self.dropped_before_start, self._begun = self.num_dropped, None

    def _extend(self, piece: bytes) -> Iterator[Whole]:
        if begun := self._begun:
            begun.data.extend(piece)
            if len(begun.data) == begun.length:
                self._begun = None
                yield Whole(begun.number, begun.first_sequence, begun.age_s, bytes(begun.data))
