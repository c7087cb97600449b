"""What the sources send: a seeded test pattern, a user's file, or live messages."""

import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from sdrwsn._draws import draw_bytes
from sdrwsn._errors import InputError
from sdrwsn.config.node_view import NodeView
from sdrwsn.nodes.coded_file import HEADER_BYTES, MAX_FILE_BYTES, Description, Spool, encode_file

DEFAULT_FRAMES = 1000
MAX_FRAMES = 10**9


class Payload(ABC):
    num_frames: int

    @abstractmethod
    def frame(self, sequence: int) -> bytes: ...

    def prepare(self) -> None:  # noqa: B027 (most have nothing to do)
        """Do now whatever would hold up the first frame, while no radio is waiting."""

    def frames_from(self, sequence: int) -> Iterator[bytes]:
        while sequence < self.num_frames:  # Which falls when the messages beside a pattern end.
            yield self.frame(sequence)
            sequence += 1


class Pattern(Payload):
    def __init__(self, seed: int, source: int, frame_bytes: int, num_frames: int) -> None:
        self._label, self._frame_bytes = f"{seed}/pattern/{source}", frame_bytes
        self.num_frames = num_frames

    def frame(self, sequence: int) -> bytes:
        return draw_bytes(f"{self._label}/{sequence}", self._frame_bytes)


class FilePayload(Payload):
    def __init__(self, path: Path, frame_bytes: int) -> None:
        self.path, self._frame_bytes = path, frame_bytes
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"payload.files: {path} is not an ordinary file")
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"payload.files: {path}: {error.strerror}") from None
        self.length_bytes = status.st_size
        self.num_frames = max(1, -(-status.st_size // frame_bytes))

    def frame(self, sequence: int) -> bytes:
        with self.path.open("rb", buffering=0) as file:
            return os.pread(file.fileno(), self._frame_bytes, sequence * self._frame_bytes)


class RepairedPayload(FilePayload):
    """A file with its length, its checksum and `fraction` more frames to make up for lost ones."""

    def __init__(self, path: Path, frame_bytes: int, fraction: float) -> None:
        super().__init__(path, frame_bytes)
        if frame_bytes <= HEADER_BYTES:
            raise InputError(
                f"repair needs frames of more than {HEADER_BYTES} payload bytes, and these hold "
                f"{frame_bytes}; raise frame.symbols"
            )
        if self.length_bytes > MAX_FILE_BYTES:
            raise InputError(f"{path}: repair takes files of less than 4 GiB")
        self._description = Description.choose(self.length_bytes, frame_bytes, fraction)
        self.num_frames = self._description.interleaving.num_frames

    @cached_property
    def _coded(self) -> tuple[bytes, Spool]:
        return encode_file(self.path, self._description)

    def prepare(self) -> None:
        self.frame(0)

    def frame(self, sequence: int) -> bytes:
        header, shards = self._coded
        return header + shards[sequence]


class Messages(Payload):
    """Only their source knows what these frames hold."""

    def __init__(self, num_frames: int) -> None:
        self.num_frames = num_frames

    def frame(self, sequence: int) -> bytes:
        raise LookupError("frames of messages are made as they are sent")


def open_payloads(view: NodeView, seed: int, num_frames: int) -> list[Payload]:
    """One per source. Patterns have `num_frames`, and files may have no more."""
    frame_bytes = view.layout.payload_bytes
    files = {
        source: FilePayload(Path(name), frame_bytes)
        if view.repair is None
        else RepairedPayload(Path(name), frame_bytes, view.repair)
        for source, name in enumerate(view.payload_files)
        if name
    }
    if view.repair is not None and not files:
        raise InputError("repair is for files, and none is sent; pass --send or set payload.files")
    for file in files.values():
        if file.num_frames > num_frames:
            raise InputError(
                f"{file.path} needs {file.num_frames} frames"
                f"{' with its repair' if view.repair else ''}, but at most "
                f"{num_frames} would be sent; leave --frames out to send all of it"
            )
    return [
        Messages(num_frames)
        if name in view.message_inputs
        else files.get(source) or Pattern(seed, source, frame_bytes, num_frames)
        for source, name in enumerate(view.topology.groups["source"])
    ]
