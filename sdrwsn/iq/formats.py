"""Telling which kind of recording a path names."""

import os
from dataclasses import replace
from pathlib import Path

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn.iq.archives import ARCHIVE_SUFFIXES, Archive
from sdrwsn.iq.datatypes import FORMAT_HINT, parse_datatype
from sdrwsn.iq.file_map import MAX_CHANNELS, MAX_HZ, FileMap, Overrides, empty_file_error
from sdrwsn.iq.raw import npy_file_map, raw_file_map
from sdrwsn.iq.sigmf_fields import COLLECTION_SUFFIX, DATA_SUFFIX, META_SUFFIX, base_name
from sdrwsn.iq.sigmf_folders import collection_file_map, folder_file_map
from sdrwsn.iq.sigmf_reader import recording_file_map
from sdrwsn.iq.storage import DiskFolder, StoredFile, reading
from sdrwsn.iq.wav_reader import is_wav, wav_file_map

_PACKED_SUFFIXES = (*ARCHIVE_SUFFIXES, ".tar", ".tar.gz", ".tgz", ".tar.xz", ".zip")


def find_file_map(
    path: str | os.PathLike[str],
    *,
    datatype: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
    channels: int | None = None,
    recording: str | None = None,
) -> FileMap:
    """Describe the recording at `path`. The arguments are those of `open_iq`."""
    if sample_rate is not None:
        sample_rate = check_number("the sample rate", sample_rate, 0, MAX_HZ, above=True)
    if frequency is not None:
        frequency = check_number("the frequency", frequency, -MAX_HZ, MAX_HZ)
    if channels is not None:
        channels = check_count("channels", channels, 1, MAX_CHANNELS)
    stored_as = None if datatype is None else parse_datatype(datatype)
    overrides = Overrides(stored_as, sample_rate, frequency, channels)
    with reading(path):
        return _file_map(_completed(Path(path)), recording, overrides)


def _completed(path: Path) -> Path:
    """The file that a SigMF base name stands for."""
    if path.exists():
        return path
    for suffix in (META_SUFFIX, COLLECTION_SUFFIX, *ARCHIVE_SUFFIXES):
        if (completed := Path(f"{path}{suffix}")).exists():
            return completed
    raise InputError(f"{path}: no such file or folder")


def _file_map(path: Path, recording: str | None, overrides: Overrides) -> FileMap:
    if path.is_dir():
        return folder_file_map(DiskFolder(path), recording, overrides)
    if path.name.lower().endswith(_PACKED_SUFFIXES):
        file_map = folder_file_map(Archive(path), recording, overrides)
        return replace(file_map, container=f"{file_map.container} archive")
    folder = DiskFolder(path.parent, named=path)
    if path.name.endswith(COLLECTION_SUFFIX):
        if recording is None:
            return collection_file_map(folder, path.name, overrides)
        return folder_file_map(folder, recording, overrides)
    if recording is not None:
        raise InputError(f"{path}: is not an archive, collection or folder; leave out --recording")
    if path.name.endswith((META_SUFFIX, DATA_SUFFIX)):
        base = base_name(path.name)
        if os.path.lexists(path.parent / (base + META_SUFFIX)):
            return recording_file_map(folder, base, overrides)
        if overrides.datatype is None:
            raise InputError(
                f"{path}: its metadata {base}{META_SUFFIX} is missing; restore it, or {FORMAT_HINT}"
            )
    return _single_file_file_map(StoredFile.at(path), overrides)


def _single_file_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    head = file.head(64)
    suffix = file.on_disk.suffix.lower()
    if not head:
        raise empty_file_error(file.label)
    if is_wav(head):
        return wav_file_map(file, overrides)
    if head.startswith(b"\x93NUMPY"):
        return npy_file_map(file, overrides)
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{file.label}: is a Git LFS pointer; fetch the file with git lfs pull")
    if suffix in (".gz", ".xz", ".bz2", ".zst"):
        raise InputError(f"{file.label}: is compressed, but not a SigMF archive; unpack it first")
    if suffix == ".wav" and overrides.datatype is None:
        raise InputError(f"{file.label}: has no WAV header; if it is raw samples, {FORMAT_HINT}")
    return raw_file_map(file, overrides)
