"""Searching one radio's IQ for the next burst, a stretch at a time."""

import math

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.correlator import Correlator, Peak
from sdrwsn.sync.idle import IdleWatch

_SEARCH_SYMBOLS = 2048  # A power of two, so that the longest search fills its FFT.
# At one position, noise passes for a burst with the first chance, and hints at one with the second.
_FALSE_ALARM, _FALSE_HINT = 1e-10, 1e-6
# The search's cost is its word's length times the number of trial offsets. So its word is cut to
# where the largest offset makes this many cycles, which takes about 13 trials.
_CFO_CYCLES = 3
# That word stays long enough to stand out from noise, and to fit every source's gain.
_LEAST_WORD, _LEAST_WORD_PER_SOURCE = 64, 8
# The gaps of a working network are shorter, and not worth watching.
_IDLE_AFTER_CYCLES = 2
# A carrier is expected again once so many bursts have had it. Every hop forwards on the source's,
# but to be safe one cycle in so many bursts is searched at all offsets.
_STEADY_BURSTS, _DOUBTED_ONE_IN = 3, 64
LATEST_SLOTS = 0.5
"""A burst that keeps no strict time is expected until this long after it is due."""


def search_word_symbols(layout: Layout, max_cfo: float, most: int) -> int:
    wanted = round(_CFO_CYCLES / max_cfo) if max_cfo else most
    return min(most, max(_LEAST_WORD, _LEAST_WORD_PER_SOURCE * layout.num_sources, wanted))


class BurstSearch:
    """Looks for the first `word_symbols` known symbols. Positions are those of the first of them.

    Two short cuts leave what is found as it was. While a burst is expected, only its carrier is
    tried, and if it does not come the search goes back and tries them all. And an idle channel is
    passed over by its energy.
    """

    def __init__(
        self, layout: Layout, antennas: slice, max_cfo: float, word_symbols: int, is_urgent: bool
    ) -> None:
        self._layout, self._antennas = layout, antennas
        word = layout.known_symbols[:word_symbols]
        self._correlator = Correlator(word, layout.pulse, max_cfo=max_cfo, false_alarm=_FALSE_HINT)
        self._least_snr = 1 / most_unexplained(_FALSE_ALARM, *word.shape) - 1
        self._bin = 1 / word_symbols
        self.burst_span = (layout.preamble + layout.symbols - 1) * layout.pulse.samples_per_symbol
        """From a burst's position to its last symbol."""
        self._last_cfo, self._num_steady = math.nan, 0
        self._lead = layout.symbol_offset(layout.preamble_index)
        # A relay must answer soon after a burst, but in a long silence larger steps are cheaper.
        longest = (
            _SEARCH_SYMBOLS * layout.pulse.samples_per_symbol - self._correlator.window(0, 0)[1]
        )
        self._usual_count = min(layout.slot_samples // 2, longest)
        self._count_in_silence = self._usual_count if is_urgent else longest
        self.resume(-math.inf)

    def resume(self, position: float) -> None:
        self.position = self.earliest = position
        """Where the next step begins, and where a later one may."""
        self.count = self._usual_count
        """How many positions the next step covers."""
        self.has_just_found = False
        self._cfo: float | None = None
        self._expected_until = -math.inf
        self._watch_afresh()

    def resume_after(self, position: float) -> None:
        """Go on from the end of the burst at `position`, and expect another within a cycle."""
        layout = self._layout
        self.resume(position + self.burst_span)
        self.has_just_found = True
        is_doubted = self._num_steady % _DOUBTED_ONE_IN >= _DOUBTED_ONE_IN - layout.num_hops
        if self._num_steady >= _STEADY_BURSTS and not is_doubted:
            self._cfo = self._last_cfo
            self._expected_until = position + (layout.num_hops + LATEST_SLOTS) * layout.slot_samples

    def note_carriers(self, offsets: Array) -> None:
        """Of a burst that was found, for each source; NaN if it was too weak to tell."""
        if len(offsets) == 1 and not math.isnan(cfo := float(offsets[0])):
            is_same = abs(cfo - self._last_cfo) < self._bin / 2
            self._last_cfo, self._num_steady = cfo, self._num_steady + 1 if is_same else 1

    def step(self, buffer: SampleBuffer, is_lost: bool) -> Peak | None:
        """The first burst in the next stretch. Unless `is_lost`, slots' places are still known."""
        first, self.has_just_found = round(self.position), False
        if self._cfo is None and is_lost and (later := self._skip(buffer, first)) > first:
            self.position = self.earliest = later
            return None
        start, length = self._correlator.window(first, self.count)
        samples = buffer.read(start, length)[:, self._antennas]
        if 0 < (heard := buffer.end - start) < length:
            # Zeros after the stream's end would turn carrier leakage into a step.
            samples[heard:] = samples[:heard].mean(axis=0)
        peak = self._correlator.search(samples, first - start, self.count, near_cfo=self._cfo)
        peak = peak and peak.shifted(start)
        self.position = round(peak.time) + 1 if peak else first + self.count
        if peak:
            self._watch_afresh()
        if self._cfo is None:
            self.earliest = self.position
            self.count = self._count_in_silence if is_lost and not peak else self._usual_count
        elif self.position > self._expected_until:
            self.resume(self.earliest)
            return None
        return peak if peak and peak.log_p_value < math.log(_FALSE_ALARM) else None

    def _watch_afresh(self) -> None:
        self._watch: IdleWatch | None = None
        self._watch_from = self.position + _IDLE_AFTER_CYCLES * self._layout.cycle_samples

    def _skip(self, buffer: SampleBuffer, first: int) -> int:
        """Past a long gap in the samples, or past an idle channel."""
        start, length = self._correlator.window(first, self.count)
        if (resumed := buffer.next_sample(start)) > start + length:
            self.resume(resumed)
            return resumed
        if first < self._watch_from:
            return first
        time = first - self._lead
        self._watch = self._watch or IdleWatch(self._layout, self._antennas, self._least_snr, time)
        return self._watch.idle_until(buffer, time) + self._lead
