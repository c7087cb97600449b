"""The synchroniser's first step: IQ to IQ without its steady tones."""

from collections.abc import Iterator

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.sync.tones import Tone, ToneCanceller


class ToneRemover(Block):
    """Cuts the stream into blocks, counted from its start or its last gap, for each radio."""

    input: Port

    def __init__(self, layout: Layout, radios: list[slice], on_grid: bool) -> None:
        self.input = self.output = Port.iq(radios[-1].stop)
        self._layout, self._radios, self._on_grid = layout, radios, on_grid
        self.reset()

    def reset(self) -> None:
        self._cancellers = [ToneCanceller(self._layout, self._on_grid) for _ in self._radios]
        self._held = self.input.empty(self._cancellers[0].block_samples)
        self.held_samples = 0
        self._end: int | None = None
        self._after_gap = False

    @property
    def tones(self) -> list[tuple[int, Tone]]:
        return [(radio, tone) for radio, own in enumerate(self._cancellers) for tone in own.tones]

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        """What it gives is valid only until the next is asked for."""
        if not len(chunk):
            return
        if chunk.gap or chunk.time != self._end:
            yield from self.flush()
            if self._end is not None and chunk.time < self._end:
                yield chunk  # For the next block to refuse, without delay.
                return
            self._end, self._after_gap = chunk.time, chunk.gap
        rest, size = chunk.data, len(self._held)
        if self.held_samples:
            rest = self._hold(rest)
            if self.held_samples == size:
                yield from self.flush()
        if whole := len(rest) // size * size:
            self._end = chunk.end - len(rest) + whole
            yield self._cleared(rest[:whole])
        self._hold(rest[whole:])
        self._end = chunk.end

    def flush(self) -> Iterator[Chunk]:
        count, self.held_samples = self.held_samples, 0
        if count:
            yield self._cleared(self._held[:count])

    def _hold(self, samples: Array) -> Array:
        """Keep as many as the block has room for, and return the others."""
        room = self._held[self.held_samples :][: len(samples)]
        room[:] = samples[: len(room)]
        self.held_samples += len(room)
        self._end = (self._end or 0) + len(room)
        return samples[len(room) :]

    def _cleared(self, samples: Array) -> Chunk:
        """`samples` are the latest that were taken."""
        cleared = samples
        for first in range(0, len(samples), len(self._held)):
            block = slice(first, first + len(self._held))
            for canceller, antennas in zip(self._cancellers, self._radios, strict=True):
                tones = canceller.estimate(np.ascontiguousarray(samples[block, antennas]))
                if tones is not None:
                    cleared = samples.copy() if cleared is samples else cleared
                    cleared[block, antennas] -= tones
        gap, self._after_gap = self._after_gap, False
        return Chunk(cleared, (self._end or 0) - len(samples), gap)
