"""Choosing a SigMF recording in a folder or archive, and joining the streams of a collection."""

import posixpath
from dataclasses import replace

from sdrwsn._errors import InputError
from sdrwsn.iq.file_map import MAX_CHANNELS, FileMap, Overrides, check_channels, clip_segments
from sdrwsn.iq.sigmf_fields import COLLECTION_SUFFIX, META_SUFFIX, Fields, base_name
from sdrwsn.iq.sigmf_json import load_metadata
from sdrwsn.iq.sigmf_reader import recording_file_map
from sdrwsn.iq.storage import Folder, stays_inside, warn

_NAMES_SHOWN = 12


def folder_file_map(folder: Folder, recording: str | None, overrides: Overrides) -> FileMap:
    """The recording of that name; without one, the folder's only collection or recording."""
    bases = _recording_bases(folder)
    collections = _names_ending(folder, COLLECTION_SUFFIX)
    if recording is None and len(collections) == 1:
        return collection_file_map(folder, collections[0], overrides)
    if not bases:
        raise InputError(
            f"{folder.path}: holds no SigMF recording (no {META_SUFFIX} file); name an IQ file"
        )
    chosen = bases if recording is None else _matching(bases, base_name(recording))
    if len(chosen) != 1:
        problem = "several recordings" if chosen else f"no recording {recording!r}"
        names = ", ".join(bases[:_NAMES_SHOWN]) + (", ..." if len(bases) > _NAMES_SHOWN else "")
        raise InputError(
            f"{folder.path}: holds {problem}; "
            f"pass --recording (recording= in Python) with one of: {names}"
        )
    return recording_file_map(folder, chosen[0], overrides)


def collection_file_map(folder: Folder, name: str, overrides: Overrides) -> FileMap:
    """The collection's streams, in their order, as the channels of one recording."""
    file = folder.find(name)
    if file is None:
        raise InputError(f"{folder.path / name}: no such file")
    fields = Fields(file.label, "collection", load_metadata(file).get("collection"))
    entries = fields.items("core:streams")
    if not 1 <= len(entries) <= MAX_CHANNELS:
        raise InputError(
            f"{file.label}: core:streams lists {len(entries)} recordings, not 1 to {MAX_CHANNELS}"
        )
    streams: list[FileMap] = []
    checksums = []
    for entry in entries:
        stream_name, metadata_sha512 = _read_entry(file.label, entry)
        stream = recording_file_map(folder, _find_stream(folder, name, stream_name), overrides)
        if metadata_sha512:
            checksums.append((stream.metadata_files[0], metadata_sha512))
        checksums.extend(stream.checksums)
        # Only the first stream's metadata is offered, so the others' need not fill memory.
        streams.append(replace(stream, metadata={}) if streams else stream)

    first, samples = streams[0], min(stream.samples for stream in streams)
    _check_alignment(file.label, streams, samples)
    return replace(
        first,
        label=file.label,
        container="SigMF collection",
        channels=check_channels(file.label, sum(stream.channels for stream in streams)),
        datasets=tuple(dataset for stream in streams for dataset in stream.datasets),
        segments=clip_segments(first.segments, 0, samples),
        metadata={**first.metadata, "collection": fields.values},
        metadata_files=(file, *(stream.metadata_files[0] for stream in streams)),
        checksums=tuple(checksums),
    )


def _names_ending(folder: Folder, suffix: str) -> list[str]:
    # macOS puts a "._" file of attributes beside each file that it copies or packs.
    names = (name for name in folder.names() if name.endswith(suffix))
    return [name for name in names if not posixpath.basename(name).startswith("._")]


def _recording_bases(folder: Folder) -> list[str]:
    return [base_name(name) for name in _names_ending(folder, META_SUFFIX)]


def _matching(bases: list[str], name: str) -> list[str]:
    return [name] if name in bases else [base for base in bases if base.endswith(f"/{name}")]


def _read_entry(label: str, entry: object) -> tuple[str, str | None]:
    if isinstance(entry, list):
        entry = dict(zip(("name", "hash"), entry, strict=False))
    fields = Fields(label, "a stream", entry)
    name = fields.text("name")
    if not name or not name.isprintable() or not stays_inside(name):
        raise InputError(f"{label}: a stream must name a recording in this folder, not {name!r}")
    return base_name(name), fields.text("hash")


def _find_stream(folder: Folder, collection_name: str, stream_name: str) -> str:
    beside = posixpath.join(posixpath.dirname(collection_name), stream_name)
    if folder.find(beside + META_SUFFIX):
        return beside
    elsewhere = _matching(_recording_bases(folder), stream_name)
    if len(elsewhere) != 1:
        raise InputError(
            f"{folder.path / collection_name}: its stream {stream_name!r} is "
            f"{'ambiguous' if elsewhere else 'missing'}; put that recording beside the collection"
        )
    return elsewhere[0]


def _check_alignment(label: str, streams: list[FileMap], samples: int) -> None:
    if not samples or len({stream.sample_rate for stream in streams}) > 1:
        problem = "differ in sample rate" if samples else "do not all have samples"
        raise InputError(f"{label}: its streams {problem}; choose one with --recording")
    if any(stream.samples != samples for stream in streams):
        warn(f"{label}: its streams differ in length; reading the first {samples} samples of each")
    if len({clip_segments(stream.segments, 0, samples) for stream in streams}) > 1:
        warn(
            f"{label}: its streams differ in start, gaps or frequency; they are joined sample "
            "by sample, and described as the first one is"
        )
