"""The bytes of standard input or a named pipe, as they come."""

import fcntl
import os
import select
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sdrwsn._errors import InputError
from sdrwsn.iq.storage import reading, warn

STANDARD_INPUT = ("-", "/dev/stdin", "/dev/fd/0")
_POLL_SECONDS = 0.05  # How soon a wait notices `ended`.
_GZIP_MAGIC = b"\x1f\x8b\x08"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_BLOCK_BYTES = 1 << 20  # Also the largest pipe buffer that Linux gives any user.


def is_pipe(name: str) -> bool:
    with suppress(OSError):
        return name in STANDARD_INPUT or Path(name).is_fifo()
    return False


def redirected_file(name: str) -> Path | None:
    """The file behind `< file`, if nothing has been read from it."""
    if name in STANDARD_INPUT and sys.stdin:
        with suppress(OSError):
            descriptor = sys.stdin.fileno()
            path = Path(f"/proc/self/fd/{descriptor}").readlink()
            if path.is_file() and os.lseek(descriptor, 0, os.SEEK_CUR) == 0:
                return path
    return None


class PipeBytes:
    """Unpacks gzip on the way. Setting `ended` stops it as if the writer had closed the pipe."""

    def __init__(self, name: str) -> None:
        self.label = "standard input" if name in STANDARD_INPUT else name
        self.path = Path("/dev/stdin" if name in STANDARD_INPUT else name)
        self.ended = self.is_gzip = False
        self.while_waiting: Callable[[], object] = lambda: None
        self._ahead, self._packed = bytearray(), b""
        self._unpacker = zlib.decompressobj(_GZIP_WINDOW)
        if name in STANDARD_INPUT and (not sys.stdin or sys.stdin.isatty()):
            raise InputError(
                f"standard input is {'a terminal' if sys.stdin else 'closed'}; pipe samples "
                "into it, as in: rtl_sdr - | sdrwsn info - --format cu8"
            )
        with reading(self.label):
            source = os.dup(sys.stdin.fileno()) if name in STANDARD_INPUT else name
            self._file = open(source, "rb", buffering=0)  # noqa: PTH123, SIM115 (see close)
        if sys.platform == "linux":
            with suppress(OSError):  # A recorder drops samples whenever the pipe is full.
                fcntl.fcntl(self._file, fcntl.F_SETPIPE_SZ, _BLOCK_BYTES)

    def unpack_if_gzip(self) -> None:
        if self.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
            self.is_gzip, self._packed, self._ahead = True, bytes(self._ahead), bytearray()

    def peek(self, count: int) -> bytes:
        """All that has come and is not yet taken: at least `count` bytes, unless the pipe ends."""
        self._gather(count)
        return bytes(self._ahead)

    def take(self, most: int, unit: int = 1) -> bytes:
        """Up to `most` bytes, in whole `unit`s. It waits for one, and gives none at the end."""
        self._gather(unit)
        count = min(most, len(self._ahead)) // unit * unit
        taken = bytes(self._ahead[:count])
        del self._ahead[:count]
        return taken

    def close(self) -> None:
        self._file.close()

    def _gather(self, count: int) -> None:
        with reading(self.label):
            while len(self._ahead) < count and not self.ended:
                self._ahead += self._unpacked() if self.is_gzip else self._arrived()

    def _arrived(self) -> bytes:
        while not self.ended:
            if select.select([self._file], [], [], _POLL_SECONDS)[0]:
                block = self._file.read(_BLOCK_BYTES)
                self.ended |= block == b""
                return block or b""
            self.while_waiting()
        return b""

    def _unpacked(self) -> bytes:
        if self._unpacker.eof:  # Members may follow one another, with zeros between them.
            self._packed = (self._packed or self._arrived()).lstrip(b"\0")
            if not self._packed:
                return b""
            self._unpacker = zlib.decompressobj(_GZIP_WINDOW)
        block = self._unpacker.decompress(self._packed, _BLOCK_BYTES)
        if self._unpacker.eof:
            self._packed = self._unpacker.unused_data
        elif block:
            self._packed = self._unpacker.unconsumed_tail
        else:
            self._packed = self._arrived()
            if self.ended:
                warn(f"{self.label}: its gzip data is cut off; reading its whole samples")
        return block
