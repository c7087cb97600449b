"""Blocks that look at a stream and pass it on unchanged."""

import time
from collections.abc import Callable, Iterator

from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.tasks import sleep


class Tap(Block):
    """Calls `function` with each chunk."""

    def __init__(self, function: Callable[[Chunk], object]) -> None:
        self._function = function

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        self._function(chunk)
        yield chunk


class Pacer(Block):
    """Lets items through no faster than `rate_hz`."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._due = rate_hz, 0.0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        sleep(self._due - time.monotonic())
        self._due = max(self._due, time.monotonic() - 0.2) + len(chunk) / self._rate_hz
        yield chunk


class GapCounter(Block):
    """Counts what arrives and what was lost on the way."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.received = self.gaps = self.lost = 0
        self.start: int | None = None
        self.end = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        if len(chunk):
            if self.start is None:
                self.start = self.end = chunk.time
            jump = chunk.time - self.end
            if chunk.gap or jump > 0:
                self.gaps += 1
            self.lost += max(jump, 0)
            self.received += len(chunk)
            self.end = chunk.end
        yield chunk
