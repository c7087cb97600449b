"""Random access, by sample time, to the recent part of an IQ stream."""

import cmath
from collections import deque

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.stream.chunk import Chunk


class SampleBuffer:
    """Holds samples until they are released. Whatever is missing or not finite reads as zero."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._pieces: deque[tuple[int, int, Array]] = deque()
        """Each is its first time, the time after its last, and its samples."""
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
        # The sender may use its array again, unless nobody can write to it.
        data = np.array(chunk.data, order="C", copy=None if _is_frozen(chunk.data) else True)
        if not cmath.isfinite(np.vdot(data, data)):  # The cheapest test of every sample.
            bad = ~np.isfinite(data).all(axis=1)
            data = np.where(bad[:, None], 0, data)
            edges = chunk.time + np.flatnonzero(np.diff(bad, prepend=False, append=False))
            self._damage.extend(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
        self.end = chunk.time + len(data)
        self._pieces.append((chunk.time, self.end, data))

    def read(self, start: int, count: int) -> Array:
        stop, samples = start + count, np.zeros((count, self._channels), np.complex64)
        for first, end, data in self._pieces:
            if first >= stop:
                break
            if end > start:
                low, high = max(start, first), min(stop, end)
                samples[low - start : high - start] = data[low - first : high - first]
        return samples

    def peek(self, start: int, count: int) -> Array:
        """As `read`, but perhaps not a copy."""
        for first, end, data in self._pieces:
            if first <= start <= end - count:
                return data[start - first : start - first + count]
        return self.read(start, count)

    def is_damaged(self, start: int, count: int) -> bool:
        damage = self._damage
        return bool(damage) and any(low < start + count and high > start for low, high in damage)

    def intact_until(self, time: int) -> int:
        """Where the first damage after `time` begins, or else the end."""
        return min((low for low, high in self._damage if high > time), default=self.end)

    def breaks_before(self, time: int) -> int:
        """How many losses of unknown length lie before `time`. Times across one do not compare."""
        return self._released_breaks + sum(at <= time for at in self._breaks)

    def next_sample(self, time: int) -> int:
        """The first time from `time` on for which there is a sample, so as to skip long gaps."""
        for first, end, _ in self._pieces:
            if end > time:
                return max(time, first)
        return time

    def run_end(self, time: int) -> int:
        """Where the samples from `time` on first break off."""
        for first, end, _ in self._pieces:
            if first <= time < end:
                time = end
        return time

    def release(self, before: int) -> None:
        while self._pieces and self._pieces[0][1] <= before:
            self._pieces.popleft()
        while self._damage and self._damage[0][1] <= before:
            self._damage.popleft()
        while self._breaks and self._breaks[0] <= before:
            self._breaks.popleft()
            self._released_breaks += 1


def _is_frozen(data: Array) -> bool:
    """Whether its memory is read-only at the root, as a message's is."""
    while isinstance(data.base, np.ndarray):
        data = data.base
    return isinstance(data.base, bytes) or (data.base is None and not data.flags.writeable)
