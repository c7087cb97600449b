"""Telling which kind of recording a path names."""

import os
from dataclasses import replace
from pathlib import Path

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn.iq.archives import ARCHIVE_SUFFIXES, Archive
from sdrwsn.iq.datatypes import FORMAT_HINT, parse_datatype
from sdrwsn.iq.file_map import MAX_CHANNELS, MAX_HZ, FileMap, Overrides, empty_file_error
from sdrwsn.iq.file_meta_reader import detached_headers, file_meta_file_map, is_file_meta
from sdrwsn.iq.inflating import gunzipped, gzip_head, is_gzip
from sdrwsn.iq.mat_reader import is_mat, mat_file_map
from sdrwsn.iq.numpy_reader import is_npy, is_npz, npy_file_map, npz_file_map
from sdrwsn.iq.ordering import reordered
from sdrwsn.iq.raw import raw_file_map
from sdrwsn.iq.sdriq_reader import is_sdriq, sdriq_file_map
from sdrwsn.iq.sigmf_fields import COLLECTION_SUFFIX, DATA_SUFFIX, META_SUFFIX, base_name
from sdrwsn.iq.sigmf_folders import collection_file_map, folder_file_map
from sdrwsn.iq.sigmf_reader import recording_file_map
from sdrwsn.iq.signatures import HEAD_BYTES, is_tar, is_zip, refuse_other_formats, text_encoding
from sdrwsn.iq.storage import DiskFolder, StoredFile, reading, warn
from sdrwsn.iq.wav_reader import is_wav, wav_file_map

_PACKED_SUFFIXES = (*ARCHIVE_SUFFIXES, ".tar", ".tar.gz", ".tgz", ".tar.xz")
_PROMISES = {
    ".wav": "has no WAV header",
    ".npy": "has no NumPy header",
    ".mat": "has no MATLAB header",
    ".zip": "has no zip header",
    ".csv": "is not text",
    ".gz": "has no gzip header, so it cannot be unpacked",
}


def find_file_map(
    path: str | os.PathLike[str],
    *,
    datatype: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
    channels: int | None = None,
    recording: str | None = None,
    swap_iq: bool = False,
    channel_order: str = "interleaved",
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
        file_map = _file_map(_completed(Path(path)), recording, overrides)
    return reordered(file_map, swap_iq, channel_order)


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
        return _archive_file_map(Archive(path), recording, overrides)
    folder = DiskFolder(path.parent, named=path)
    if path.name.endswith(COLLECTION_SUFFIX):
        if recording is None:
            return collection_file_map(folder, path.name, overrides)
        return folder_file_map(folder, recording, overrides)
    if path.name.endswith((META_SUFFIX, DATA_SUFFIX, f"{DATA_SUFFIX}.gz")):
        _refuse_choice(path, recording)
        base = base_name(path.name.removesuffix(".gz"))
        if os.path.lexists(path.parent / (base + META_SUFFIX)):
            return recording_file_map(folder, base, overrides)
        if overrides.datatype is None:
            raise InputError(
                f"{path}: its metadata {base}{META_SUFFIX} is missing; restore it, or {FORMAT_HINT}"
            )
    file = StoredFile.at(path)
    if not is_gzip(file):
        return _file_map_by_content(file, recording, overrides)
    if is_tar(gzip_head(file)):
        return _archive_file_map(Archive(path), recording, overrides)
    file_map = _file_map_by_content(gunzipped(file), recording, overrides)
    return replace(file_map, container=f"{file_map.container} in gzip")


def _archive_file_map(archive: Archive, recording: str | None, overrides: Overrides) -> FileMap:
    file_map = folder_file_map(archive, recording, overrides)
    return replace(file_map, container=f"{file_map.container} archive")


def _file_map_by_content(file: StoredFile, recording: str | None, overrides: Overrides) -> FileMap:
    """Only a file that does not identify itself is raw samples, whatever its name or --format."""
    head = file.head(HEAD_BYTES)
    if not head:
        raise empty_file_error(file.label)
    if is_mat(head):
        return mat_file_map(file, recording, overrides)
    if (is_tar(head) or is_zip(head)) and not file.unpacked_name:
        archive = Archive(file.on_disk)
        if any(name.endswith(META_SUFFIX) for name in archive.names()):
            return _archive_file_map(archive, recording, overrides)
        if is_npz(archive):
            return npz_file_map(file, archive, recording, overrides)
    refuse_other_formats(file.label, head)
    _refuse_choice(file.label, recording)
    if is_wav(head):
        return wav_file_map(file, overrides)
    if is_npy(head):
        return npy_file_map(file, overrides)
    if is_file_meta(head) or detached_headers(file):
        return file_meta_file_map(file, overrides)
    if is_sdriq(head):
        return sdriq_file_map(file, overrides)
    if encoding := text_encoding(head):
        from sdrwsn.iq.text_reader import text_file_map

        return text_file_map(file, encoding, overrides)
    suffix = file.name.suffix.lower()
    if suffix == ".sdriq":
        return sdriq_file_map(file, overrides)
    if suffix in _PROMISES:
        lacks = f"{file.label}: {_PROMISES[suffix]}"
        if overrides.datatype is None:
            raise InputError(f"{lacks}; if it is raw samples, {FORMAT_HINT}")
        warn(f"{lacks}, and is read as raw samples")
    return raw_file_map(file, overrides)


def _refuse_choice(label: object, recording: str | None) -> None:
    if recording is not None:
        raise InputError(f"{label}: is not an archive, collection or folder; leave out --recording")
