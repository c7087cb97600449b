"""Annotations put in order on disk, so that a long recording does not fill memory with them."""

import heapq
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from sdrwsn.iq.storage import Window

_RUN_BYTES = 1 << 20

Entry = tuple[int, int, bytes]  # Start, count and one line of JSON.


class AnnotationSpool:
    """A merge sort by start. Its file in `folder` has no name, so a crash leaves nothing."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._runs: list[tuple[int, int]] = []
        self._pending: list[Entry] = []
        self._pending_bytes = 0

    def add(self, start: int, count: int, text: bytes) -> None:
        self._pending.append((start, count, text))
        self._pending_bytes += len(text) + 32  # Even a short entry takes room.
        if self._pending_bytes >= _RUN_BYTES:
            self._spill()

    def __iter__(self) -> Iterator[Entry]:
        runs = [self._read_run(*run) for run in self._runs]
        return heapq.merge(*runs, sorted(self._pending, key=_start), key=_start)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _spill(self) -> None:
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        start_byte = self._file.seek(0, os.SEEK_END)
        lines = b"".join(b"%d %d %b\n" % entry for entry in sorted(self._pending, key=_start))
        self._file.write(lines)
        self._file.flush()
        self._runs.append((start_byte, len(lines)))
        self._pending, self._pending_bytes = [], 0

    def _read_run(self, start_byte: int, size_bytes: int) -> Iterator[Entry]:
        assert self._file
        for line in io.BufferedReader(Window(self._file, start_byte, size_bytes, owns=False)):
            start, count, text = line[:-1].split(b" ", 2)
            yield int(start), int(count), text


def _start(entry: Entry) -> int:
    return entry[0]
