"""Signals that are not the network's own. Times are in samples of the world's clock."""

import math
from dataclasses import dataclass

import numpy as np

from sdrwsn._draws import draw_bytes, draw_uniform
from sdrwsn._types import Array
from sdrwsn.channel.kernels import add_noise


@dataclass(frozen=True)
class Tone:
    """exp(2 pi j (f t + d t^2 / 2)), with `frequency` f in cycles per sample and `drift` d."""

    frequency: float
    drift: float

    def at(self, times: Array) -> Array:
        turns = (self.frequency + self.drift / 2 * times) * times
        angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        return np.cos(angles) + np.complex64(1j) * np.sin(angles)


@dataclass(frozen=True)
class NoiseBursts:
    """CN(0, 1) noise for `duration`, once in every `interval`, at a random place within it."""

    label: str
    duration: float
    interval: float

    def start(self, index: int) -> float:
        share = float(draw_uniform(f"{self.label}/{index}", 1)[0])
        return index * self.interval + share * (self.interval - self.duration)

    def at(self, times: Array) -> Array:
        """`times` must rise."""
        samples = np.zeros(len(times), np.complex64)
        key = int.from_bytes(draw_bytes(self.label, 8), "big", signed=True)
        first, last = (math.floor(time / self.interval) for time in times[[0, -1]])
        for start in map(self.start, range(first, last + 1)):
            low, high = np.searchsorted(times, [start, start + self.duration])
            if low < high:
                ticks = np.floor(times[low:high]).astype(int)
                noise = np.zeros(ticks[-1] - ticks[0] + 1, np.complex64)
                add_noise(noise, 1.0, key, int(ticks[0]))
                samples[low:high] = noise[ticks - ticks[0]]
        return samples
