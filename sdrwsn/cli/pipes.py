"""Naming a piped recording, and Ctrl-C as its end."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sdrwsn.iq.reader import IqFile

# `timeout` and some shells signal a process and then its group. That is one request, not two.
_REPEAT_SECONDS = 1.0


def path_or_pipe(text: str) -> Path:
    """A `Path` makes "-" of "./-", which is how a file of that name is told from a pipe."""
    return Path(text).absolute() if text != "-" and Path(text) == Path("-") else Path(text)


@contextmanager
def ending_on_interrupt(file: "IqFile") -> Iterator[None]:
    """A live stream has no other end, so the work is finished. A second Ctrl-C still stops it."""
    from sdrwsn.iq.pipes import IqPipe

    if not isinstance(file, IqPipe) or threading.current_thread() is not threading.main_thread():
        yield
        return
    asked_at: float | None = None

    def end(number: int, _: object) -> None:
        nonlocal asked_at
        if asked_at is None:
            asked_at = time.monotonic()
            file.end()
        elif time.monotonic() > asked_at + _REPEAT_SECONDS:
            handlers[number](number, None)

    endings = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    handlers = {int(n): handler for n in endings if callable(handler := signal.getsignal(n))}
    for number in handlers:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
