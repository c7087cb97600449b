"""gzip and zlib data as a file that can be read from anywhere, in bounded memory."""

import re
import zlib
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import IO, Any

from sdrwsn._errors import InputError
from sdrwsn.iq.names import read_name
from sdrwsn.iq.storage import BlockAt, StoredFile, computed_file, reading, warn

# Samples that compress a hundredfold are padding, and unpacking 8 GiB of it takes half a minute.
MAX_PADDING_BYTES, PADDING_RATIO = 8 << 30, 100
_JUDGED_AFTER_BYTES = 256 << 20
_GZIP_MAGIC = b"\x1f\x8b\x08"
_GZIP, _ZLIB = 16 + zlib.MAX_WBITS, zlib.MAX_WBITS
_PACKED_BLOCK_BYTES, _BLOCK_BYTES = 1 << 16, 1 << 18
_MARK_EVERY_BYTES = 4 << 20
_MAX_MARKS = 64  # Each holds about 100 kB.


@dataclass
class _Cursor:
    """A place in the data, with the decompressor's state there."""

    window_bits: int
    packed_byte: int
    packed_end_byte: int
    byte: int = 0
    state: Any = None

    def copy(self) -> "_Cursor":
        return replace(self, state=self.state and self.state.copy())

    def next_block(self, stream: IO[bytes]) -> bytes:
        """Empty at the end. Raises EOFError where the data is cut off."""
        while True:
            stream.seek(self.packed_byte)
            packed = stream.read(min(_PACKED_BLOCK_BYTES, self.packed_end_byte - self.packed_byte))
            if self.state and self.state.eof:
                # gzip members may follow one another, and zeros may follow the last.
                if self.window_bits != _GZIP or not packed.strip(b"\0"):
                    return b""
                self.state = None
            self.state = self.state or zlib.decompressobj(self.window_bits)
            block = self.state.decompress(packed, _BLOCK_BYTES)
            left = self.state.unused_data if self.state.eof else self.state.unconsumed_tail
            self.packed_byte += len(packed) - len(left)
            self.byte += len(block)
            if block:
                return block
            if not packed and not self.state.eof:
                raise EOFError("its compressed data is cut off")


class _Marks:
    """Evenly spread cursors to resume from. A pickled copy starts with none but the first."""

    def __init__(self, first: _Cursor) -> None:
        self._cursors, self._every_bytes = [first], _MARK_EVERY_BYTES

    def __reduce__(self) -> tuple[Any, ...]:
        return _Marks, (self._cursors[0],)

    def note(self, cursor: _Cursor) -> None:
        if cursor.byte >= self._cursors[-1].byte + self._every_bytes:
            self._cursors.append(cursor.copy())
        if len(self._cursors) > _MAX_MARKS:
            self._cursors, self._every_bytes = self._cursors[::2], 2 * self._every_bytes

    def before(self, byte: int) -> _Cursor:
        return next(cursor for cursor in reversed(self._cursors) if cursor.byte <= byte)


def is_gzip(file: StoredFile) -> bool:
    """One raw file in 16 million starts with gzip's three bytes, so the flags must be usual too."""
    head = file.head(4)
    return head in (_GZIP_MAGIC + b"\0", _GZIP_MAGIC + b"\x08") or (
        head.startswith(_GZIP_MAGIC) and bool(gzip_head(file))
    )


def gzip_head(file: StoredFile) -> bytes:
    """The first of the unpacked bytes; none if they are damaged."""
    with suppress(zlib.error):
        return zlib.decompressobj(_GZIP).decompress(file.head(_PACKED_BLOCK_BYTES), 512)
    return b""


def gunzipped(file: StoredFile) -> StoredFile:
    """What a gzip file holds, under the name that it had before it was packed."""
    name = re.sub(r"(?i)\.gz(ip)?$", "", file.on_disk.name)
    stored = re.match(rb"...\x08.{6}([^\0]+)\0", file.head(512), re.DOTALL)
    if stored and not read_name(PurePath(name)).datatype:
        stored_name = stored[1].decode("latin-1")
        name = stored_name if read_name(PurePath(stored_name)).datatype else name
    return replace(_inflated(file, _Cursor(_GZIP, 0, file.size_bytes)), unpacked_name=name or "gz")


def zlib_part(file: StoredFile, start_byte: int, end_byte: int) -> StoredFile:
    return _inflated(file, _Cursor(_ZLIB, start_byte, end_byte))


def _inflated(file: StoredFile, first: _Cursor) -> StoredFile:
    """One pass finds the size, which gzip stores only modulo 4 GiB, and checks the checksum."""
    marks, cursor = _Marks(first), first.copy()
    with reading(file.label), file.open() as stream:
        try:
            while cursor.next_block(stream):
                marks.note(cursor)
                _refuse_padding(file.label, first, cursor)
        except EOFError:
            if first.window_bits != _GZIP or not cursor.byte:
                raise
            warn(f"{file.label}: its gzip data is cut off; reading what is left of it")
        except zlib.error as error:
            raise zlib.error(f"its compressed data fails: {error}") from error
    return computed_file(file, cursor.byte, partial(_start_reading, file, marks))


def _refuse_padding(label: str, first: _Cursor, cursor: _Cursor) -> None:
    ratio = cursor.byte / (cursor.packed_byte - first.packed_byte)
    expected_bytes = ratio * (first.packed_end_byte - first.packed_byte)
    is_padding = cursor.byte > _JUDGED_AFTER_BYTES and ratio > PADDING_RATIO
    if is_padding and expected_bytes > MAX_PADDING_BYTES:
        raise InputError(
            f"{label}: unpacks to {ratio:.0f} times its size, about {expected_bytes / 2**30:.0f} "
            f"GiB, and the limit for such files is {MAX_PADDING_BYTES >> 30} GiB; unpack it first"
        )


def _start_reading(file: StoredFile, marks: _Marks, opened: ExitStack) -> BlockAt:
    stream, cursor = opened.enter_context(file.open()), marks.before(0).copy()

    def block_at(byte: int) -> tuple[int, bytes]:
        nonlocal cursor
        if not (mark := marks.before(byte)).byte <= cursor.byte <= byte:
            cursor = mark.copy()
        while (block := cursor.next_block(stream)) and cursor.byte <= byte:
            marks.note(cursor)
        return cursor.byte - len(block), block

    return block_at
