"""Moving a stream in frequency."""

from collections.abc import Iterator

import numpy as np

from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port


class FrequencyShift(Block):
    """Multiplies the sample at time n by exp(2 pi j n `cycles_per_sample`)."""

    def __init__(self, cycles_per_sample: float, channels: int = 1) -> None:
        self.input = self.output = Port.iq(channels)
        self._cycles_per_sample = cycles_per_sample

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        turns = np.arange(chunk.time, chunk.end) * self._cycles_per_sample % 1
        shifted = chunk.data * np.exp(2j * np.pi * turns)[:, None]
        yield chunk.with_data(shifted.astype(np.complex64))
