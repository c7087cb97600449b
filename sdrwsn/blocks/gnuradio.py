"""IQ to and from GNU Radio's ZeroMQ stream blocks. See docs/gnuradio.md."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Literal

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn.stream import gr_wire
from sdrwsn.stream.block import Block, Source
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.gr_sockets import Inlet, Outlet
from sdrwsn.stream.gr_wire import Message, Tag

_GAP_KEY = "sdrwsn_gap"
_MAX_CHANNELS = 1024
_MESSAGE_BYTES = 2**16


class GnuRadioSource(Source):
    """IQ from a ZMQ PUSH Sink or, with `socket="sub"`, a ZMQ PUB Sink.

    `channels` (GNU Radio's vector length), `pass_tags` and `key` must be as they are there. The
    stream ends after `num_samples` per channel, or when it has begun and then pauses for
    `idle_timeout_s`. With `pass_tags`, time is GNU Radio's item offset, losses are marked as gaps,
    and `on_tag` gets each tag (`time`, `key`, `value`, `origin`) before its sample is given.
    """

    output: Port

    def __init__(
        self,
        address: str,
        *,
        socket: Literal["pull", "sub"] = "pull",
        channels: int = 1,
        pass_tags: bool = False,
        key: str = "",
        bind: bool = False,
        num_samples: int | None = None,
        idle_timeout_s: float | None = None,
        on_tag: Callable[[Tag], object] | None = None,
    ) -> None:
        self._channels = check_count("channels", channels, 1, _MAX_CHANNELS)
        self.output = Port.iq(self._channels)
        self._samples_left = self._idle_timeout_s = math.inf
        if num_samples is not None:
            self._samples_left = check_count("num_samples", num_samples, 0, 2**62)
        if idle_timeout_s is not None:
            self._idle_timeout_s = check_number("idle_timeout_s", idle_timeout_s, 0, above=True)
        if on_tag is not None and not (pass_tags and callable(on_tag)):
            raise InputError("on_tag must be a function, and needs pass_tags=True on both sides")
        self._pass_tags, self._on_tag = pass_tags, on_tag
        self._clock = _Clock()
        self._inlet = Inlet(address, socket, key, bind=bind)
        self.address = self._inlet.socket.address

    def __iter__(self) -> Iterator[Chunk]:
        while self._samples_left:
            frame = self._inlet.receive(self._idle_timeout_s if self._clock.started else math.inf)
            if frame is None:
                return
            message = gr_wire.decode(frame, self._channels, pass_tags=self._pass_tags)
            if len(message.samples):
                yield from self._chunks(message)

    def close(self) -> None:
        self._inlet.socket.close()

    def _chunks(self, message: Message) -> Iterator[Chunk]:
        start, jumped = self._clock.place(message.offset, len(message.samples))
        count = int(min(len(message.samples), self._samples_left))
        self._samples_left -= count
        gap_indices = {0} if jumped else set()
        for tag in message.tags:
            index = tag.time - (message.offset or 0)
            if not 0 <= index < count:
                continue
            if isinstance(tag.key, str) and tag.key == _GAP_KEY:
                gap_indices.add(index)
            if self._on_tag:
                self._on_tag(tag._replace(time=start + index))
        for low, high in pairwise(sorted({0, *gap_indices, count})):
            yield Chunk(message.samples[low:high], start + low, low in gap_indices)


class _Clock:
    """Turns GNU Radio's offsets into sample times, which never go back."""

    def __init__(self) -> None:
        self.started = False
        self._last_start = self._end = self._shift = 0

    def place(self, offset: int | None, count: int) -> tuple[int, bool]:
        """The time of a message of `count` items, and whether any were lost before it."""
        start = self._end if offset is None else offset + self._shift
        jumped = self.started and start != self._end
        if self._last_start < start < self._end:
            raise InputError(
                f"GNU Radio counted {start - self._last_start} items in a message that holds "
                f"{self._end - self._last_start} here; set channels to its vector length"
            )
        if start < self._end:  # GNU Radio was restarted, and counts from zero again.
            self._shift += self._end - start
            start = self._end
        self.started, self._last_start, self._end = True, start, start + count
        return start, jumped


class GnuRadioSink(Block):
    """Sends IQ to a ZMQ PULL Source or, with `socket="pub"`, to ZMQ SUB Sources.

    `channels` (GNU Radio's vector length), `pass_tags` and `key` must be as they are there. It
    waits while there is no reader or one is behind; with `wait=False` it drops those samples
    instead. With `pass_tags`, the first sample after a gap carries an `sdrwsn_gap` tag whose value
    is the number lost, or 0 if that is unknown.
    """

    input: Port

    def __init__(
        self,
        address: str,
        *,
        socket: Literal["push", "pub"] = "push",
        channels: int = 1,
        pass_tags: bool = False,
        key: str = "",
        bind: bool = True,
        wait: bool = True,
    ) -> None:
        channels = check_count("channels", channels, 1, _MAX_CHANNELS)
        self.input = Port.iq(channels)
        self._message_samples = _MESSAGE_BYTES // (channels * gr_wire.SAMPLE_BYTES)
        self._pass_tags, self._wait = pass_tags, wait
        self._outlet = Outlet(address, socket, key, bind=bind)
        self.address = self._outlet.socket.address
        self.reset()

    def reset(self) -> None:
        self._sent_until: int | None = None
        self._gap_pending = False

    def process(self, chunk: Chunk) -> Iterable[Chunk]:
        if not self.input.carries(chunk.data):  # GNU Radio would take any bytes for samples.
            raise InputError(f"GnuRadioSink takes {self.input}, not {Port.of(chunk.data)}")
        self._gap_pending |= chunk.gap
        for at in range(0, len(chunk), self._message_samples):
            self._send(Chunk(chunk.data[at : at + self._message_samples], chunk.time + at))
        return ()

    def flush(self) -> Iterable[Chunk]:
        if self._wait and self._sent_until is not None:
            self._outlet.drain(self._encode(Chunk(self.input.empty(), self._sent_until), []))
        return ()

    def close(self) -> None:
        self._outlet.socket.close(drain=True)

    def _send(self, part: Chunk) -> None:
        jump = 0 if self._sent_until is None else part.time - self._sent_until
        tags = [Tag(part.time, _GAP_KEY, max(jump, 0))] if jump or self._gap_pending else []
        frame = self._encode(part, tags)
        if self._wait:
            self._outlet.send(frame)
        elif not self._outlet.offer(frame):
            return
        self._sent_until, self._gap_pending = part.end, False

    def _encode(self, part: Chunk, tags: list[Tag]) -> bytes:
        return gr_wire.encode(Message(part.data, part.time if self._pass_tags else None, tags))
