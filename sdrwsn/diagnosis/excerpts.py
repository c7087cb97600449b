"""Keeping the loudest stretches of a stream of any length, in bounded memory."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.stream.chunk import Chunk

# A stretch is as loud as its third loudest block: a click fills two at most, and a burst more.
_BLOCK_SAMPLES, _LOUD_BLOCKS = 256, 3
_STRIDE = 2  # Every other block is enough for that, at half the cost.
_LOUDER = 1.25  # Noise alone seldom beats its own record by 1 dB.
_LONGEST_FILLED_GAP = 1 << 16


class Excerpt(NamedTuple):
    samples: Array
    time: int
    """Of its first sample."""


@dataclass
class _Stretch:
    power: float
    chunks: list[Chunk] = field(default_factory=list)
    num_values: int = 0

    def add(self, chunk: Chunk) -> None:
        self.chunks.append(chunk.with_data(chunk.data.copy()))
        self.num_values += chunk.data.size

    def joined(self) -> Excerpt:
        pieces, end = [], self.chunks[0].time
        for chunk in self.chunks:
            if 0 < chunk.time - end <= min(_LONGEST_FILLED_GAP, 4 * len(chunk)):
                pieces.append(np.zeros((chunk.time - end, chunk.data.shape[1]), np.complex64))
            pieces.append(chunk.data)
            end = chunk.end
        return Excerpt(np.concatenate(pieces), self.chunks[0].time)


class Loudest:
    """Keeps `count` stretches of `num_values` from a stream, each from just before it got loud."""

    def __init__(self, num_values: int, count: int) -> None:
        self._num_values = num_values
        self._stretches: deque[_Stretch] = deque(maxlen=count)
        self._before: Chunk | None = None

    def add(self, chunk: Chunk) -> None:
        power = _loudness(chunk.data)
        latest = self._stretches[-1] if self._stretches else None
        if latest is None or power > _LOUDER * latest.power:
            if latest is None or latest.num_values > self._num_values // 2:
                self._stretches.append(latest := _Stretch(power))
                if self._before:
                    latest.add(self._before)
            latest.power = power
        if latest.num_values < self._num_values:
            latest.add(chunk)
        self._before = chunk

    def skip(self) -> None:
        self._before = None

    def excerpts(self) -> list[Excerpt]:
        """The loudest first."""
        return [stretch.joined() for stretch in reversed(self._stretches)]


def _loudness(samples: Array) -> float:
    size = min(_BLOCK_SAMPLES, len(samples))
    whole = np.ascontiguousarray(samples[: len(samples) // size * size])
    blocks = whole.view(np.float32).reshape(len(samples) // size, -1)[::_STRIDE]
    with np.errstate(all="ignore"):
        powers = np.einsum("ij,ij->i", blocks, blocks) / size
    powers = np.sort(powers[np.isfinite(powers)])[-_LOUD_BLOCKS:]
    return float(powers[0]) if len(powers) else 0.0
