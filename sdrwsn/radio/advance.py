"""Making up for a radio's latency, so that it acts as if its timestamps were antenna times."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from statistics import median
from typing import Literal

from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS, Layout
from sdrwsn.phy.polyphase import interpolator
from sdrwsn.radio.base import Radio, RadioWrapper
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk
from sdrwsn.sync.round_trip import delay_of

# A round trip is fixed while a stream is open, so later bursts only guard against a bad start.
_MEASURED_FIRST, _THEN_ONE_IN = 5, 64
_MEMORY = 9
_EARLY_SAMPLES = 8  # So that a round trip of zero is not at the edge of the search.


class AdvancingRadio(RadioWrapper):
    """Stamps each burst earlier by `advance_samples`.

    With "auto" that is the round trip, measured from the leak of the node's own pilots: the rest of
    a relay's burst is also its neighbours'. Bursts may leave up to `jitter_samples` late besides.
    `on_deaf` is called if none of the first bursts is heard.
    """

    def __init__(
        self,
        radio: Radio,
        layout: Layout,
        advance_samples: float | Literal["auto"],
        jitter_samples: float = 0.0,
        on_deaf: Callable[[], object] = lambda: None,
    ) -> None:
        super().__init__(radio)
        self._layout, self._jitter_samples = layout, jitter_samples
        self._on_deaf = on_deaf
        self._reach = layout.search_samples + math.ceil(jitter_samples)
        # A jitter beyond the search hides any round trip, and has a guard that covers it.
        self.measures = advance_samples == "auto" and jitter_samples <= layout.search_samples
        self.advance_samples = None if advance_samples == "auto" else advance_samples
        """None until the node has heard itself."""
        self._buffer = SampleBuffer(1)
        self._awaited: deque[Chunk] = deque()
        self._round_trips: deque[float] = deque(maxlen=_MEMORY)
        self._num_unheard = 0
        self._num_bursts, self._advance, self._sent_until = 0, 0.0, -math.inf

    def transmit(self, burst: Chunk) -> None:
        # A new advance waits for a gap, since a burst may follow its beacon without one.
        if burst.time - (advance := self.advance_samples or 0.0) >= self._sent_until:
            self._advance = advance
        first = round(burst.time - self._advance)
        if fraction := first - (burst.time - self._advance):
            burst = burst.with_data(interpolator().at(burst.data, fraction, len(burst)))
        count = len(burst.data)
        self._sent_until = first + count
        if self.measures and count >= self._layout.burst_samples:
            self._num_bursts += 1
            if self._num_bursts <= _MEASURED_FIRST or self._num_bursts % _THEN_ONE_IN == 0:
                end = self._layout.symbol_offset(self._layout.pilots + PILOT_GAP_SYMBOLS // 3)
                self._awaited.append(Chunk(burst.data[:end, 0].copy(), first))
        self._radio.transmit(burst if first == burst.time else Chunk(burst.data, first))

    def _receive(self, chunk: Chunk) -> Iterator[Chunk]:
        if self._awaited and chunk.data.shape[1]:
            self._listen(chunk)
        yield chunk

    def _listen(self, chunk: Chunk) -> None:
        if chunk.end > self._awaited[0].time - _EARLY_SAMPLES:
            self._buffer.append(chunk)
        while self._awaited and self._awaited[0].end + self._reach <= chunk.end:
            pilots = self._awaited.popleft()
            start, count = pilots.time - _EARLY_SAMPLES, _EARLY_SAMPLES + len(pilots) + self._reach
            if self._buffer.is_damaged(start, count):
                continue
            delay = delay_of(
                pilots.data, self._buffer.read(start, count)[:, 0], self._layout.pilots
            )
            if delay is None:
                self._num_unheard += 1
                if self._num_unheard == _MEASURED_FIRST and self.advance_samples is None:
                    self._on_deaf()
            else:
                self._round_trips.append(delay - _EARLY_SAMPLES)
                self.advance_samples = max(median(self._round_trips) - self._jitter_samples / 2, 0)
        self._buffer.release(self._awaited[0].time - _EARLY_SAMPLES if self._awaited else chunk.end)
