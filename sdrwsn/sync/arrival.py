"""Where a hop's bursts reach a relay that shares the network's count, found from the signal."""

from collections import deque
from functools import cache

from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.sync.correlator import Correlator, Peak

# The hop before may still be measuring its own round trip in the first of these.
_FOUND_FIRST = 3
# A search costs as much as forwarding a burst, and latencies do not change.
_THEN_ONE_IN = 32
# A burst missed so many times running has stopped, not faded.
_RETRIES = 2
# The window suits the latest path of this many bursts, since a path that it cuts loses its CRC.
_MEMORY = 8
_MAX_WORD_SYMBOLS = 256


class Arrival:
    """`late_samples` is how far after its nominal start a burst is cut.

    It need not be exact. A relay sends a fixed time after it cut, so the window only has to hold
    the burst.
    """

    def __init__(self, layout: Layout, max_cfo: float) -> None:
        self._layout, self._correlators = layout, _correlators(layout, max_cfo)
        self._lead = layout.symbol_offset(layout.preamble_index)
        self._recent: deque[float] = deque(maxlen=_MEMORY * layout.num_sources)
        self._num_found = self._num_misses = self._unchecked = 0
        self.late_samples = 0

    @property
    def is_found(self) -> bool:
        return self._num_found > 0

    def window(self, start: int) -> tuple[int, int]:
        """The samples that `follow` reads for the burst whose nominal start is `start`."""
        reach = self._layout.search_samples
        return self._correlators[0].window(start + self._lead - reach, 2 * reach)

    def follow(self, buffer: SampleBuffer, start: int) -> None:
        """Call once for each burst. Most are taken to be where the last was."""
        self._unchecked += 1
        unsure = self._num_found < _FOUND_FIRST or self._num_misses > 0
        retry = unsure and self._num_misses <= _RETRIES
        if not self.is_found or retry or self._unchecked > _THEN_ONE_IN:
            self._search(buffer, start)

    def _search(self, buffer: SampleBuffer, start: int) -> None:
        layout, due = self._layout, start + self._lead
        peaks = [find_near(each, buffer, due, layout.search_samples) for each in self._correlators]
        found = [peak.time - due for peak in peaks if peak]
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


@cache
def _correlators(layout: Layout, max_cfo: float) -> list[Correlator]:
    """One for each source, since their radios may differ in latency."""
    words = layout.known_symbols[:_MAX_WORD_SYMBOLS].T
    return [Correlator(word, layout.pulse, max_cfo=max_cfo) for word in words]
