"""Writing what a source sent to a file, with each frame in its place."""

from pathlib import Path

from sdrwsn._errors import InputError, RunError
from sdrwsn.blocks.records import Record, payload_of
from sdrwsn.scoring.ledger import Account, Ledger


class ReceivedFile:
    """Frames that never arrive are left as zeros, and `ledger` lists them.

    It is not the source's ledger, because a file can lack frames that were delivered: those of a
    second transmission, of a failed write, or from before a restart that began the file anew.
    """

    def __init__(self, path: Path, frame_bytes: int, earlier: Account | None = None) -> None:
        self.path, self._frame_bytes = path, frame_bytes
        earlier = earlier if path.exists() else None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("r+b" if earlier else "wb", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self.ledger = Ledger.for_file(earlier)

    def write(self, record: Record) -> None:
        sequence = int(record["sequence"])
        if self.ledger.has_passed(sequence):
            return
        try:
            self._file.seek(sequence * self._frame_bytes)
            self._file.write(payload_of(record))
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None
        self.ledger.deliver(sequence, bool(record["last"]))

    def close(self) -> None:
        self._file.close()
