"""Several one-antenna streams as one, aligned by sample time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk

_LONGEST_CHUNK = 65_536


@dataclass
class _Behind:
    """An unbroken stretch of one antenna's samples, all of which came late."""

    start: int
    end: int
    first_lag: int
    least_lag: int
    too_late: bool = False


class Aligner:
    """Waits for a slow antenna by up to `max_lag` samples, then goes on with zeros in its place.

    With `may_slip`, the counts cannot be trusted: one that stays too far behind is moved up.
    `on_lag` is given such an antenna and how far it was moved, which without `may_slip` is 0.
    """

    def __init__(
        self,
        num_antennas: int,
        max_lag: int,
        *,
        may_slip: bool = False,
        on_lag: Callable[[int, int], object] = lambda *_: None,
    ) -> None:
        self._buffers = [SampleBuffer(1) for _ in range(num_antennas)]
        self._max_lag, self._may_slip, self._on_lag = max_lag, may_slip, on_lag
        self._offsets = [0] * num_antennas
        self._behind: dict[int, _Behind] = {}
        self._time: int | None = None
        self._lost = False

    def add(self, antenna: int, chunk: Chunk) -> Iterator[Chunk]:
        buffer = self._buffers[antenna]
        self._watch_lag(antenna, chunk)
        chunk = Chunk(chunk.data, chunk.time + self._offsets[antenna], chunk.gap)
        if chunk.time < buffer.end:  # A restarted radio may count a little behind its old self.
            chunk = Chunk(chunk.data[buffer.end - chunk.time :], buffer.end, gap=True)
        self._lost |= chunk.gap and chunk.time == buffer.end
        buffer.append(chunk)
        ends = [buffer.end for buffer in self._buffers]
        return self._until(max(min(ends), max(ends) - self._max_lag))

    def flush(self) -> Iterator[Chunk]:
        return self._until(max(buffer.end for buffer in self._buffers))

    def _watch_lag(self, antenna: int, chunk: Chunk) -> None:
        lag = max(buffer.end for buffer in self._buffers) - chunk.end - self._offsets[antenna]
        behind = self._behind.pop(antenna, None)
        if lag <= (self._max_lag // 2 if self._may_slip else self._max_lag):
            return
        if behind is None or behind.end != chunk.time:  # A link that is too slow drops samples.
            behind = _Behind(chunk.time, chunk.time, lag, lag)
        behind.end, behind.least_lag = chunk.end, min(behind.least_lag, lag)
        behind.too_late |= lag + len(chunk) > self._max_lag
        if (span := behind.end - behind.start) < 4 * self._max_lag:
            self._behind[antenna] = behind
        elif behind.too_late and abs(lag - behind.first_lag) < span / 4:  # Not a draining backlog.
            self._offsets[antenna] += behind.least_lag * self._may_slip
            self._on_lag(antenna, behind.least_lag * self._may_slip)

    def _until(self, end: int) -> Iterator[Chunk]:
        while True:
            time = self._time or 0
            starts = [b.next_sample(time) for b in self._buffers if b.end > time]
            if not starts or (time := min(starts)) >= end:
                return
            # Up to the end of what some antenna holds: where none has samples, time jumps.
            count = (
                min(max(b.run_end(time) for b in self._buffers), end, time + _LONGEST_CHUNK) - time
            )
            yield Chunk(np.hstack([b.read(time, count) for b in self._buffers]), time, self._lost)
            self._time, self._lost = time + count, False
            for buffer in self._buffers:
                buffer.release(self._time)
