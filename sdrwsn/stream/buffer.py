"""Random access, by sample time, to the recent part of an IQ stream."""

from collections import deque

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.stream.chunk import Chunk


class SampleBuffer:
    """Holds samples until they are released. Whatever is missing or not finite reads as zero."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._chunks: deque[Chunk] = deque()
        self._damage: deque[tuple[int, int]] = deque()
        self._breaks: deque[int] = deque()
        self._released_breaks = 0
        self.origin: int | None = None
        """The time of the stream's first sample."""
        self.end = 0

    def append(self, chunk: Chunk) -> None:
        if len(chunk) == 0:
            return
        if self.origin is None:
            self.origin = self.end = chunk.time
        elif chunk.time < self.end:
            raise InputError(
                f"sample time went back from {self.end} to {chunk.time}; each chunk must start "
                "where the one before ended, or later"
            )
        elif chunk.time > self.end or chunk.gap:
            self._damage.append((self.end, chunk.time))
            if chunk.time == self.end:
                self._breaks.append(chunk.time)
        data = np.array(chunk.data, order="C")  # The sender may use its array again.
        if not np.isfinite(data.view(np.float32)).all():
            bad = ~np.isfinite(data).all(axis=1)
            data[bad] = 0
            edges = chunk.time + np.flatnonzero(np.diff(bad, prepend=False, append=False))
            self._damage.extend(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
        self._chunks.append(Chunk(data, chunk.time))
        self.end = chunk.end

    def read(self, start: int, count: int) -> Array:
        samples = np.zeros((count, self._channels), np.complex64)
        for chunk in self._chunks:
            if chunk.time >= start + count:
                break
            low, high = max(start, chunk.time), min(start + count, chunk.end)
            if low < high:
                samples[low - start : high - start] = chunk.data[
                    low - chunk.time : high - chunk.time
                ]
        return samples

    def is_damaged(self, start: int, count: int) -> bool:
        return any(low < start + count and high > start for low, high in self._damage)

    def intact_until(self, time: int) -> int:
        """Where the first damage after `time` begins, or else the end."""
        return min((low for low, high in self._damage if high > time), default=self.end)

    def breaks_before(self, time: int) -> int:
        """How many losses of unknown length lie before `time`. Times across one do not compare."""
        return self._released_breaks + sum(at <= time for at in self._breaks)

    def next_sample(self, time: int) -> int:
        """The first time from `time` on for which there is a sample, so as to skip long gaps."""
        return next((max(time, chunk.time) for chunk in self._chunks if chunk.end > time), time)

    def run_end(self, time: int) -> int:
        """Where the samples from `time` on first break off."""
        for chunk in self._chunks:
            if chunk.time <= time < chunk.end:
                time = chunk.end
        return time

    def release(self, before: int) -> None:
        while self._chunks and self._chunks[0].end <= before:
            self._chunks.popleft()
        while self._damage and self._damage[0][1] <= before:
            self._damage.popleft()
        while self._breaks and self._breaks[0] <= before:
            self._breaks.popleft()
            self._released_breaks += 1
