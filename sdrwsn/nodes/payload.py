"""What the sources send: a seeded test pattern, or a user's file."""

import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from sdrwsn._draws import draw_bytes
from sdrwsn._errors import InputError
from sdrwsn.config.node_view import NodeView

DEFAULT_FRAMES = 1000
MAX_FRAMES = 10**9


class Payload(ABC):
    num_frames: int

    @abstractmethod
    def frame(self, sequence: int) -> bytes: ...

    def frames_from(self, sequence: int) -> Iterator[bytes]:
        return map(self.frame, range(sequence, self.num_frames))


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
        self.num_frames = max(1, -(-status.st_size // frame_bytes))

    def frame(self, sequence: int) -> bytes:
        with self.path.open("rb", buffering=0) as file:
            return os.pread(file.fileno(), self._frame_bytes, sequence * self._frame_bytes)


def open_payloads(view: NodeView, seed: int, num_frames: int) -> list[Payload]:
    """One per source. Patterns have `num_frames`, and files may have no more."""
    frame_bytes = view.layout.payload_bytes
    files = {
        source: FilePayload(Path(name), frame_bytes)
        for source, name in enumerate(view.payload_files)
        if name
    }
    for file in files.values():
        if file.num_frames > num_frames:
            raise InputError(
                f"{file.path} needs {file.num_frames} frames, but at most "
                f"{num_frames} would be sent; leave --frames out to send all of it"
            )
    return [
        files.get(source) or Pattern(seed, source, frame_bytes, num_frames)
        for source in range(view.network.sources)
    ]
