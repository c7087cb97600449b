"""Radios that keep the network's time by beacons, so that nodes can act as if it were shared."""

import math
from collections.abc import Iterator

import numpy as np

from sdrwsn._draws import draw_uniform
from sdrwsn._types import Array
from sdrwsn.phy.dc import DcTracker
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.polyphase import interpolator, phasor
from sdrwsn.radio.base import Radio, RadioWrapper
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk
from sdrwsn.sync.arrival import find_near
from sdrwsn.sync.clock import NetworkClock
from sdrwsn.sync.correlator import Correlator, Peak

_GATE_SYMBOLS = 2  # Twice the drift between beacons that a flowgraph may have.
# Noise passes at one position in 160,000. A search tries far more positions, and is stricter.
_GATE_LOG_P_VALUE = -12.0
# A short fade is waited out: searching is dear, and a new lock forgets the clock's rate.
_SEARCH_AFTER_MISSES = 8
# A beacon found this near to where it was due needs no new lock.
_IN_STEP_SAMPLES = 0.5
# A node that has lost the beacon for this long can no longer be sure of its slot.
_SILENT_AFTER_MISSES = 200


class TimingSender(RadioWrapper):
    """Adds `hop`'s timing beacon to each cycle, `lead_samples` ahead of what `radio` has heard."""

    def __init__(
        self, radio: Radio, layout: Layout, name: str, hop: int, amplitude: float, lead_samples: int
    ) -> None:
        super().__init__(radio)
        self._layout, self._name, self._hop = layout, name, hop
        self._lead_samples = lead_samples
        self._waveform = layout.pulse.shape(amplitude * layout.beacon_symbols(hop))[:, None]
        self._cycle = 0

    def transmit(self, burst: Chunk) -> None:
        self._send_timing(burst.time)
        self._radio.transmit(burst)

    def _receive(self, chunk: Chunk) -> Iterator[Chunk]:
        soonest = chunk.time + self._lead_samples - self._layout.slot_start(0, self._hop)
        self._cycle = max(self._cycle, math.ceil(soonest / self._layout.cycle_samples))
        yield chunk
        self._send_timing(chunk.end + self._lead_samples)

    def _send_timing(self, before: int) -> None:
        while (start := self._layout.slot_start(self._cycle, self._hop)) < before:
            # A group sends one beacon together; changing phases keep it from cancelling for good.
            rotation = np.exp(
                2j * np.pi * draw_uniform(f"beacon-phase/{self._name}/{self._cycle}", 1)
            )
            self._radio.transmit(Chunk(self._waveform * rotation.astype(np.complex64), start))
            self._cycle += 1


class TimingFollower(RadioWrapper):
    """Presents a free-running `radio` on the time and carrier of `hop`'s timing beacon.

    It gives one chunk per cycle, the burst of that hop, and nothing before it has locked. Cycles
    are numbered by the radio's own time, so a node that restarts carries on counting.
    """

    def __init__(
        self, radio: Radio, layout: Layout, hop: int, max_cfo: float, max_clock_error: float
    ) -> None:
        super().__init__(radio)
        self._layout, self._hop = layout, hop
        self._max_clock_error = max_clock_error
        self._correlator = Correlator(layout.beacon_symbols(hop), layout.pulse, max_cfo=max_cfo)
        self._dc = DcTracker(layout)
        self._buffer = SampleBuffer(1)
        self._clock: NetworkClock | None = None
        self._cycle = self._misses = 0
        self._search_from: int | None = None
        self._jumped_cycle = -1
        self._margin = 4 * interpolator().reach + 8 * layout.pulse.samples_per_symbol
        self.lock_time: int | None = None
        """Samples from the radio's start to the first beacon heard."""
        self.num_relocks = 0

    def transmit(self, burst: Chunk) -> None:
        clock = self._clock
        if clock is None or self._misses > _SILENT_AFTER_MISSES:
            return
        # One shift, right for the middle, serves a whole burst: it is too short to drift much.
        local = clock.to_local(burst.time + len(burst) / 2) - len(burst) / 2
        first = math.floor(local)
        samples = interpolator().at(burst.data, first - local, len(burst) + 1)
        self._radio.transmit(Chunk(self._frequency_shifted(samples, clock.cfo), first))

    def _receive(self, chunk: Chunk) -> Iterator[Chunk]:
        layout = self._layout
        self._buffer.append(chunk)
        if self._search_from is None:
            self._search_from = chunk.time
        while self._search_from is not None:
            if self._clock is None:
                if not self._search(self._search_from):
                    return
                continue
            slot = self._clock.to_local(layout.slot_start(self._cycle, self._hop))
            if self._misses >= _SEARCH_AFTER_MISSES and self._search_from < slot:
                if not self._search(self._search_from):
                    return
                continue
            if (
                slot + layout.beacon_samples + layout.burst_samples + self._margin
                > self._buffer.end
            ):
                return
            if self._track(self._clock, slot + layout.pulse.delay):
                yield self._cut_burst(self._clock)
                self._cycle += 1

    def _search(self, first: int) -> bool:
        """Look for the beacon anywhere in the next stretch. False if that has not arrived yet."""
        count = self._layout.slot_samples // 2
        start, length = self._correlator.window(first, count)
        if start + length > self._buffer.end:
            return False
        self._buffer.release(start - self._margin)
        self._search_from = max(first + count, self._buffer.next_sample(first))
        peak = self._correlator.search(self._buffer.read(start, length), first - start, count)
        if peak:
            self._lock(peak.shifted(start))
        return True

    def _lock(self, peak: Peak) -> None:
        layout = self._layout
        if self._clock is None:
            self.lock_time = round(peak.time) - (self._buffer.origin or 0)
            self._cycle = max(
                0, round((peak.time - layout.slot_start(0, self._hop)) / layout.cycle_samples)
            )
        else:
            since_start = self._clock.to_network(peak.time) - layout.slot_start(0, self._hop)
            self._cycle = max(self._cycle, round(since_start / layout.cycle_samples))
            due = layout.slot_start(self._cycle, self._hop) + layout.pulse.delay
            if abs(self._clock.to_local(due) - peak.time) < _IN_STEP_SAMPLES:
                self._misses = 0  # The clock has held, and knows more than one beacon can tell.
                return
            self.num_relocks += 1
        network = layout.slot_start(self._cycle, self._hop) + layout.pulse.delay
        self._clock = NetworkClock(network, peak.time, peak.time_variance, self._max_clock_error)
        self._clock.observe_cfo(peak.cfo, _snr(peak))
        self._misses = 0

    def _track(self, clock: NetworkClock, expected: float) -> bool:
        """False if the beacon has moved, as it does when its senders learn their round trips."""
        start, length = self._correlator.window(round(expected), 1)
        reach = _GATE_SYMBOLS * self._layout.pulse.samples_per_symbol
        peak = self._correlator.measure(self._buffer.read(start, length), expected - start, reach)
        if peak.log_p_value > _GATE_LOG_P_VALUE or self._buffer.is_damaged(start, length):
            if self._jumped_cycle != self._cycle and self._misses < _SEARCH_AFTER_MISSES:
                self._jumped_cycle, reach = self._cycle, self._layout.search_samples
                if moved := find_near(self._correlator, self._buffer, expected, reach):
                    clock.jump(moved.time - expected)
                    return False
            self._misses += 1
        else:
            network = self._layout.slot_start(self._cycle, self._hop) + self._layout.pulse.delay
            clock.observe_time(network, start + peak.time, peak.time_variance)
            clock.observe_cfo(peak.cfo, _snr(peak))
            self._misses = 0
        if self._misses < _SEARCH_AFTER_MISSES:
            self._search_from = start + length
            self._buffer.release(start)
        return True

    def _cut_burst(self, clock: NetworkClock) -> Chunk:
        time, count = self._layout.burst_start(self._cycle, self._hop), self._layout.burst_samples
        local = clock.to_local(time + count / 2) - count / 2
        first = math.floor(local) - interpolator().reach
        length = count + 2 * interpolator().reach
        if self._buffer.is_damaged(first, length):
            return Chunk(np.zeros((count, 1), np.complex64), time)
        heard = self._dc.remove(self._buffer.read(first, length))
        return Chunk(
            self._frequency_shifted(interpolator().at(heard, local - first, count), -clock.cfo),
            time,
        )

    def _frequency_shifted(self, samples: Array, cfo: float) -> Array:
        return samples * phasor(cfo / self._layout.pulse.samples_per_symbol, len(samples))[:, None]


def _snr(peak: Peak) -> float:
    return peak.match / (1 - peak.match)
