"""What the blocks that find bursts in IQ share."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from sdrwsn._checks import check_number
from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.block import Block
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.sync.slot_finder import Slot, SlotFinder

# Later blocks spend as much on a chunk as on two records, so those at hand are given together.
_GATHERED_RECORDS = 12


class FinderBlock(Block):
    """Steps each radio's finder in an order that the samples alone decide."""

    output: Port

    def __init__(self, layout: Layout, radios: list[slice], max_cfo: float, on_grid: bool) -> None:
        self.input = Port.iq(radios[-1].stop)
        self._layout, self._radios, self._on_grid = layout, radios, on_grid
        self._max_cfo = check_number("max_cfo", max_cfo, 0, 0.15)
        self.reset()

    @abstractmethod
    def _convert(self, slot: Slot, radio: int) -> Array | None: ...

    def reset(self) -> None:
        self._buffer = SampleBuffer(self._radios[-1].stop)
        self._finders = [
            SlotFinder(self._layout, radio, self._max_cfo, self._on_grid) for radio in self._radios
        ]
        self._count = 0

    @property
    def searched_until(self) -> float:
        """Every burst that starts before this has been given, or never will be."""
        return min(finder.needed_from for finder in self._finders)

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        self._buffer.append(chunk)
        return self._gathered(self._steps())

    def flush(self) -> Iterator[Chunk]:
        return self._gathered(self._last_steps())

    def _steps(self) -> Iterator[Array | None]:
        while self._buffer.origin is not None:
            finder = min(self._finders, key=self._needed_until)
            if self._needed_until(finder) >= self._buffer.end:
                return
            yield self._step(finder)
            self._buffer.release(math.floor(max(-1e18, self.searched_until)))

    def _last_steps(self) -> Iterator[Array | None]:
        while finders := [finder for finder in self._finders if finder.can_finish(self._buffer)]:
            yield self._step(min(finders, key=self._needed_until))

    def _needed_until(self, finder: SlotFinder) -> float:
        return finder.needed_until

    def _step(self, finder: SlotFinder) -> Array | None:
        slot = finder.step(self._buffer)
        return slot and self._convert(slot, self._finders.index(finder))

    def _gathered(self, steps: Iterator[Array | None]) -> Iterator[Chunk]:
        waiting: list[Array] = []
        for records in steps:
            if records is not None:
                waiting.append(records)
                if sum(map(len, waiting)) >= _GATHERED_RECORDS:
                    yield self._chunk_of(waiting)
                    waiting = []
        if waiting:
            yield self._chunk_of(waiting)

    def _chunk_of(self, parts: list[Array]) -> Chunk:
        records = parts[0]
        if len(parts) > 1:  # As bytes, since NumPy would join records field by field.
            records = np.concatenate([part.view(np.uint8) for part in parts]).view(records.dtype)
        self._count += len(records)
        return Chunk(records, self._count - len(records))
