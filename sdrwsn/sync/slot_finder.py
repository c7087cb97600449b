"""Finding one radio's slots in its IQ: where each burst starts, and which hop sent it."""

import math
from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.dc import DcTracker
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.sync.arrival import MAX_WORD_SYMBOLS, find_near
from sdrwsn.sync.burst_search import BurstSearch, search_word_symbols
from sdrwsn.sync.correlator import MAX_REACH_SYMBOLS, Correlator, Peak
from sdrwsn.sync.word_fit import GRID_GAIN

# Noise passes the gate in about one slot in a million.
_GATE_LOG_P_VALUE = -16.0
# One hop's lead over the next, in ln of the p-value. Noise gives it once in 5e8 measurements.
_SURE_OF_HOP = 20.0
# Each is one less than a prime, so that the checks fall on every hop in turn.
_RECHECK_SLOTS, _SOON_SLOTS = 210, 22
# The DC and carrier offsets are learnt only from slots that are measured in full.
_MEASURED_FIRST = 8
# Old evidence fades, so that a few checks can overturn a wrong order of hops.
_HOP_MEMORY = 0.8
# How long a silent grid is kept, beyond the time that a frame takes to cross the network. While it
# is kept, so is the order of the hops, and slots too weak for the search can pass the gate.
_HOLD_CYCLES = 8


class Slot(NamedTuple):
    time: float
    """Where the burst starts."""
    hop: int
    heard: bool
    cfo: float
    samples: Array
    """The burst with some margin, less any DC offset."""
    first: int
    """The time of the first of `samples`."""
    starts: Array
    """For each antenna, where the burst starts within `samples`."""
    damaged: bool
    epoch: int


class SlotFinder:
    """Searches for the sources' known symbols, which every hop's burst carries.

    With `on_grid`, slots are known to follow each other: after one is found the rest are only
    checked where they should be, and are given whether heard or not. One that is not there is
    looked for nearby, since each hop may be late by its own latency. The search resumes after a
    whole cycle of silence. Otherwise every burst is searched for. Positions here are those of the
    preamble's first symbol.
    """

    def __init__(self, layout: Layout, antennas: slice, max_cfo: float, on_grid: bool) -> None:
        self._layout, self._antennas, self.on_grid = layout, antennas, on_grid
        pulse = layout.pulse
        word = layout.known_symbols[:MAX_WORD_SYMBOLS]
        self._gate = Correlator(word, pulse, max_cfo=max_cfo)
        shorter = search_word_symbols(layout, max_cfo, len(word))
        self._searches_whole_word = shorter == len(word)
        self._searcher = (
            self._gate
            if self._searches_whole_word
            else Correlator(word[:shorter], pulse, max_cfo=max_cfo)
        )
        self.search = BurstSearch(layout, antennas, max_cfo, shorter, is_urgent=not on_grid)
        self._hop_words = [Correlator(p, pulse, max_cfo=max_cfo) for p in layout.pilot_symbols]
        self.lead = layout.symbol_offset(layout.preamble_index)
        # Room round a burst for the gate's reach, for drift, and for the matched filter.
        self.margin = 8 * pulse.samples_per_symbol + 2 * pulse.matched_filter.reach
        self._hold_slots = (
            layout.pipeline_samples // layout.slot_samples + _HOLD_CYCLES * layout.num_hops
        )
        self.dc = DcTracker(layout, self.margin)
        self._expected: float | None = None
        self._misses = self._unchecked_slots = 0
        self._hop_evidence = np.zeros(layout.num_hops)
        self.strides = np.full(layout.num_hops, float(layout.slot_samples))
        """From the next slot to the one after, and so on round the cycle."""
        self._records = deque([(0, 0)] * layout.num_hops)
        """Likewise for each slot: how often it has been heard, and missed since."""
        self._looked_nearby = False
        self.cfo = 0.0
        self.num_measurements = 0
        self._offsets = np.full(layout.num_sources, np.nan)

    @property
    def sure_slots(self) -> int:
        """How many slots a follower may take before this must measure one in full again."""
        if self.on_grid:
            is_sure = self._expected is not None and not self._misses and self._knows_hops
        else:
            is_sure = self.search.has_just_found
        if not is_sure or self.num_measurements < _MEASURED_FIRST:
            return 0
        # A source that has not been heard yet may start at any time, on any offset.
        interval = _SOON_SLOTS if np.isnan(self._offsets).any() else _RECHECK_SLOTS
        return max(0, interval - self._unchecked_slots)

    @property
    def next_hop(self) -> int:
        return int(self._hop_evidence.argmax())

    def words(self) -> tuple[Array, Array]:
        return self._gate.turned_words(np.where(np.isnan(self._offsets), self.cfo, self._offsets))

    def skip(self, count: int, expected: float, last_position: float) -> None:
        """A follower has found the next `count` slots."""
        self._expected = expected if self.on_grid else None
        self._search_after(last_position, damaged=False)
        self._unchecked_slots += count
        self._records = deque((hits + count // len(self._records), 0) for hits, _ in self._records)
        self._move_on(count)

    def _search_after(self, position: float, damaged: bool) -> None:
        # Lost samples can pull the next burst forward, into what should have been this one.
        if self.on_grid or damaged:
            self.search.resume(position + self.margin)
        else:
            self.search.resume_after(position)

    @property
    def _knows_hops(self) -> bool:
        *others, best = sorted(self._hop_evidence.tolist())
        return not others or best - others[-1] > _SURE_OF_HOP

    def _move_on(self, slots: int) -> None:
        if slots % len(self._hop_evidence):
            self._records.rotate(-slots)
            self.strides = self.strides.take(np.arange(len(self.strides)) + slots, mode="wrap")
            self._hop_evidence = self._hop_evidence.take(
                np.arange(len(self._hop_evidence)) - slots, mode="wrap"
            )

    @property
    def position(self) -> float:
        """The earliest place at which the next step may find a burst."""
        return self.search.position if self._expected is None or self._searching else self._expected

    @property
    def needed_from(self) -> float:
        return min(self.search.earliest - self.lead - self.margin, self.position + self._nearby[0])

    @property
    def needed_until(self) -> float:
        latest = self.position + (self.search.count if self._searching else 0)
        burst_end = latest - self.lead + self._layout.burst_samples + self.margin
        return max(burst_end, self.position + self._nearby[1])

    @cached_property
    def _nearby(self) -> tuple[float, float]:
        """Against `position`: the samples that looking near it, and taking a find, may read."""
        if not self.on_grid:
            return -self.lead - self.margin, -math.inf
        reach = self._layout.search_samples + 1
        start, length = self._searcher.window(-reach, 2 * reach)
        return min(start, -reach - self.lead - self.margin), start + length

    def can_finish(self, buffer: SampleBuffer) -> bool:
        """Whether a whole burst could still lie in a stream that has ended."""
        earliest = self.search.earliest if self._searching else self.position
        return earliest + self.search.burst_span < buffer.end

    def step(self, buffer: SampleBuffer) -> Slot | None:
        if self.search.position == -math.inf:
            self.search.resume(buffer.origin or 0)
            return None
        if self._expected is None or self._searching:
            return self._search(buffer)
        peak = self._measure(self._gate, buffer, self._expected)
        if peak.log_p_value < _GATE_LOG_P_VALUE:
            self._expected += GRID_GAIN * (peak.time - self._expected)
            return self._take(buffer, peak.time, peak)
        # A silent hop is looked for only when a first frame could reach it. One that has just begun
        # may move once more, when its relays learn their round trips.
        hits, misses = self._records[0]
        due = (
            misses % self._layout.relay_delay_cycles == 0 if misses else 0 < hits < _MEASURED_FIRST
        )
        may_look = due and not self._looked_nearby and self._misses < self._layout.num_hops
        if may_look and self._moves_nearby(buffer, self._expected):
            return None
        return self._take(buffer, self._expected, None)

    def _moves_nearby(self, buffer: SampleBuffer, expected: float) -> bool:
        """Move the next slot alone: to where its burst is, or else back to its nominal place."""
        reach = self._layout.search_samples
        shift = self._layout.slot_samples - self.strides[-1]
        if found := find_near(self._searcher, buffer, expected, reach, self._antennas):
            shift = found.time - expected
            # Samples may have been lost, and whole slots with them.
            self._hop_evidence = np.zeros_like(self._hop_evidence)
        shift = float(np.clip(shift, -reach, reach))
        self._expected, self._looked_nearby = expected + shift, True
        self.strides[0] -= shift
        self.strides[-1] += shift
        return shift != 0

    @property
    def _searching(self) -> bool:
        if self._expected is None:
            return True
        return self._misses >= self._layout.num_hops and self.search.position < self._expected

    def _search(self, buffer: SampleBuffer) -> Slot | None:
        peak = self.search.step(buffer, is_lost=self._expected is None)
        if peak is None or peak.time + self.search.burst_span >= buffer.end:
            return None
        if not self._searches_whole_word:
            peak = self._measure(self._gate, buffer, peak.time)
        self._join_grid(peak.time)
        return self._take(buffer, peak.time, peak)

    def _join_grid(self, position: float) -> None:
        """Keep what is known about the hops only if `position` is on the old grid."""
        slot_samples = self._layout.slot_samples
        slots = round((position - (self._expected or 0)) / slot_samples)
        on_old_grid = (
            self._expected is not None
            and abs(position - self._expected - slots * slot_samples) < self.margin
        )
        if on_old_grid:
            self._hop_evidence = np.roll(self._hop_evidence, slots)
        else:
            self._hop_evidence = np.zeros(len(self.strides))
        self.strides[:], self._records = slot_samples, deque([(0, 0)] * len(self.strides))
        self._expected = position if self.on_grid else None

    def _measure(self, correlator: Correlator, buffer: SampleBuffer, around: float) -> Peak:
        start, length = correlator._measured_window(round(around))
        reach = MAX_REACH_SYMBOLS * self._layout.pulse.samples_per_symbol
        samples = buffer.peek(start, length)[:, self._antennas]
        return correlator.measure(samples, around - start, reach).shifted(start)

    def _take(self, buffer: SampleBuffer, position: float, peak: Peak | None) -> Slot:
        layout = self._layout
        time = position - self.lead
        first = math.floor(time) - self.margin
        samples = buffer.read(first, layout.burst_samples + 2 * self.margin)[:, self._antennas]
        damaged = buffer.is_damaged(math.floor(time), layout.burst_samples)
        if not damaged:
            end, guard = self.margin + layout.burst_samples, layout.guard
            self.dc.learn(samples[:end], samples[end:][: guard * layout.pulse.samples_per_symbol])
        positions = np.full(samples.shape[1], position)
        if peak:
            positions, self.cfo, self._misses = peak.antenna_times, peak.cfo, 0
            self._offsets = np.where(np.isnan(peak.word_offsets), self._offsets, peak.word_offsets)
            self.num_measurements += 1
            self._weigh_hops(buffer, time)
            self.search.note_carriers(peak.word_offsets)
            self._search_after(position, damaged)
        else:
            self._misses += 1
        slot = Slot(
            time=time,
            hop=self.next_hop,
            heard=peak is not None,
            cfo=self.cfo,
            samples=self.dc.subtract(samples),
            first=first,
            starts=positions - self.lead - first,
            damaged=damaged,
            epoch=buffer.breaks_before(math.floor(time)),
        )
        if self._expected is not None:
            lost = self._misses > self._hold_slots
            self._expected = None if lost else self._expected + float(self.strides[0])
        hits, misses = self._records[0]
        self._records[0] = (hits + 1, 0) if peak else (hits, misses + 1)
        self._looked_nearby = False
        self._move_on(1)
        return slot

    def _weigh_hops(self, buffer: SampleBuffer, time: float) -> None:
        """Each hop has its own pilots. Once the order of the slots is clear, check it seldom."""
        due = self._unchecked_slots >= _SOON_SLOTS
        self._unchecked_slots = 0 if due else self._unchecked_slots + 1
        if self._layout.num_hops == 1 or (self._knows_hops and not due):
            return
        around = time + self._layout.symbol_offset(0)
        evidence = [-self._measure(word, buffer, around).log_p_value for word in self._hop_words]
        clipped = np.clip(evidence, 0, 2 * _SURE_OF_HOP)
        self._hop_evidence = _HOP_MEMORY * self._hop_evidence + clipped
        if not self._hop_evidence.any():  # Nothing beats noise, so only break the tie.
            self._hop_evidence[int(np.argmax(evidence))] = 1e-3
