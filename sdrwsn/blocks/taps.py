"""Blocks that look at a stream and pass it on unchanged."""

from collections.abc import Callable, Iterator

from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk


class Tap(Block):
    """Calls `function` with each chunk."""

    def __init__(self, function: Callable[[Chunk], object]) -> None:
        self._function = function

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        self._function(chunk)
        yield chunk


class GapCounter(Block):
    """Counts what arrives and what was lost on the way."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.received = self.gaps = self.lost = 0
        self._end: int | None = None

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        if len(chunk):
            jump = 0 if self._end is None else chunk.time - self._end
            self.gaps += chunk.gap or jump > 0
            self.lost += max(jump, 0)
            self.received += len(chunk)
            self._end = chunk.end
        yield chunk
