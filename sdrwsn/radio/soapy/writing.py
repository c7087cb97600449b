"""The transmit stream: a queue of bursts that never blocks the receiver."""

import math
import time
from collections import Counter, deque
from contextlib import suppress

import numpy as np

from sdrwsn._errors import RunError
from sdrwsn._types import Array
from sdrwsn.phy.polyphase import padded_slice
from sdrwsn.radio.base import SpareTime
from sdrwsn.radio.soapy import binding
from sdrwsn.radio.soapy.device import Device
from sdrwsn.radio.soapy.reading import SampleReader
from sdrwsn.stream.chunk import Chunk

_FULL_SCALE = 0.999  # A driver may wrap 1.0 itself when it converts to integers.
_LEAST_CLOSING_ZEROS = 3  # A bladeRF's converter needs so many to come to rest.
_DRIFT_SAMPLES = 4  # A beacon follower's bursts can come this much closer than a cycle.
# Short waits and few calls, since the same thread must go on reading.
_WRITE_TIMEOUT_US, _ATTEMPTS, _MOST_STATUS_READS = 1000, 4, 64
_MOST_FAILURES_IN_A_ROW = 20  # A few are survived; so many mean that the device has gone.
_STALL_SECONDS = 2.0


class BurstWriter:
    """A timed radio is handed bursts at once; another, when the receive count reaches each."""

    def __init__(self, device: Device, clock: SampleReader, faults: Counter[str]) -> None:
        self._device, self._raw, self._clock, self._faults = device, device.raw, clock, faults
        self._profile = device.settings.profile
        self._timed = self._profile.timed_transmit and clock.timestamps
        self.half_duplex = not (
            self._profile.full_duplex and self._raw.getFullDuplex(binding.TX, 0)
        )
        self._padding = self._profile.send_buffer_samples
        self._stream = self._raw.setupStream(
            binding.TX, "CF32", [0], self._profile.buffer_arguments(self._padding)
        )
        settings = device.settings
        cycle_s = (settings.cycle_samples or math.inf) / settings.sample_rate_hz
        self._room = cycle_s * device.sample_rate_hz - _DRIFT_SAMPLES
        """What a burst may take up, and not be in the way of the next."""
        self._open_until: int | None = None
        """The end of a burst that the driver has not been told is over."""
        self.spare = SpareTime()
        self._queue: deque[Chunk] = deque()
        self._written = self._failures = 0
        self._active = False
        # A queue that starts empty reports an underflow before every burst.
        self._has_status = not self._profile.send_queue_samples

    def add(self, burst: Chunk) -> None:
        """`burst` has shape (n,), at the device's rate and time."""
        waiting = len(self._queue) > (1 if self._written else 0)
        if self._timed and waiting and self._queue[-1].time <= burst.time < self._queue[-1].end:
            # A beacon's closing zeros reach into the frame behind it, so the two go as one.
            before = self._queue.pop()
            joined = padded_slice(burst.data, before.time - burst.time, burst.end - before.time)
            burst = Chunk(joined + padded_slice(before.data, 0, len(joined)), before.time)
        multiple, queue = self._profile.burst_multiple, self._profile.send_queue_samples
        # Zeros push the burst through a queue that would be thrown away, with a block to spare.
        zeros = int(min(self._profile.closing_zeros, self._room - len(burst)))
        length = len(burst) + max(zeros, _LEAST_CLOSING_ZEROS) + (queue + multiple if queue else 0)
        samples = np.zeros(-(-length // multiple) * multiple, np.complex64)
        samples[: len(burst)] = burst.data
        parts = samples.view(np.float32)
        # Several drivers wrap what is past full scale.
        np.clip(np.nan_to_num(parts, copy=False), -_FULL_SCALE, _FULL_SCALE, out=parts)
        self._queue.append(Chunk(samples, burst.time))

    def send_due(self) -> int:
        """Write what is due and what the driver will take. Returns how many samples that was."""
        total = 0
        while self._queue and (self._timed or self._queue[0].time <= self._clock.time):
            burst = self._queue[0] = self._joined_to_open_burst(self._queue[0])
            if self._is_hopeless(burst):
                self._note_spare(burst)
                self._drop("late_bursts")
                continue
            before = self._written
            finished = self._write(burst)
            total += (len(burst) if finished else max(before, self._written)) - before
            if self._queue and self._queue[0] is burst:
                break
        if not self._queue and self._open_burst_is_due():
            self._end_burst()
        self._read_status()
        return total

    def close(self) -> None:
        try:
            with suppress(RuntimeError):
                self._end_burst()
                self._read_status()
            self._raw.deactivateStream(self._stream)
        finally:
            self._raw.closeStream(self._stream)

    def _stays_open(self, burst: Chunk) -> bool:
        """Whether the padding at its end could reach the next burst, which would be refused."""
        return bool(self._timed and self._padding and len(burst) + self._padding > self._room)

    def _joined_to_open_burst(self, burst: Chunk) -> Chunk:
        """`burst` with the silence since the open one; or, if that would be long, by itself."""
        start = self._open_until
        if start is None or self._written or start == burst.time:
            return burst
        if start + self._padding < burst.time or start >= burst.end:
            self._end_burst()
            return burst
        return Chunk(padded_slice(burst.data, start - burst.time, burst.end - start), start)

    def _open_burst_is_due(self) -> bool:
        """Its last buffer leaves only when full or ended. The next chance is a read away."""
        if self._open_until is None:
            return False
        next_chance = self._clock.now() + self._clock.buffer_samples
        return next_chance + self._padding >= self._open_until - self._padding

    def _note_spare(self, burst: Chunk) -> float:
        """Returns the seconds that were left for sending `burst`."""
        if not self._clock.on_wall_clock:
            return math.inf
        due = burst.time - (0 if self._open_until is None else self._padding)
        spare_s = (due - self._clock.now()) / self._device.sample_rate_hz
        spare_s += 0 if self._timed else self._device.settings.jitter_s
        self.spare.add(spare_s)
        return spare_s

    def _is_hopeless(self, burst: Chunk) -> bool:
        if self._timed:  # Not every driver reports a burst that it was given too late.
            return self._clock.now() > (burst.end if self._written else burst.time)
        # Sent now, it would be on top of the one after it.
        return len(self._queue) > 1 and self._queue[1].time <= self._clock.time

    def _write(self, burst: Chunk) -> bool:
        """Loop on the remainder while there is progress. True once all is written."""
        if not self._active:
            if code := self._raw.activateStream(self._stream):
                raise self._failure(f"would not start sending (code {code})")
            self._active = True
        idle, progress_at, stays_open = 0, time.monotonic(), self._stays_open(burst)
        while self._written < len(burst):
            rest = burst.data[self._written :]
            timed = self._timed and not self._written
            time_ns = self._clock.to_ns(burst.time) if timed else None
            count = self._call(rest, time_ns, ends=not stays_open)
            failed = count == self._profile.failed_write_count and len(rest) > count
            if count == binding.TIME_ERROR:
                self._drop("late_bursts")
                return False
            if failed or count > len(rest) or count < binding.TIMEOUT:
                self._drop("underflows" if count == binding.UNDERFLOW else "failed_writes")
                return False
            if count > 0:
                if not self._written and self._note_spare(burst) < 0 and not self._timed:
                    self._faults["late_bursts"] += 1  # It is sent, since it may yet be heard.
                self._written += count
                idle, progress_at = 0, time.monotonic()
            elif self.half_duplex:  # Reading now would turn the radio round in mid-burst.
                if time.monotonic() - progress_at > _STALL_SECONDS:
                    raise self._failure(f"took no samples for {_STALL_SECONDS:g} s")
            elif (idle := idle + 1) == _ATTEMPTS:
                return False
        self._queue.popleft()
        self._written = self._failures = 0
        self._open_until = burst.end if stays_open else None
        return True

    def _call(self, samples: Array, time_ns: int | None, *, ends: bool = True) -> int:
        flags = (binding.END_BURST if ends else 0) | (0 if time_ns is None else binding.HAS_TIME)
        arguments = [samples], len(samples), flags, time_ns or 0, _WRITE_TIMEOUT_US
        return int(self._raw.writeStream(self._stream, *arguments).ret)

    def _drop(self, cause: str) -> None:
        self._end_burst()
        self._queue.popleft()
        self._faults[cause] += 1
        if cause == "failed_writes":
            self._failures += 1
        if self._failures >= _MOST_FAILURES_IN_A_ROW:
            raise self._failure(
                f"failed to send {self._failures} bursts in a row; was it unplugged?"
            )

    def _end_burst(self) -> None:
        """Close a burst that was begun, so that the transmitter does not stay keyed."""
        is_open = self._written or self._open_until is not None
        for _ in range(_ATTEMPTS if is_open else 0):
            if self._call(np.zeros(1, np.complex64), None) == 1:
                break
        self._written, self._open_until = 0, None

    def _read_status(self) -> None:
        """Never waits: not every driver acknowledges a burst."""
        if not (self._active and self._has_status):
            return
        for _ in range(_MOST_STATUS_READS):
            code = self._raw.readStreamStatus(self._stream, 0).ret
            self._has_status = code != binding.NOT_SUPPORTED
            if code == binding.TIME_ERROR:
                self._faults["late_bursts"] += 1
            elif code == binding.UNDERFLOW:
                self._faults["underflows"] += 1
            elif code:
                return

    def _failure(self, problem: str) -> RunError:
        return RunError(f"{self._device.settings.device} {problem}")
