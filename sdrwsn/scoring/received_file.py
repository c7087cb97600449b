"""Writing what a source sent to a file, with each frame in its place."""

from pathlib import Path
from typing import NamedTuple

from sdrwsn._errors import InputError, RunError
from sdrwsn.blocks.records import Record, payload_of


class Account(NamedTuple):
    """What has been written, for a restarted receiver to carry on from."""

    missing: list[tuple[int, int]]
    next_sequence: int
    complete: bool


class ReceivedFile:
    """Frames that never arrive are left as zeros, and listed."""

    def __init__(self, path: Path, frame_bytes: int, earlier: Account | None = None) -> None:
        self.path, self._frame_bytes = path, frame_bytes
        earlier = earlier if path.exists() else None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("r+b" if earlier else "wb", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self._missing, self._next_sequence, self._complete = earlier or Account([], 0, False)

    def write(self, record: Record) -> None:
        sequence = int(record["sequence"])
        if sequence < self._next_sequence:
            return
        if sequence > self._next_sequence:
            self._missing.append((self._next_sequence, sequence - 1))
        try:
            self._file.seek(sequence * self._frame_bytes)
            self._file.write(payload_of(record))
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None
        self._next_sequence, self._complete = sequence + 1, bool(record["last"])

    def missing(self, frames_sent: int | None) -> list[tuple[int, int | None]]:
        """Without `frames_sent`, the last number of a missing end is None."""
        last = None if frames_sent is None else frames_sent - 1
        lost_end = not self._complete and (last is None or last >= self._next_sequence)
        return [*self._missing, *[(self._next_sequence, last)] * lost_end]

    def account(self) -> Account:
        """Safe to ask from another thread."""
        next_sequence = self._next_sequence
        missing = [run for run in list(self._missing) if run[1] < next_sequence]
        return Account(missing, next_sequence, self._complete)

    def close(self) -> None:
        self._file.close()
