"""The bounded queue between a source's input, which may be slow, and its frames, which may not."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from sdrwsn.messages.framing import MESSAGE_HEADER_BYTES
from sdrwsn.messages.inputs import Input
from sdrwsn.messages.message import Queued
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, waiting

# For datagrams. It takes a burst of four of the longest, and is some seconds of air.
_UNHELD_QUEUE_BYTES = 2**18
# An emulator that has fallen behind real time hurries to make up this much, as a paced one does.
_MAX_CATCH_UP_SECONDS = 0.2
# Until the first message: time for an iterable that is quick to get going on a busy host.
_FIRST_WAIT_SECONDS = 0.25


class Taken(NamedTuple):
    messages: list[Queued]
    next_number: int
    """No later message has a lower one."""
    num_dropped: int
    has_ended: bool


class Supply(Protocol):
    def take(self, num_bytes: int) -> Taken:
        """About `num_bytes` of messages with their headers, or as many as there are."""


class Inbox:
    """Reads `source` on a thread of its own, from the first `take`, and `ahead_bytes` ahead of it.

    The emulator's time is virtual, so there `take` may wait, for up to a `frame_s` of real time.
    An idle network then runs no faster than real time, and a quick iterable always fills the same
    frames. With None, as on a radio, it never waits.
    """

    def __init__(self, source: Input, ahead_bytes: int, frame_s: float | None) -> None:
        self._source, self._frame_s = source, frame_s
        self._limit_bytes = ahead_bytes if source.can_wait else _UNHELD_QUEUE_BYTES
        self._queue: deque[tuple[int, float, bytes]] = deque()
        self._queued_bytes = self._num_dropped = 0
        self._changed = threading.Condition()
        self._has_ended = self._is_reading = False
        self._due: float | None = None
        self._thread: threading.Thread | None = None
        self._failure: Exception | None = None
        self._num_read = self.num_takes = 0

    def take(self, num_bytes: int) -> Taken:
        with self._changed:
            self.num_takes += 1
            self._changed.notify_all()
        if self._frame_s is not None:
            self._wait_for(num_bytes, self._frame_s)
        # On virtual time, how long a sender was held back says nothing about the network.
        counts_wait = self._frame_s is None or not self._source.can_wait
        messages = []
        with self._changed:
            while self._queue and num_bytes > 0:
                number, arrived, data = self._pop()
                messages.append(
                    Queued(number, time.monotonic() - arrived if counts_wait else 0, data)
                )
                num_bytes -= MESSAGE_HEADER_BYTES + len(data)
            self._changed.notify_all()
            next_number = self._queue[0][0] if self._queue else self._num_read
            return Taken(
                messages, next_number, self._num_dropped, self._has_ended and not self._queue
            )

    def start(self, on_failure: Callable[[], object] = lambda: None) -> None:
        self._thread = threading.Thread(target=self._read, args=[on_failure], daemon=True)
        self._thread.start()

    def check(self) -> None:
        """Raise what ended the input, unless it ended by itself."""
        if self._failure:
            raise self._failure

    def end(self) -> int:
        """Read no more, and give the final count. What is queued can still be taken."""
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()
            return self._num_read

    def close(self) -> None:
        self.end()
        if self._thread is None:
            self._source.close()
        else:
            self._thread.join(4 * POLL_SECONDS)  # A user's iterable may never return.

    def _wait_for(self, num_bytes: int, frame_s: float) -> None:
        now = time.monotonic()
        if self._due is None:
            self._due = now + _FIRST_WAIT_SECONDS
        else:
            self._due = min(max(self._due, now - _MAX_CATCH_UP_SECONDS), now) + frame_s
        if self._queued_bytes >= num_bytes:
            return
        with waiting(), self._changed:
            while self._queued_bytes < num_bytes and not self._has_ended:
                left_s = self._due - time.monotonic()
                # Our own thread is waited for, however busy the host. The user's code is not.
                if left_s <= 0 and (self._is_reading or not self._source.can_wait):
                    return
                check_stop()
                self._changed.wait(min(left_s, POLL_SECONDS) if left_s > 0 else 0.001)

    def _read(self, on_failure: Callable[[], object]) -> None:
        try:
            readings = iter(self._source)
            while self._wait_for_room():
                self._is_reading = True
                reading = next(readings, None)
                self._is_reading = False
                if reading is None:
                    break
                self._put(reading)
        except Exception as error:
            if not self._has_ended:
                self._failure = error
                on_failure()
        finally:
            self.end()
            self._source.close()

    def _wait_for_room(self) -> bool:
        with self._changed:
            while self._source.can_wait and not self._has_ended:
                if self.num_takes and self._queued_bytes < self._limit_bytes:
                    break
                self._changed.wait()
            return not self._has_ended

    def _put(self, reading: bytes | int) -> None:
        with self._changed:
            if self._has_ended:
                return
            if isinstance(reading, int):
                self._num_read += reading
                self._num_dropped += reading
                return
            self._queue.append((self._num_read, time.monotonic(), reading))
            self._queued_bytes += MESSAGE_HEADER_BYTES + len(reading)
            self._num_read += 1
            while not self._source.can_wait and self._queued_bytes > self._limit_bytes:
                self._pop()  # The oldest, since a sensor's newest reading is worth most.
                self._num_dropped += 1
            self._changed.notify_all()

    def _pop(self) -> tuple[int, float, bytes]:
        oldest = self._queue.popleft()
        self._queued_bytes -= MESSAGE_HEADER_BYTES + len(oldest[-1])
        return oldest
