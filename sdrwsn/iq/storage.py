"""Stored files and the folders that hold them. Nothing that a file names may leave its folder."""

import hashlib
import io
import lzma
import os
import stat
import tarfile
import warnings
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, cast

from sdrwsn._errors import InputError, InputWarning

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Report a failure to read as bad input."""
    try:
        yield
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{label}: cannot be read: {error.strerror}") from error
        raise InputError(f"{label}: is damaged ({error}); fetch or make it again") from error


@dataclass(frozen=True)
class StoredFile:
    """A file on disk or in an archive. `on_disk` is the file itself or that archive.

    It is pickled with an `IqFile`, so `open` must not be a closure.
    """

    label: str
    size_bytes: int
    open: Callable[[], IO[bytes]]
    on_disk: Path
    disk_bytes: int
    unpacked_name: str | None = None

    @property
    def name(self) -> PurePath:
        """The name that may give its type and rate."""
        return PurePath(self.unpacked_name or self.on_disk.name)

    @classmethod
    def at(cls, path: Path) -> "StoredFile":
        with reading(path):
            status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is not a regular file; save the samples to one first")
        absolute = path.absolute()
        opener = cast(Callable[[], IO[bytes]], partial(Path.open, absolute, "rb"))
        return cls(str(path), status.st_size, opener, absolute, status.st_size)

    def check_size(self) -> None:
        """Where its samples lie is known only for the file as it was."""
        now = StoredFile.at(self.on_disk).size_bytes
        if now != self.disk_bytes:
            raise InputError(
                f"{self.on_disk}: has changed from {self.disk_bytes} to {now} bytes since it was "
                "opened; open it again"
            )

    def head(self, count: int) -> bytes:
        with reading(self.label), self.open() as stream:
            return stream.read(count)

    def sha512(self) -> str:
        digest = hashlib.sha512()
        with reading(self.label), self.open() as stream:
            while block := stream.read(1 << 20):
                digest.update(block)
        return digest.hexdigest()


class _Seekable(io.RawIOBase):
    def __init__(self, size_bytes: int) -> None:
        self._size_bytes, self._position = size_bytes, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size_bytes)[whence]
        return self._position


class Window(_Seekable):
    """`size_bytes` of `stream` from `start_byte`, as a file. It closes `stream` if it `owns` it."""

    def __init__(self, stream: IO[bytes], start_byte: int, size_bytes: int, *, owns: bool) -> None:
        super().__init__(size_bytes)
        self._stream, self._start_byte, self._owns = stream, start_byte, owns

    def readinto(self, buffer: Any) -> int:
        self._stream.seek(self._start_byte + self._position)
        data = self._stream.read(max(0, min(len(buffer), self._size_bytes - self._position)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if self._owns:
            self._stream.close()
        super().close()


BlockAt = Callable[[int], tuple[int, bytes]]
"""Gives the block that holds a byte, and where that block starts."""


def computed_file(
    source: StoredFile, size_bytes: int, start_reading: Callable[[ExitStack], BlockAt]
) -> StoredFile:
    """A file whose bytes are worked out from `source` as they are read, a block at a time.

    `start_reading` leaves what it opens on the stack. It is pickled, so it must not be a closure.
    """
    opener = cast(Callable[[], IO[bytes]], partial(_Computed, size_bytes, start_reading))
    return replace(source, size_bytes=size_bytes, open=opener)


class _Computed(_Seekable):
    def __init__(self, size_bytes: int, start_reading: Callable[[ExitStack], BlockAt]) -> None:
        super().__init__(size_bytes)
        self._block_start, self._block = 0, b""
        self._opened = ExitStack()
        self._block_at = start_reading(self._opened)

    def readinto(self, buffer: Any) -> int:
        filled, wanted = 0, min(len(buffer), self._size_bytes - self._position)
        while filled < wanted:
            if not 0 <= self._position - self._block_start < len(self._block):
                self._block_start, self._block = self._block_at(self._position)
            part = memoryview(self._block)[self._position - self._block_start :][: wanted - filled]
            if not part:
                raise EOFError("it changed while open")
            buffer[filled : filled + len(part)] = part
            filled += len(part)
            self._position += len(part)
        return filled

    def close(self) -> None:
        self._opened.close()
        super().close()


class Folder(ABC):
    """A directory or an archive, with files under relative POSIX names."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def names(self) -> list[str]:
        """The files among which to look for recordings."""

    @abstractmethod
    def find(self, name: str) -> StoredFile | None: ...


class DiskFolder(Folder):
    """`named` is the file that the user chose, who thereby vouches for where its link leads."""

    def __init__(self, path: Path, named: Path | None = None) -> None:
        super().__init__(path)
        self._named = named

    def names(self) -> list[str]:
        with reading(self.path):
            return sorted(entry.name for entry in self.path.iterdir())

    def find(self, name: str) -> StoredFile | None:
        path = self.path / name
        if not os.path.lexists(path):
            return None
        target = Path(os.path.realpath(path))
        beside_named = self._named and target.parent == Path(os.path.realpath(self._named)).parent
        if not beside_named and not target.is_relative_to(os.path.realpath(self.path)):
            raise InputError(
                f"{path}: is a link that leads outside its folder; "
                "name this file itself to follow the link, or put a copy in its place"
            )
        return StoredFile.at(path)


def stays_inside(name: str) -> bool:
    """Whether the relative path `name` cannot climb out of a folder, on any system."""
    path = PurePosixPath(name.replace("\\", "/"))
    return not path.is_absolute() and ".." not in path.parts and "\0" not in name
