"""Putting a file together from whichever of its coded frames arrived."""

import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdrwsn._disk import MOST_WAITING_BYTES, Outages, cause_of
from sdrwsn._errors import RunError
from sdrwsn._types import Array
from sdrwsn.nodes.coded_file import DIGEST_BYTES, HEADER_BYTES, Description, Spool
from sdrwsn.phy.erasure import BlockCode

# A spooled frame ends in one of these, or in 0 if it is absent. The mark comes last so that a
# write cut short leaves the frame absent.
_ARRIVED, _REBUILT = b"\1", b"\2"


class RepairedFile:
    """Frames wait on disk, and are decoded at the end, when no radio is kept waiting.

    A `spool_path` outlasts the program, and what an earlier start put there is used. While the
    disk is full they wait in memory, and those that do not fit there count as not having arrived.
    """

    def __init__(
        self, frame_bytes: int, spool_path: Path | None = None, outages: Outages | None = None
    ) -> None:
        self._frame_bytes, self._spool_path = frame_bytes, spool_path
        self._outages = outages or Outages()
        self._unwritten: dict[int, bytes] = {}
        self.description: Description | None = None
        self.arrived: Array = np.zeros(0, bool)
        """A flag for each frame."""
        self._frames: Spool | None = None
        if spool_path and spool_path.exists():
            earlier = Spool(frame_bytes + 1, spool_path)
            for sequence in range(len(earlier)):
                if (record := earlier[sequence]).endswith(_ARRIVED):
                    self.add(sequence, record[:-1])

    def add(self, sequence: int, payload: bytes) -> None:
        """The first coded frame says which file this is. Frames of any other are left out."""
        described = Description.read(payload) if len(payload) == self._frame_bytes else None
        if described is None or sequence >= described.interleaving.num_frames:
            return
        if self.description is None:
            self.arrived = np.zeros(described.interleaving.num_frames, bool)
            self.description = described
        if described == self.description and not self.arrived[sequence]:
            self._keep(sequence, payload + _ARRIVED)
            if len(self._unwritten) * self._frame_bytes > MOST_WAITING_BYTES:
                del self._unwritten[sequence]
            else:
                self.arrived[sequence] = True

    def rebuild(self) -> Array:
        """Decode each block that needs it and can be. Gives a flag for each data shard now held."""
        assert self.description
        interleaving, header = self.description.interleaving, self.description.header()
        held, data_rows, code = self.arrived.copy(), interleaving.data_rows, None
        for block in range(interleaving.num_blocks):
            frames = interleaving.frames_of(block)
            rows = np.flatnonzero(held[frames])[:data_rows].tolist()
            if len(rows) < data_rows or held[frames[:data_rows]].all():
                continue
            code = code or BlockCode(interleaving, self.description.shard_bytes)
            data = code.decode({row: self._shard(int(frames[row])) for row in rows})
            for sequence, shard in zip(frames.tolist(), data, strict=False):
                if not held[sequence]:
                    self._keep(sequence, header + shard + _REBUILT)
                    held[sequence] = True
        return held[: self.description.data_shards]

    def verified_sha256(self) -> str | None:
        """The checksum of what is held, if it is the one that was sent."""
        assert self.description
        length, checksum = self.description.length_bytes, hashlib.sha256()
        for piece in self._pieces(0, length):
            checksum.update(piece)
        sent = b"".join(self._pieces(length, length + DIGEST_BYTES))
        return checksum.hexdigest() if checksum.digest() == sent else None

    def write(self, path: Path, held: Array) -> None:
        """At its full length. What is not `held` takes no time or disk, and reads as zeros."""
        assert self.description
        size = self.description.shard_bytes
        try:
            with path.open("wb") as file:
                for first, last in runs_of(held):
                    file.seek(first * size)
                    file.writelines(map(self._shard, range(first, last + 1)))
                file.truncate(self.description.length_bytes)
        except OSError as error:
            size_bytes = path.stat().st_size if path.is_file() else 0
            lack = f"bytes {size_bytes} to {self.description.length_bytes}"
            self._outages.lose(path, f"{path} lacks {lack}: {cause_of(error)}")

    def _keep(self, sequence: int, record: bytes) -> None:
        place = self._spool_path or Path(tempfile.gettempdir())
        self._unwritten[sequence] = record
        try:
            if self._frames is None:
                self._frames = Spool(self._frame_bytes + 1, self._spool_path)
            while self._unwritten:
                newest = next(reversed(self._unwritten))
                self._frames[newest] = self._unwritten[newest]
                self._unwritten.popitem()
        except RunError as error:
            self._outages.begin(place, error)
        else:
            self._outages.end(place)

    def _shard(self, sequence: int) -> bytes:
        if sequence in self._unwritten or self._frames is None:
            return self._unwritten[sequence][HEADER_BYTES:-1]
        return self._frames[sequence][HEADER_BYTES:-1]

    def _pieces(self, start: int, stop: int) -> Iterator[bytes]:
        assert self.description
        size = self.description.shard_bytes
        for at in range(start - start % size, stop, size):
            yield self._shard(at // size)[max(0, start - at) : stop - at]


def runs_of(flags: Array) -> Iterator[tuple[int, int]]:
    """The first and last index of each run of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return ((int(first), int(stop) - 1) for first, stop in edges.reshape(-1, 2))
