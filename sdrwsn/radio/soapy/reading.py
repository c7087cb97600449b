"""The receive stream: whatever the driver returns, to chunks on one unbroken count of samples."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from sdrwsn._errors import RunError
from sdrwsn._types import Array
from sdrwsn.radio.soapy import binding
from sdrwsn.radio.soapy.device import SECOND_NS, Device
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, waiting

_START_AHEAD_NS = SECOND_NS // 5  # The command must reach the device before the time that it names.
_TIMED_READ_SAMPLES = 8192  # Reads of several packets spread the cost of a call.
_IDLE_SECONDS = 0.001
_MOST_BAD_STAMPS = 50  # In a row. A few are a glitch, and are ignored.


class SampleReader:
    """Times are in the device's samples. `stall_seconds` without any is taken as a dead device."""

    def __init__(self, device: Device, faults: Counter[str], stall_seconds: float) -> None:
        self._device, self._raw, self._faults = device, device.raw, faults
        self._stall_seconds = stall_seconds
        settings = device.settings
        self._stream = self._raw.setupStream(
            binding.RX, "CF32", list(range(settings.channels)), settings.profile.receive_arguments
        )
        self.timestamps = device.has_timestamps
        # Without timestamps, the count is the only clock: whole buffers keep it up to date.
        size = max(
            int(self._raw.getStreamMTU(self._stream)), _TIMED_READ_SAMPLES if self.timestamps else 1
        )
        self._buffers = np.zeros((settings.channels, size), np.complex64)
        self._samples_per_ns = Fraction(device.sample_rate_hz) / SECOND_NS
        self._origin_ns: int | None = None
        self._first_time: Callable[[int], int] | None = None
        self._doubted: Chunk | None = None
        self._lost = False
        self._bad_stamps = 0
        self._progress_at = time.monotonic()
        self.time = 0
        """Of the next sample."""

    def start(self, first_time: Callable[[int], int], origin_ns: int | None = None) -> None:
        """With `origin_ns`, time 0 is that reading of the device's clock. Without, `first_time` is
        told how many samples the first read has just brought, and gives the time of the first.
        """
        self._origin_ns, self._first_time = origin_ns, first_time
        self._placed = origin_ns is None
        code = binding.NOT_SUPPORTED
        # Several channels can only start together at a set time.
        if self._raw.hasHardwareTime() and (origin_ns is not None or len(self._buffers) > 1):
            start_ns = max(int(self._raw.getHardwareTime()) + _START_AHEAD_NS, origin_ns or 0)
            code = self._raw.activateStream(self._stream, binding.HAS_TIME, start_ns)
        if code == binding.NOT_SUPPORTED:
            code = self._raw.activateStream(self._stream)
        if code:
            raise self._failure(f"would not start receiving (code {code})")
        self._progress_at = time.monotonic()

    def read(self) -> Iterator[Chunk]:
        """What one call to the driver brings: often one chunk, sometimes none."""
        check_stop()
        size = self._buffers.shape[1]
        with waiting():
            result = self._raw.readStream(
                self._stream, list(self._buffers), size, 0, round(POLL_SECONDS * 1e6)
            )
            if result.ret in (0, binding.TIMEOUT):
                time.sleep(_IDLE_SECONDS)  # Some drivers ignore the timeout.
        if 0 < result.ret <= size:
            self._progress_at = time.monotonic()
            samples = self._buffers[:, : result.ret].T.copy()
            stamped = self.timestamps and result.flags & binding.HAS_TIME
            yield from self._place(samples, int(result.timeNs) if stamped else None)
            return
        if result.ret in (binding.OVERFLOW, binding.CORRUPTION):
            yield from self._settle_doubt(None)
            self._note_overflow()
        elif result.ret > size:
            raise self._failure(f"returned {result.ret} samples when asked for {size}")
        elif result.ret == binding.TIME_ERROR:
            raise self._failure("started receiving too late; the host is too slow or busy")
        elif result.ret not in (0, binding.TIMEOUT):
            raise self._failure(f"failed while receiving (code {result.ret}); was it unplugged?")
        if time.monotonic() - self._progress_at > self._stall_seconds:
            raise self._failure(f"gave no samples for {self._stall_seconds:g} s; was it unplugged?")

    def skip(self, count: int) -> Chunk:
        """Silence for `count` samples during which a half-duplex radio was sending."""
        return self._next(np.zeros((count, len(self._buffers)), np.complex64), self.time)

    def to_ns(self, sample_time: int) -> int:
        return (self._origin_ns or 0) + round(sample_time / self._samples_per_ns)

    def close(self) -> None:
        try:
            self._raw.deactivateStream(self._stream)
        finally:
            self._raw.closeStream(self._stream)

    def _place(self, samples: Array, stamp_ns: int | None) -> Iterator[Chunk]:
        """A jump in time is believed only when the next stamp agrees with it."""
        if self._first_time:
            self.time, self._first_time = self._first_time(len(samples)), None
        if stamp_ns is not None and self._origin_ns is None:
            self._origin_ns = stamp_ns - self.to_ns(self.time)
        stamp = None
        if stamp_ns is not None and self._origin_ns is not None:
            stamp = round((stamp_ns - self._origin_ns) * self._samples_per_ns)
            if not self._placed:
                self.time, self._placed = stamp, True
        yield from self._settle_doubt(stamp)
        if stamp is None or abs(stamp - self.time) <= 1:
            self._bad_stamps = 0
            yield self._next(samples, self.time)
        else:
            self._doubted = Chunk(samples, stamp)

    def _settle_doubt(self, next_stamp: int | None) -> Iterator[Chunk]:
        doubted, self._doubted = self._doubted, None
        if doubted is None:
            return
        if (
            next_stamp is not None
            and doubted.time > self.time
            and abs(next_stamp - doubted.end) <= 1
        ):
            self._note_overflow()
            yield self._next(doubted.data, doubted.time)
            return
        self._faults["bad_timestamps"] += 1
        self._bad_stamps += 1
        if self._bad_stamps > _MOST_BAD_STAMPS:
            raise self._failure("gives timestamps that make no sense")
        yield self._next(doubted.data, self.time)

    def _note_overflow(self) -> None:
        """One loss may show twice: as the driver's report, and as a jump in its stamps."""
        if not self._lost:
            self._faults["overflows"] += 1
        self._lost = True

    def _next(self, samples: Array, sample_time: int) -> Chunk:
        chunk = Chunk(samples, sample_time, self._lost)
        self.time, self._lost = chunk.end, False
        return chunk

    def _failure(self, problem: str) -> RunError:
        return RunError(f"{self._device.settings.device} {problem}")
