"""Keeping a part running on a host without systemd."""

import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sdrwsn._processes import RUN_MODULE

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
        self, command: Sequence[str], folder: Path, log: Path, environment: Mapping[str, str]
    ) -> None:
        with self._lock.open("w") as lock, log.open("ab") as output:
            fcntl.flock(lock, fcntl.LOCK_EX)
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    RUN_MODULE,
                    __name__,
                    str(lock.fileno()),
                    str(self._pausing),
                    *command,
                ],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=folder,
                env=os.environ | dict(environment),
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )
            lock.write(f"{process.pid}\n")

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


def _supervise(lock_descriptor: int, pausing: Path, command: Sequence[str]) -> None:
    """SIGTERM ends this at once; the part gets its own, and holds the lock until it has closed."""
    pause_s = 0.0
    while True:
        pausing.unlink(missing_ok=True)
        started = time.monotonic()
        status = subprocess.call(command, pass_fds=[lock_descriptor])
        if status == 0:
            return
        if time.monotonic() - started > _STEADY_SECONDS:
            pause_s = 0.0
        pause_s = min(2 * pause_s + _SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        pausing.touch()
        print(
            f"sdrwsn: {time.strftime('%F %T')} ended with status {status}; restarting", flush=True
        )
        time.sleep(pause_s)


if __name__ == "__main__":
    _supervise(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
