"""Moving a stream in frequency."""

from collections.abc import Iterator

from sdrwsn.blocks.resample import Resampler
from sdrwsn.phy.mixer import shifted
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port


class FrequencyShift(Block):
    """Multiplies the sample at time n by exp(2 pi j n `cycles_per_sample`)."""

    def __init__(self, cycles_per_sample: float, channels: int = 1) -> None:
        self.input = self.output = Port.iq(channels)
        self._cycles_per_sample = cycles_per_sample

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        yield chunk.with_data(shifted(chunk.data, self._cycles_per_sample, chunk.time))


def tuner(offset_hz: float, rate_hz: float, to_rate_hz: float, channels: int) -> list[Block]:
    """What brings a signal from `offset_hz` to the centre, and then to another rate."""
    blocks: list[Block] = [FrequencyShift(-offset_hz / rate_hz, channels)] if offset_hz else []
    return blocks if rate_hz == to_rate_hz else [*blocks, Resampler(rate_hz, to_rate_hz, channels)]
