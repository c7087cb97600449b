"""Where a hop's bursts reach a relay that shares the network's count, found from the signal."""

from collections import deque
from functools import lru_cache

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.correlator import Correlator, Peak, offset_bank, offset_grid, power

# The hop before may still be measuring its own round trip in the first of these.
_FOUND_FIRST = 3
# Latencies do not change, so later checks are rare.
_THEN_ONE_IN = 32
# A burst missed so many times running has stopped, not faded.
_RETRIES = 2
# The window suits the latest path of this many bursts, since a path that it cuts loses its CRC.
_MEMORY = 8
MAX_WORD_SYMBOLS = 256  # A measurement's cost grows with the square of its word's length.
_FALSE_ALARM = 1e-7  # For each trial offset. A false one only puts the search off.


class Arrival:
    """`late_samples` is how far after its nominal start a burst is cut.

    It need not be exact. A relay sends a fixed time after it cut, so the window only has to hold
    the burst.
    """

    def __init__(self, layout: Layout, max_cfo: float) -> None:
        self._layout = layout
        self._correlators, self._bank = _words(layout, max_cfo)
        self._located = np.zeros(layout.num_sources, bool)
        self._lead = layout.symbol_offset(layout.preamble_index)
        self._recent: deque[float] = deque(maxlen=_MEMORY * layout.num_sources)
        self._num_found = self._num_misses = self._unchecked = 0
        self.late_samples = 0
        reach = layout.search_samples
        self.needed_samples = sum(self._correlators[0].window(self._lead - reach, 2 * reach))
        """How far past a burst's nominal start `follow` reads."""

    @property
    def is_found(self) -> bool:
        return self._num_found > 0

    def follow(self, buffer: SampleBuffer, start: int) -> None:
        """Call once for each burst. Most are taken to be where the last was."""
        self._unchecked += 1
        unsure = self._num_found < _FOUND_FIRST or self._num_misses > 0
        retry = unsure and self._num_misses <= _RETRIES
        if not self.is_found or retry or self._unchecked > _THEN_ONE_IN:
            self._search(buffer, start)

    def _search(self, buffer: SampleBuffer, start: int) -> None:
        layout, due = self._layout, start + self._lead
        here = self._sources_at(buffer, due + self.late_samples)
        found = [float(self.late_samples)] * int(here.sum())
        self._located |= here
        for source in np.flatnonzero(~self._located if here.any() else ~here):
            if peak := find_near(self._correlators[source], buffer, due, layout.search_samples):
                found.append(peak.time - due)
                self._located[source] = True
        self._unchecked, self._num_misses = 0, 0 if found else self._num_misses + 1
        if not found:
            return
        self._num_found += 1
        self._recent.extend(found)
        # Paths lie within the equaliser's reach of each other. Anything else is out of date.
        step = layout.pulse.samples_per_symbol
        latest = max(late for late in self._recent if late <= max(found) + layout.lags[-1] * step)
        if abs(latest - self.late_samples) > step / 2:
            self.late_samples = round(latest)

    def _sources_at(self, buffer: SampleBuffer, time: int) -> Array:
        """Whose known symbols start at `time`. This is far cheaper than a search."""
        pulse, length, count = self._layout.pulse, len(self._bank), len(self._correlators)
        reach, step = pulse.matched_filter.reach, pulse.samples_per_symbol
        samples = buffer.read(time - reach, length * step + 2 * reach)
        symbols = pulse.matched_filter.at(samples, reach, length, step)[:, 0]
        explained = power(symbols @ self._bank).reshape(count, -1).max(axis=1)
        least_share = 1 - most_unexplained(_FALSE_ALARM, length, 1)
        return explained > least_share * length * power(symbols).sum()


def find_near(
    correlator: Correlator,
    buffer: SampleBuffer,
    around: float,
    reach: int,
    antennas: slice = slice(None),
) -> Peak | None:
    """The word within `reach` samples of the time `around`."""
    first = round(around) - reach
    start, length = correlator.window(first, 2 * reach)
    peak = correlator.search(buffer.read(start, length)[:, antennas], first - start, 2 * reach)
    return peak and peak.shifted(start)


@lru_cache(maxsize=4)  # Relays in one process share them.
def _words(layout: Layout, max_cfo: float) -> tuple[list[Correlator], Array]:
    """Each source's is sought by itself, since their radios may differ in latency.

    The array undoes each word at each trial offset.
    """
    words = layout.known_symbols[:MAX_WORD_SYMBOLS]
    bank = offset_bank(words, offset_grid(max_cfo, len(words)))
    return [Correlator(word, layout.pulse, max_cfo=max_cfo) for word in words.T], bank
