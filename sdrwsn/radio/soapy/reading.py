"""The receive stream: whatever the driver returns, to chunks on one unbroken count of samples."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from sdrwsn._errors import RunError
from sdrwsn._types import Array
from sdrwsn.radio.profiles import on_virtual_time
from sdrwsn.radio.soapy import binding
from sdrwsn.radio.soapy.clocks import AntennaClock, Stamps
from sdrwsn.radio.soapy.device import SECOND_NS, Device
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, waiting

_START_AHEAD_NS = SECOND_NS // 5  # The command must reach the device before the time that it names.
TIMED_READ_SAMPLES = 8192  # Reads of several packets spread the cost of a call.
_IDLE_SECONDS = 0.001
# How far the host may be wrong about the time at the antenna. A later stamp is no mere loss.
_STAMP_AHEAD_SECONDS = 0.05
_MOST_BAD_STAMPS = 50  # In a row. A few are a glitch, and are ignored.


class SampleReader:
    """Times are in the device's samples. `stall_seconds` without any is taken as a dead device."""

    def __init__(self, device: Device, faults: Counter[str], stall_seconds: float) -> None:
        self._device, self._raw, self._faults = device, device.raw, faults
        self._stall_seconds = stall_seconds
        settings = device.settings
        # A receiver keeps the driver's own buffers, which ride out the longest stall.
        most = settings.read_samples
        arguments = settings.profile.buffer_arguments(most) if most else {}
        self._stream = self._raw.setupStream(
            binding.RX, "CF32", list(range(settings.channels)), arguments
        )
        self.timestamps = device.has_timestamps
        # Without timestamps, the count is the only clock: whole buffers keep it up to date.
        size = self.buffer_samples = int(self._raw.getStreamMTU(self._stream))
        if self.timestamps:
            size = most or max(size, TIMED_READ_SAMPLES)
        self._buffers = np.zeros((settings.channels, size), np.complex64)
        self._stamps = Stamps(device.sample_rate_hz, settings.sample_rate_hz)
        self.on_wall_clock = not on_virtual_time(settings.device)
        self._antenna = AntennaClock(device.sample_rate_hz)
        self._first_time: Callable[[int], int] | None = None
        self._doubted: tuple[Array, int] | None = None
        self._shares_time = self._awaits_timed_start = self._stamps_confirmed = self._lost = False
        self._given_any = False
        self._bad_stamps = 0
        self._idle_seconds = 0.0
        self._air_waits = device.count_air_waits()
        self.time = 0
        """Of the next sample."""

    def start(self, first_time: Callable[[int], int], origin_ns: int | None = None) -> None:
        """With `origin_ns`, time 0 is that reading of the device's clock. Without, `first_time` is
        told how many samples the first read has just brought, and gives the time of the first.
        """
        self._shares_time = origin_ns is not None
        code, start_ns = binding.NOT_SUPPORTED, origin_ns or 0
        # Several channels can only start together at a set time.
        if self._raw.hasHardwareTime() and (self._shares_time or len(self._buffers) > 1):
            start_ns = max(int(self._raw.getHardwareTime()) + _START_AHEAD_NS, start_ns)
            code = self._raw.activateStream(self._stream, binding.HAS_TIME, start_ns)
            self._awaits_timed_start = not code
        if code == binding.NOT_SUPPORTED:
            code = self._raw.activateStream(self._stream)
        if code:
            raise self._failure(f"would not start receiving (code {code})")
        if origin_ns is None:
            self._first_time = first_time
        else:
            self._stamps.anchor(origin_ns, 0)
            self.time = self._stamps.to_time(start_ns)

    def read(self) -> Iterator[Chunk]:
        """What one call to the driver brings: often one chunk, sometimes none."""
        check_stop()
        size = self._buffers.shape[1]
        with waiting():
            began = time.monotonic()
            result = self._raw.readStream(
                self._stream, list(self._buffers), size, 0, round(POLL_SECONDS * 1e6)
            )
            if result.ret in (0, binding.TIMEOUT):
                time.sleep(_IDLE_SECONDS)  # Some drivers ignore the timeout.
            self._idle_seconds += time.monotonic() - began
        if 0 < result.ret <= size:
            self._idle_seconds, self._awaits_timed_start = 0.0, False
            samples = self._buffers[:, : result.ret].T.copy()
            stamped = self.timestamps and result.flags & binding.HAS_TIME
            yield from self._place(samples, int(result.timeNs) if stamped else None)
            return
        if result.ret in (binding.OVERFLOW, binding.CORRUPTION):
            yield from self._settle_doubt(None)
            self._note_overflow()
        elif result.ret > size:
            raise self._failure(f"returned {result.ret} samples when asked for {size}")
        elif result.ret == binding.TIME_ERROR or (
            result.ret == binding.STREAM_ERROR and self._awaits_timed_start  # as UHD puts it
        ):
            raise self._failure("started receiving too late; the host is too slow or busy")
        elif result.ret not in (0, binding.TIMEOUT):
            raise self._failure(f"failed while receiving (code {result.ret}); was it unplugged?")
        if self._idle_seconds > self._stall_seconds:
            self._fail_unless_air_is_awaited()

    def skip(self, count: int) -> Chunk:
        """Silence for `count` samples during which a half-duplex radio was sending."""
        silence = self._next(np.zeros((count, len(self._buffers)), np.complex64), self.time)
        self._antenna.forget()  # How long it was really deaf is not known.
        return silence

    def now(self) -> int:
        """The time at the antenna, which is past `time` by what is waiting to be read."""
        return max(self.time, self._antenna.now() or self.time)

    def to_ns(self, sample_time: int) -> int:
        return self._stamps.to_ns(sample_time)

    def close(self) -> None:
        try:
            self._raw.deactivateStream(self._stream)
        finally:
            self._raw.closeStream(self._stream)

    def _place(self, samples: Array, stamp_ns: int | None) -> Iterator[Chunk]:
        """A jump in time is believed only when the next stamp agrees with it."""
        if self._first_time:
            self.time, self._first_time = self._first_time(len(samples)), None
        if stamp_ns is not None and not self._stamps.anchored:  # It stands until others disagree.
            self._stamps.anchor(stamp_ns, self.time)
            yield self._next(samples, self.time)
            return
        yield from self._settle_doubt(stamp_ns)
        if stamp_ns is not None:
            self._stamps.learn_rate(stamp_ns, self.time)
            if abs(self._stamps.to_time(stamp_ns) - self.time) > 1:
                self._doubted = samples, stamp_ns
                return
            self._stamps_confirmed = True
        self._bad_stamps = 0
        yield self._next(samples, self.time)

    def _settle_doubt(self, next_stamp_ns: int | None) -> Iterator[Chunk]:
        if self._doubted is None:
            return
        (samples, stamp_ns), self._doubted = self._doubted, None
        to_time = self._stamps.to_time
        start = to_time(stamp_ns)
        end = start + len(samples)
        next_start = -math.inf if next_stamp_ns is None else to_time(next_stamp_ns)
        soon = self.now() + _STAMP_AHEAD_SECONDS * self._device.sample_rate_hz
        if abs(next_start - end) <= 1:
            yield self._next(samples, self._follow_jump(stamp_ns))
        elif self.time < start and end < next_start < soon:  # A host so slow that it loses again.
            self._note_overflow()
            self._bad_stamps = 0
            yield self._next(samples, start)
        else:
            self._note_bad_stamp()
            yield self._next(samples, self.time)

    def _follow_jump(self, stamp_ns: int) -> int:
        """The time of samples whose stamp is unexpected, and has been confirmed by the next."""
        stamp = self._stamps.to_time(stamp_ns)
        if self._shares_time and not self._given_any:  # It did not start when it was told to.
            return stamp
        if not self._shares_time and not self._stamps_confirmed:  # The first stamp was the odd one.
            self._faults["bad_timestamps"] += 1
            self._stamps.anchor(stamp_ns, self.time)
        elif stamp > self.time:
            self._note_overflow()
            return stamp
        else:
            self._note_bad_stamp()
        return self.time

    def _note_bad_stamp(self) -> None:
        self._faults["bad_timestamps"] += 1
        self._bad_stamps += 1
        if self._bad_stamps > _MOST_BAD_STAMPS:
            raise self._failure("gives timestamps that make no sense")

    def _fail_unless_air_is_awaited(self) -> None:
        """An emulator may keep a virtual radio waiting for as long as it likes."""
        before, self._air_waits = self._air_waits, self._device.count_air_waits()
        if before is not None and before == self._air_waits:
            raise self._failure(f"gave no samples for {self._stall_seconds:g} s; was it unplugged?")
        self._idle_seconds = 0.0

    def _note_overflow(self) -> None:
        """One loss may show twice: as the driver's report, and as a jump in its stamps."""
        if not self._lost:
            self._faults["overflows"] += 1
        self._lost = True

    def _next(self, samples: Array, sample_time: int) -> Chunk:
        chunk = Chunk(samples, sample_time, self._lost)
        self.time, self._lost, self._given_any = chunk.end, False, True
        if self.on_wall_clock:
            self._antenna.note_read(chunk.end)
        return chunk

    def _failure(self, problem: str) -> RunError:
        return RunError(f"{self._device.settings.device} {problem}")
