"""A file as frames with an erasure code, which both ends keep on disk. See docs/formats.md."""

import hashlib
import os
import struct
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sdrwsn._errors import RunError
from sdrwsn.phy.erasure import MAX_BLOCK_SHARDS, BlockCode, Interleaving

MAX_FILE_BYTES = 2**32 - 1
DIGEST_BYTES = 32
# Two bytes that no text holds, and the version. They tell these frames from any others.
_MARK = b"\xf7\xec\x01"
_HEADER = struct.Struct(">3sIBB2s")
HEADER_BYTES = _HEADER.size


class Description(NamedTuple):
    """What every frame says of its file, so that no frame matters more than another."""

    length_bytes: int
    interleaving: Interleaving
    shard_bytes: int
    tag: bytes = b""
    """The start of the checksum, which keeps another file's frames out."""

    @classmethod
    def choose(cls, length_bytes: int, frame_bytes: int, fraction: float) -> "Description":
        shard_bytes = frame_bytes - HEADER_BYTES
        interleaving = Interleaving.choose(_data_shards(length_bytes, shard_bytes), fraction)
        return cls(length_bytes, interleaving, shard_bytes)

    @classmethod
    def read(cls, payload: bytes) -> "Description | None":
        """None for a payload of any other kind."""
        if len(payload) <= HEADER_BYTES or not payload.startswith(_MARK):
            return None
        _, length_bytes, data_rows, repair_rows, tag = _HEADER.unpack_from(payload)
        if not 0 < data_rows <= MAX_BLOCK_SHARDS - repair_rows:
            return None
        shard_bytes = len(payload) - HEADER_BYTES
        num_blocks = -(-_data_shards(length_bytes, shard_bytes) // data_rows)
        return cls(length_bytes, Interleaving(num_blocks, data_rows, repair_rows), shard_bytes, tag)

    @property
    def data_shards(self) -> int:
        """Those with some of the file or its checksum. Zeros fill the last row of data."""
        return _data_shards(self.length_bytes, self.shard_bytes)

    def header(self) -> bytes:
        _, data_rows, repair_rows = self.interleaving
        return _HEADER.pack(_MARK, self.length_bytes, data_rows, repair_rows, self.tag)


def _data_shards(length_bytes: int, shard_bytes: int) -> int:
    return -(-(length_bytes + DIGEST_BYTES) // shard_bytes)


class Spool:
    """Records of one size by number, on disk. One that was never written reads as zeros.

    Without a `path` it is a temporary file, which no crash can leave behind.
    """

    def __init__(self, record_bytes: int, path: Path | None = None) -> None:
        self._record_bytes = record_bytes
        self._place = path or f"a temporary file in {tempfile.gettempdir()} (set by TMPDIR)"
        with self._naming_the_place():
            if path:
                self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            else:
                with tempfile.TemporaryFile() as file:
                    self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)

    def __len__(self) -> int:
        return os.fstat(self._descriptor).st_size // self._record_bytes

    def __getitem__(self, number: int) -> bytes:
        record = os.pread(self._descriptor, self._record_bytes, number * self._record_bytes)
        return record if len(record) == self._record_bytes else bytes(self._record_bytes)

    def __setitem__(self, number: int, record: bytes) -> None:
        at = number * self._record_bytes
        with self._naming_the_place():
            while record:  # A filling disk takes a part, and gives its error for the rest.
                written = os.pwrite(self._descriptor, record, at)
                record, at = record[written:], at + written

    @contextmanager
    def _naming_the_place(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write {self._place}: {error.strerror}") from error


def encode_file(path: Path, description: Description) -> tuple[bytes, Spool]:
    """The header of the file's frames, and each frame's shard."""
    interleaving, size = description.interleaving, description.shard_bytes
    shards, checksum = Spool(size), hashlib.sha256()
    num_full, rest_bytes = divmod(description.length_bytes, size)
    with path.open("rb") as file:
        for sequence in range(num_full):
            shards[sequence] = shard = file.read(size)
            checksum.update(shard)
        checksum.update(rest := file.read(rest_bytes))
        if file.tell() < description.length_bytes:
            raise RunError(f"{path} got shorter while it was being read")
    end = rest + checksum.digest()
    for sequence, at in enumerate(range(0, len(end), size), num_full):
        shards[sequence] = end[at : at + size].ljust(size, b"\0")
    if interleaving.repair_rows:
        code, data_rows = BlockCode(interleaving, size), interleaving.data_rows
        for block in range(interleaving.num_blocks):
            frames = interleaving.frames_of(block).tolist()
            repair = code.encode([shards[sequence] for sequence in frames[:data_rows]])
            for sequence, shard in zip(frames[data_rows:], repair, strict=True):
                shards[sequence] = shard
    return description._replace(tag=checksum.digest()[:2]).header(), shards
