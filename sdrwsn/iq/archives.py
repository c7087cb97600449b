"""Tar and zip archives as folders. Members are read in place, never unpacked."""

import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from sdrwsn._errors import InputError
from sdrwsn.iq.storage import Folder, StoredFile, Window, reading, stays_inside, warn

ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
MAX_MEMBERS = 10_000
_MAX_LISTING_BYTES = 4 << 20
_ZIP_ENCRYPTED_OR_PATCHED = 0x61  # Flag bits 0, 5 and 6.

_Opener = Callable[[], IO[bytes]]
_Member = tuple[str, int, _Opener | None]  # Links and folders have no opener.


class Archive(Folder):
    """The kind of archive is told from its first bytes, whatever its name says."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        whole = StoredFile.at(path)
        self._files: dict[str, StoredFile] = {}
        list_members = _zip_members if whole.head(4) == b"PK\x03\x04" else _tar_members
        with reading(path):
            for count, (name, size_bytes, opener) in enumerate(list_members(whole), 1):
                if count > MAX_MEMBERS:
                    raise _too_many_members(whole.label)
                if not stays_inside(name):
                    raise InputError(
                        f"{path}: the member {name!r} points outside the archive; "
                        "pack it again with relative names"
                    )
                if opener:
                    name = posixpath.normpath(name)
                    label = f"{path}:{name}"
                    self._files[name] = replace(
                        whole, label=label, size_bytes=size_bytes, open=opener
                    )

    def names(self) -> list[str]:
        return sorted(self._files)

    def find(self, name: str) -> StoredFile | None:
        return self._files.get(posixpath.normpath(name))


class _ListingStream:
    """tarfile and zipfile read a header or an index in one piece, however long it claims to be."""

    def __init__(self, stream: IO[bytes], label: str) -> None:
        self._stream, self._label = stream, label

    def read(self, count: int = -1) -> bytes:
        if count > _MAX_LISTING_BYTES:
            raise _too_many_members(self._label)
        return self._stream.read(count)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _too_many_members(label: str) -> InputError:
    return InputError(
        f"{label}: lists more than {MAX_MEMBERS} members, or names of over "
        f"{_MAX_LISTING_BYTES >> 20} MiB; unpack the recording that you need"
    )


def _open_zip_member(whole: StoredFile, member: zipfile.ZipInfo) -> IO[bytes]:
    # zipfile has no bounded-memory reader for the other methods.
    streams = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if member.flag_bits & _ZIP_ENCRYPTED_OR_PATCHED or not streams:
        raise InputError(
            f"{whole.label}: {member.filename} is encrypted or compressed by a method other "
            "than deflate; unpack the archive first"
        )
    with zipfile.ZipFile(whole.on_disk) as archive:
        return archive.open(member)  # It keeps the file open for itself.


def _zip_members(whole: StoredFile) -> Iterator[_Member]:
    with whole.open() as stream:
        try:
            listing = zipfile.ZipFile(cast(IO[bytes], _ListingStream(stream, whole.label)))
        except (NotImplementedError, UnicodeError) as error:
            raise zipfile.BadZipFile(error) from error
        for member in listing.infolist():
            is_link = (member.external_attr >> 28) == 0o12
            is_file = not is_link and not member.filename.endswith("/")
            opener = partial(_open_zip_member, whole, member) if is_file else None
            yield member.filename, member.file_size, opener


def _open_tar_member(open_tar: _Opener, start_byte: int, size_bytes: int) -> IO[bytes]:
    # Each member has its own decompressor, so the streams of a collection never rewind.
    return io.BufferedReader(Window(open_tar(), start_byte, size_bytes, owns=True))


def _tar_members(whole: StoredFile) -> Iterator[_Member]:
    open_tar = _decompressing(whole)
    members: list[tarfile.TarInfo] = []
    end_byte = None
    with open_tar() as stream:
        try:
            listing = cast(IO[bytes], _ListingStream(stream, whole.label))
            with tarfile.open(fileobj=listing, mode="r:") as archive:
                while len(members) <= MAX_MEMBERS and (member := archive.next()):
                    members.append(member)
            if len(members) <= MAX_MEMBERS:
                stream.seek(0, io.SEEK_END)  # A decompressor checks its CRC at the end.
        except (tarfile.ReadError, EOFError):
            if not members:
                raise InputError(
                    f"{whole.label}: is empty or not a SigMF archive (tar, gzip, xz or zip)"
                ) from None
            warn(f"{whole.label}: the archive is cut off; reading what is left of it")
            end_byte = _readable_bytes(open_tar)
    for member in members:
        size_bytes = member.size
        if end_byte is not None:
            size_bytes = max(0, min(size_bytes, end_byte - member.offset_data))
        if member.issparse():
            raise InputError(f"{whole.label}: {member.name} is sparse; unpack the archive first")
        opener = partial(_open_tar_member, open_tar, member.offset_data, size_bytes)
        yield member.name, size_bytes, opener if member.isreg() else None


def _decompressing(whole: StoredFile) -> _Opener:
    magic = whole.head(6)
    if magic.startswith(b"\x1f\x8b"):
        return cast(_Opener, partial(gzip.open, whole.on_disk))
    if magic == b"\xfd7zXZ\0":
        return cast(_Opener, partial(lzma.open, whole.on_disk))
    return whole.open


def _readable_bytes(open_tar: _Opener) -> int:
    count = 0
    with open_tar() as stream, suppress(EOFError):
        while block := cast(io.BufferedIOBase, stream).read1(1 << 16):
            count += len(block)
    return count
