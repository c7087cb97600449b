"""The bounded queue between a live receiver, which cannot wait, and what takes its messages."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from sdrwsn.messages.message import Message
from sdrwsn.stream.tasks import POLL_SECONDS, Stopped, check_stop, stop_on

_QUEUE_BYTES = 2**22
_MESSAGE_COST_BYTES = 256  # Empty messages take memory too.
_LAST_WORD_SECONDS = 5.0  # At the end, a reader that takes nothing for this long is given up.


class Outbox:
    """Calls `deliver` on a thread of its own."""

    def __init__(self, deliver: Callable[[Message], object]) -> None:
        self._deliver = deliver
        self._queue: deque[Message] = deque()
        self._queued_bytes = 0
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._work, name="outbox", daemon=True)
        self._thread.start()

    def offer(self, message: Message) -> bool:
        """False if there is no room."""
        with self._changed:
            if self._queued_bytes >= _QUEUE_BYTES:
                return False
            self._queue.append(message)
            self._queued_bytes += _MESSAGE_COST_BYTES + len(message.data)
            self._changed.notify_all()
            return True

    def check(self) -> None:
        """Raise what `deliver` raised, if anything."""
        if self._failure:
            raise self._failure

    def drain(self) -> None:
        with self._changed:
            while self._queue and not self._failure and self._changed.wait(_LAST_WORD_SECONDS):
                check_stop()
        self.check()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(4 * POLL_SECONDS)  # A user's callback may never return.

    def _work(self) -> None:
        stop_on(self._closed)
        with suppress(Stopped):
            while not self._failure:
                message = self._oldest()
                try:
                    self._deliver(message)
                except Exception as error:
                    self._failure = error
                with self._changed:
                    self._queued_bytes -= _MESSAGE_COST_BYTES + len(self._queue.popleft().data)
                    self._changed.notify_all()

    def _oldest(self) -> Message:
        with self._changed:
            while True:
                check_stop()
                if self._queue:
                    return self._queue[0]
                self._changed.wait(POLL_SECONDS)
