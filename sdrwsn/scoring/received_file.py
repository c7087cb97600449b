"""Writing what a source sent to a file, with each frame in its place."""

import io
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from sdrwsn._disk import (
    MOST_WAITING_BYTES,
    RETRY_SECONDS,
    Outages,
    cause_of,
    is_disk_full,
    write_whole,
)
from sdrwsn._errors import InputError
from sdrwsn.blocks.records import Record, payload_of
from sdrwsn.scoring.ledger import Account, Ledger

_RUNS_NAMED = 5


class ReceivedFile:
    """Frames that never arrive are left as zeros, and `ledger` lists them.

    It is not the source's ledger, because a file can lack frames that were delivered: those of a
    second transmission, of a failed write, or from before a restart that began the file anew.
    Frames wait in memory while they cannot be written. `outages` is told of any that never are.
    """

    def __init__(
        self,
        path: Path,
        frame_bytes: int,
        earlier: Account | None = None,
        outages: Outages | None = None,
    ) -> None:
        self.path, self._frame_bytes, self._outages = path, frame_bytes, outages or Outages()
        earlier = earlier if path.exists() else None
        self.ledger = Ledger.for_file(earlier)
        self._mode = "r+" if earlier else "w"
        self._file: io.FileIO | None = None
        self._waiting: deque[tuple[int, bytes, bool]] = deque()
        self._lost: list[list[int]] = []
        self._num_lost, self._retry_at, self._cause = 0, 0.0, ""
        try:
            self._opened()
        except OSError as error:
            if not is_disk_full(error):
                raise InputError(f"cannot write {path}: {error.strerror}") from None

    def write(self, record: Record) -> None:
        sequence = int(record["sequence"])
        if not self.ledger.has_passed(sequence):
            self._waiting.append((sequence, payload_of(record), bool(record["last"])))
            self.catch_up()
            if len(self._waiting) * self._frame_bytes > MOST_WAITING_BYTES:
                self._give_up_oldest()

    def catch_up(self) -> None:
        """Write what is waiting, unless that has only just failed."""
        if not self._waiting or time.monotonic() < self._retry_at:
            return
        try:
            while self._waiting:
                sequence, payload, last = self._waiting[0]
                self._opened().seek(sequence * self._frame_bytes)
                write_whole(self._opened(), payload)
                self.ledger.deliver(sequence, last)
                self._waiting.popleft()
        except OSError as error:
            self._retry_at, self._cause = time.monotonic() + RETRY_SECONDS, cause_of(error)
            self._outages.begin(self.path, error)
        else:
            self._outages.end(self.path)

    def loss_if_killed(self) -> tuple[float, str] | None:
        """When, and what, for a restarted receiver to report. Any thread may ask."""
        if count := self._num_lost + len(self._waiting):
            text = f"{self.path} lacks {count} or more frames that were received: {self._cause}"
            return self._outages.losses.get(str(self.path), (time.time(),))[0], text
        return None

    def close(self) -> None:
        self._retry_at = 0.0
        self.catch_up()
        while self._waiting:
            self._give_up_oldest()
        if self._file:
            with suppress(OSError):
                self._file.close()

    def _opened(self) -> io.FileIO:
        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = io.FileIO(self.path, self._mode)
        return self._file

    def _give_up_oldest(self) -> None:
        sequence = self._waiting.popleft()[0]
        self._num_lost += 1
        if self._lost and (sequence == self._lost[-1][1] + 1 or len(self._lost) == _RUNS_NAMED):
            self._lost[-1][1] = sequence
        else:
            self._lost.append([sequence, sequence])
        runs = ", ".join(f"{first} to {last}" for first, last in self._lost)
        self._outages.lose(
            self.path,
            f"{self.path} lacks {self._num_lost} frames that were received, among {runs}, from "
            f"byte {self._lost[0][0] * self._frame_bytes}: {self._cause}",
        )
