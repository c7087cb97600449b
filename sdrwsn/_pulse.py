"""A part's word to its supervisor that its work is not stuck. Without one, these do nothing."""

import os
import time
from contextlib import suppress

PULSE_VARIABLE = "SDRWSN_PULSE_FD"
WORKING, SLOW_STEP = b".", b"s"
_PULSE_SECONDS = 0.25

# Taken out of the environment, since a child process would not have the pipe.
_descriptor = int(os.environ.pop(PULSE_VARIABLE, -1))
_due = 0.0


def pulse() -> None:
    """From the thread that does the work, whenever it has made a step or is waiting for input."""
    global _due
    if _descriptor >= 0 and time.monotonic() > _due:
        _due = time.monotonic() + _PULSE_SECONDS
        _send(WORKING)


def expect_slow_step() -> None:
    """Before compiling or opening a radio, which may take minutes and cannot pulse."""
    global _due
    if _descriptor >= 0:
        _due = 0.0
        _send(SLOW_STEP)


def _send(word: bytes) -> None:
    with suppress(OSError):  # A supervisor that is paused, or gone.
        os.write(_descriptor, word)
