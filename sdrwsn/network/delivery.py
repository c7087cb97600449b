"""Writing what a source sent to a file, with each frame in its place."""

from pathlib import Path

from sdrwsn._errors import InputError, RunError
from sdrwsn.blocks.records import Record, payload_of


class ReceivedFile:
    """Frames that never arrive are left as zeros, and listed."""

    def __init__(self, path: Path, frame_bytes: int, *, resume: bool = False) -> None:
        self.path, self._frame_bytes = path, frame_bytes
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("r+b" if resume and path.exists() else "wb", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self._missing: list[tuple[int, int]] = []
        self._next_sequence = 0
        self._complete = False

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

    def missing(self, frames_sent: int | None) -> list[tuple[int, int]]:
        """Without `frames_sent`, a missing end is given as its first frame alone."""
        last = self._next_sequence if frames_sent is None else frames_sent - 1
        lost_end = not self._complete and last >= self._next_sequence
        return self._missing + [(self._next_sequence, last)] * lost_end

    def close(self) -> None:
        self._file.close()
