"""Files that stay readable, and programs that go on, when the disk fills up."""

import errno
import io
import logging
import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
RETRY_SECONDS = 0.5  # Between attempts to write again, each of which costs the receiver time.
MOST_WAITING_BYTES = 2**23  # Of a file's frames: minutes' worth, and little for a small board.
_BLOCK_BYTES = 4096
_NEWS_KEPT = 100


class Outages:
    """The files that cannot be written just now, and what others have lost. Each is logged."""

    def __init__(self) -> None:
        self.current: dict[str, tuple[float, str]] = {}
        """By file: since when, and a sentence."""
        self.losses: dict[str, tuple[float, str]] = {}
        """Likewise, for what a user asked for and will not get."""
        self.news: deque[str] = deque(maxlen=_NEWS_KEPT)
        """Sentences for a monitor to take."""

    def begin(self, path: Path, error: BaseException) -> None:
        if str(path) not in self.current:
            text = f"cannot write {path}: {cause_of(error)}; the run goes on"
            self.current[str(path)] = time.time(), text
            self._tell(text)

    def end(self, path: Path) -> None:
        if outage := self.current.pop(str(path), None):
            self._tell(f"{path} is being written again, after {time.time() - outage[0]:.0f} s")
            if loss := self.losses.get(str(path)):
                self._tell(loss[1])

    def lose(self, path: Path | str, text: str) -> None:
        """`text` says all that the file has lost so far."""
        self.losses[str(path)] = self.losses.get(str(path), (time.time(),))[0], text

    def _tell(self, text: str) -> None:
        logging.getLogger("sdrwsn").warning("%s", text)
        self.news.append(text)


def is_disk_full(error: BaseException) -> bool:
    """Also of an error that was raised from one."""
    return any(getattr(link, "errno", None) in DISK_FULL for link in (error, error.__cause__))


def cause_of(error: BaseException) -> str:
    if is_disk_full(error):
        return "the disk is full"
    return str(getattr(error.__cause__ or error, "strerror", None) or error)


def write_whole(file: io.FileIO, content: bytes) -> None:
    """A full disk may take a part of `content`. The file then keeps its old length."""
    size, view = os.fstat(file.fileno()).st_size, memoryview(content)
    try:
        while view:
            view = view[file.write(view) or 0 :]
    except OSError:
        with suppress(OSError):  # It may be a pipe.
            file.truncate(size)
        raise


def append_lines(path: Path, lines: bytes, budget_bytes: float) -> None:
    """All of `lines` or nothing. At half the budget, the file replaces its `older_half`."""
    if path.is_file() and 0 < path.stat().st_size > budget_bytes / 2 - len(lines):
        path.replace(older_half(path))
    with path.open("ab", buffering=0) as file:
        write_whole(file, lines)


def older_half(path: Path) -> Path:
    return path.with_name(f"{path.name}.1")


def open_halves(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A file and any older half, oldest first. A rotation meanwhile repeats and drops nothing."""
    with ExitStack() as stack:
        opened: dict[int, tuple[Path, BinaryIO]] = {}
        for half in (path, older_half(path)):
            with suppress(FileNotFoundError):
                file = stack.enter_context(half.open("rb"))
                opened[os.fstat(file.fileno()).st_ino] = half, file
        yield from reversed(opened.values())


def last_lines(path: Path, most_bytes: int) -> list[str]:
    """The lines in the last `most_bytes` of a file and its older half. The first may be cut."""
    end = b""
    for _, file in open_halves(path):
        file.seek(max(0, file.seek(0, os.SEEK_END) - most_bytes))
        end += file.read()
    return end[-most_bytes:].decode(errors="replace").splitlines()


def replace_json(path: Path, content: bytes) -> None:
    """Replace a file at one stroke, in a way that still works once the disk is full.

    The file and a spare take turns. Both are padded with spaces, so they need no new blocks.
    """
    spare, outgoing = (path.with_name(f".{path.name}{end}") for end in ("", ".old"))
    room = (len(content) * 5 // 4 // _BLOCK_BYTES + 1) * _BLOCK_BYTES
    with io.FileIO(os.open(spare, os.O_WRONLY | os.O_CREAT, 0o666), "w") as file:
        size = os.fstat(file.fileno()).st_size
        if size < room:
            with suppress(OSError):  # What it has may do.
                file.seek(size)
                write_whole(file, b" " * (room - size))
            file.seek(0)
        write_whole(file, content.ljust(size))
    with suppress(OSError):
        outgoing.unlink(missing_ok=True)
        os.link(path, outgoing)
    spare.replace(path)
    with suppress(OSError):
        if outgoing.exists():
            outgoing.replace(spare)
        else:
            spare.write_bytes(b" " * room)


class LossyLog(io.FileIO):
    """For standard error: what cannot be written is dropped, and owned up to later."""

    _dropped_bytes = 0

    def write(self, content: Any) -> int:
        try:
            if self._dropped_bytes:
                super().write(note_of_dropped(self._dropped_bytes))
                self._dropped_bytes = 0
            return super().write(content)
        except OSError:
            self._dropped_bytes += len(content)
            return len(content)


def note_of_dropped(num_bytes: int) -> bytes:
    return b"\nsdrwsn: %d bytes of this log could not be written\n" % num_bytes
