"""Several one-antenna streams as one, aligned by sample time."""

from collections.abc import Iterator

import numpy as np

from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk

_LONGEST_CHUNK = 65_536  # So that a long backlog is not copied all at once.


class Aligner:
    """Waits for a slow antenna by up to `max_lag` samples, then goes on with zeros in its place.

    It believes each chunk's time. Counts that may have slipped are for `sync.slips` to mend.
    """

    def __init__(self, num_antennas: int, max_lag: int) -> None:
        self._buffers = [SampleBuffer(1) for _ in range(num_antennas)]
        self._max_lag = max_lag
        self._time: int | None = None
        self._lost = False

    def add(self, antenna: int, chunk: Chunk) -> Iterator[Chunk]:
        buffer = self._buffers[antenna]
        if chunk.time < buffer.end:  # A restarted radio may count a little behind its old self.
            chunk = Chunk(chunk.data[buffer.end - chunk.time :], buffer.end, gap=True)
        self._lost |= chunk.gap and chunk.time == buffer.end
        buffer.append(chunk)
        ends = [buffer.end for buffer in self._buffers]
        return self._until(max(min(ends), max(ends) - self._max_lag))

    def flush(self) -> Iterator[Chunk]:
        return self._until(max(buffer.end for buffer in self._buffers))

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
