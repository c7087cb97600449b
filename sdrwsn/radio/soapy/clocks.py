"""A device's count of samples, against its own timestamps and against the host's clock."""

import time
from collections import deque
from fractions import Fraction

from sdrwsn.radio.soapy.device import SECOND_NS

# Far more than a stamp's rounding, and well under the one sample that is taken for a jump.
_CLOSE_SAMPLES = 0.25
# Enough that one of them was prompt. Few enough to forget samples that were lost uncounted.
_READS_REMEMBERED = 64


class Stamps:
    """Converts between timestamps and samples, once `anchor` has tied one to the other.

    A driver stamps by the rate that it runs at, or by the rate that it was asked for. The stamps
    show which, as soon as the two differ by a part of a sample.
    """

    def __init__(self, actual_rate_hz: float, asked_rate_hz: float) -> None:
        self._samples_per_ns = Fraction(actual_rate_hz) / SECOND_NS
        self._other = Fraction(asked_rate_hz) / SECOND_NS
        self._anchor_ns = self._anchor_time = 0
        self.anchored = False

    def anchor(self, stamp_ns: int, sample_time: int) -> None:
        self._anchor_ns, self._anchor_time, self.anchored = stamp_ns, sample_time, True

    def to_ns(self, sample_time: int) -> int:
        return self._anchor_ns + round((sample_time - self._anchor_time) / self._samples_per_ns)

    def to_time(self, stamp_ns: int) -> int:
        return self._anchor_time + round((stamp_ns - self._anchor_ns) * self._samples_per_ns)

    def learn_rate(self, stamp_ns: int, sample_time: int) -> None:
        """From a stamp, and the time that it has if nothing was lost."""
        if self._other == self._samples_per_ns:
            return
        rates = self._samples_per_ns, self._other
        elapsed_ns, count = stamp_ns - self._anchor_ns, sample_time - self._anchor_time
        fitting = [rate for rate in rates if abs(elapsed_ns * rate - count) < _CLOSE_SAMPLES]
        if len(fitting) == 1:
            self._samples_per_ns = self._other = fitting[0]


class AntennaClock:
    """Which sample is at the antenna now, though the reader may be behind.

    The promptest of the recent reads is taken to have had no delay, so it errs on the early side.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._offsets: deque[float] = deque(maxlen=_READS_REMEMBERED)

    def note_read(self, end: int) -> None:
        self._offsets.append(time.monotonic() * self._rate_hz - end)

    def forget(self) -> None:
        self._offsets.clear()

    def now(self) -> int | None:
        if not self._offsets:
            return None
        return round(time.monotonic() * self._rate_hz - min(self._offsets))
