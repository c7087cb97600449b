"""The end of a run that lasts as long as its messages, which nobody knows when it starts."""

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sdrwsn.blocks.taps import Tap
from sdrwsn.nodes.payload import Messages, Pattern, Payload
from sdrwsn.radio.base import PAUSE, Radio, RadioWrapper
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk

_COUNT = struct.Struct("q")
_OPEN = -1


@dataclass(frozen=True)
class Ending:
    """How many frames each source needs, in a file that every process of one run can read.

    A source enters its count some frames before it gets there, so all stop at the same frame.
    """

    path: Path
    max_frames: int

    @classmethod
    def begin(cls, path: Path, payloads: Sequence[Payload]) -> "Ending":
        def count(payload: Payload) -> int:
            if isinstance(payload, Messages):
                return _OPEN
            return 0 if isinstance(payload, Pattern) else payload.num_frames

        path.write_bytes(b"".join(_COUNT.pack(count(payload)) for payload in payloads))
        return cls(path, max(payload.num_frames for payload in payloads))

    def enter(self, source: int, num_frames: int) -> None:
        with self.path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), _COUNT.pack(num_frames), source * _COUNT.size)

    def is_open(self, source: int) -> bool:
        return _COUNT.unpack_from(self.path.read_bytes(), source * _COUNT.size) == (_OPEN,)

    def counts(self) -> list[int]:
        counts = _COUNT.iter_unpack(self.path.read_bytes())
        return [self.max_frames if count == _OPEN else count for (count,) in counts]

    def frames(self) -> int:
        """Of the whole run."""
        return max(self.counts())

    def keeping(self, payloads: Sequence[Payload]) -> Block:
        """A block for any stream, which keeps the lengths of `payloads` up to date."""

        def update(_: Chunk) -> None:
            counts = self.counts()
            for payload, count in zip(payloads, counts, strict=True):
                if isinstance(payload, Pattern | Messages):
                    payload.num_frames = count or max(counts)

        return Tap(update)


class EndingRadio(RadioWrapper):
    """A radio whose stream ends at a time that may be named while it runs."""

    def __init__(self, radio: Radio, end_time: Callable[[], float]) -> None:
        super().__init__(radio)
        self._end_time = end_time
        self.now = 0

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._radio:
            if chunk is not PAUSE:
                self.now = chunk.end
            yield chunk
            if self.now >= self._end_time():
                return
