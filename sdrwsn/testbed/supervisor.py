"""Keeping a part running on a host without systemd."""

import fcntl
import io
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sdrwsn._disk import write_whole
from sdrwsn._processes import RUN_MODULE
from sdrwsn.testbed.attendant import Attendant, Care

_NUMBER_BYTES = 16
STOP_SECONDS = 12  # More than the 10 s that a part allows its radio to close.
# A part that had run this long restarts promptly. One that keeps failing sooner waits ever longer.
_STEADY_SECONDS = 10.0
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 8.0


class Supervised:
    """The supervisor and its part hold a lock on one file, which names their process group.

    A number is believed only while the lock is held, so a stale one can never be signalled.
    """

    def __init__(self, lock: Path) -> None:
        self._lock, self._pausing = lock, lock.with_suffix(".pausing")

    def start(
        self, command: Sequence[str], folder: Path, care: Care, environment: Mapping[str, str]
    ) -> None:
        with io.FileIO(os.open(self._lock, os.O_WRONLY | os.O_CREAT, 0o600), "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            # A full disk must fail here, or not at all: a part with no number cannot be stopped.
            write_whole(lock, b" " * _NUMBER_BYTES)
            own = [str(lock.fileno()), str(self._pausing), *care.words()]
            process = subprocess.Popen(
                [sys.executable, "-c", RUN_MODULE, __name__, *own, *command],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd=folder,
                env=os.environ | dict(environment),
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )
            os.pwrite(lock.fileno(), b"%d" % process.pid, 0)

    def state(self) -> str:
        if not self._is_held():
            return "stopped"
        return "restarting" if self._pausing.exists() else "running"

    def stop(self) -> None:
        for ending, seconds in ((signal.SIGTERM, STOP_SECONDS), (signal.SIGKILL, 2)):
            if self._is_held():
                with suppress(ProcessLookupError):
                    os.killpg(int(self._lock.read_text()), ending)
            deadline = time.monotonic() + seconds
            while self._is_held() and time.monotonic() < deadline:
                time.sleep(0.05)

    def _is_held(self) -> bool:
        try:
            with self._lock.open() as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except FileNotFoundError:
            return False
        except BlockingIOError:
            return True
        return False


def _supervise(lock_descriptor: int, pausing: Path, attendant: Attendant) -> None:
    pause_s = 0.0
    while not attendant.told_to_stop:
        pausing.unlink(missing_ok=True)
        started = time.monotonic()
        if attendant.run([lock_descriptor]) == 0 or attendant.told_to_stop:
            return
        if time.monotonic() - started > _STEADY_SECONDS:
            pause_s = 0.0
        pause_s = min(2 * pause_s + _SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        with suppress(OSError):
            pausing.touch()
        resume_at = time.monotonic() + pause_s
        while time.monotonic() < resume_at and not attendant.told_to_stop:
            time.sleep(0.05)


if __name__ == "__main__":
    _supervise(int(sys.argv[1]), Path(sys.argv[2]), Attendant(sys.argv[3:]))
