"""One SigMF recording: its metadata turned into a file map."""

import posixpath
from dataclasses import replace
from typing import NamedTuple

from sdrwsn._errors import InputError
from sdrwsn.iq.datatypes import FORMAT_HINT, Datatype, sigmf_datatype
from sdrwsn.iq.file_map import (
    MAX_CHANNELS,
    Dataset,
    FileMap,
    Overrides,
    Segment,
    empty_file_error,
    whole_samples,
)
from sdrwsn.iq.inflating import gunzipped
from sdrwsn.iq.sigmf_fields import (
    COLLECTION_SUFFIX,
    DATA_SUFFIX,
    DATASET_BYTES_KEY,
    EXTENSION,
    GAP_KEY,
    META_SUFFIX,
    UNFINISHED_KEY,
    Fields,
)
from sdrwsn.iq.sigmf_json import load_metadata
from sdrwsn.iq.storage import Folder, StoredFile, stays_inside, warn


class _Capture(NamedTuple):
    start: int
    global_index: int | None = None
    frequency: float | None = None
    header_bytes: int = 0
    gap: bool = False


def recording_file_map(folder: Folder, base: str, overrides: Overrides) -> FileMap:
    """The recording whose metadata is `base`.sigmf-meta in `folder`."""
    meta_file = folder.find(base + META_SUFFIX)
    if meta_file is None:
        raise InputError(f"{folder.path / (base + META_SUFFIX)}: no such file")
    label, metadata = meta_file.label, load_metadata(meta_file)
    if "collection" in metadata and "global" not in metadata:
        raise InputError(
            f"{label}: holds a collection, not a recording; "
            f"give it the suffix {COLLECTION_SUFFIX}, or open one of its recordings"
        )
    document = Fields(label, "the metadata", metadata)
    fields = Fields(label, "global", metadata.get("global"))
    _report_required_extensions(fields)
    captures = _read_captures(document, overrides.frequency)
    first_index = fields.index("core:offset") or 0
    # Writers differ on whether sample_start includes core:offset.
    index_offset = first_index if not captures or captures[0].start >= first_index else 0
    captures = [capture._replace(start=capture.start - index_offset) for capture in captures]
    described = FileMap(
        label=label,
        container="SigMF",
        datatype=overrides.datatype or _read_datatype(fields),
        channels=overrides.channels or fields.index("core:num_channels", 1, MAX_CHANNELS) or 1,
        sample_rate=overrides.sample_rate or fields.hertz("core:sample_rate", positive=True),
        frequency=captures[0].frequency if captures else overrides.frequency,
        datasets=(),
        segments=(),
        metadata=metadata,
        metadata_files=(meta_file,),
        index_offset=index_offset,
    )
    data_file = _find_dataset(folder, base, fields)
    if data_file is None:
        warn(f"{label}: is metadata only, without samples")
        return described

    if not captures or captures[0].start > 0:
        captures.insert(0, _lead_in(captures, overrides.frequency))
    size_bytes = data_file.size_bytes - (fields.index("core:trailing_bytes") or 0)
    dataset, samples = _place_captures(described, data_file, size_bytes, captures)
    _report_missing_samples(document, fields, data_file, samples + index_offset)
    sha512 = fields.text("core:sha512")
    return replace(
        described,
        datasets=(dataset,),
        segments=_segments(label, captures, samples, first_index),
        checksums=((data_file, sha512),) if sha512 else (),
    )


def _read_datatype(fields: Fields) -> Datatype:
    name = fields.values.get("core:datatype")
    datatype = sigmf_datatype(name)
    if datatype is None:
        problem = "is missing" if name is None else f"{name!r} is not one like cf32_le or cu8"
        raise InputError(f"{fields.label}: core:datatype {problem}; {FORMAT_HINT}")
    return datatype


def _report_required_extensions(fields: Fields) -> None:
    if isinstance(fields.values.get("core:extensions"), dict):
        return  # Drafts before SigMF 1.0 mapped names to versions.
    required = [
        str(extension.get("name"))
        for extension in fields.items("core:extensions")
        if isinstance(extension, dict)
        and extension.get("optional") is False
        and extension.get("name") != EXTENSION["name"]
    ]
    if required:
        warn(f"{fields.label}: requires extensions that are not interpreted: {', '.join(required)}")


def _read_captures(document: Fields, frequency: float | None) -> list[_Capture]:
    captures = []
    for number, values in enumerate(document.items("captures")):
        fields = Fields(document.label, f"capture {number}", values)
        start = fields.index("core:sample_start")
        if start is None and number:
            raise InputError(f"{fields.label}: capture {number} has no core:sample_start; add one")
        captures.append(
            _Capture(
                start or 0,
                fields.index("core:global_index"),
                fields.hertz("core:frequency") if frequency is None else frequency,
                fields.index("core:header_bytes") or 0,
                values.get(GAP_KEY) is True,
            )
        )
    return sorted(captures, key=lambda capture: capture.start)


def _lead_in(captures: list[_Capture], frequency: float | None) -> _Capture:
    """A capture for the samples before the first declared one, joined to it without a gap."""
    if captures and captures[0].global_index is not None:
        return _Capture(0, max(0, captures[0].global_index - captures[0].start), frequency)
    return _Capture(0, None, frequency)


def _find_dataset(folder: Folder, base: str, fields: Fields) -> StoredFile | None:
    name = fields.text("core:dataset")
    if name and ("/" in name or "\\" in name or not stays_inside(name) or not name.isprintable()):
        raise InputError(
            f"{fields.label}: core:dataset must be the bare name of a file in the same folder, "
            f"not {name!r}"
        )
    path = posixpath.join(posixpath.dirname(base), name) if name else base + DATA_SUFFIX
    file = folder.find(path)
    if file is None and (packed := folder.find(f"{path}.gz")):
        file = gunzipped(packed)
    if file is None and fields.values.get("core:metadata_only") is not True:
        raise InputError(
            f"{fields.label}: its dataset {posixpath.basename(path)} is missing; "
            "put that file beside the metadata"
        )
    return file


def _place_captures(
    file_map: FileMap, file: StoredFile, size_bytes: int, captures: list[_Capture]
) -> tuple[Dataset, int]:
    """Where the samples lie between the captures' headers, and how many there are."""
    step_bytes = file_map.datatype.sample_bytes * file_map.channels
    run_starts: list[int] = []
    run_bytes: list[int] = []
    header_bytes = 0
    for capture in captures:
        if run_starts and capture.start * step_bytes + header_bytes >= size_bytes:
            break
        header_bytes += capture.header_bytes
        if capture.header_bytes or not run_starts:
            run_starts.append(capture.start)
            run_bytes.append(capture.start * step_bytes + header_bytes)
    sample_bytes = run_starts[-1] * step_bytes + max(0, size_bytes - run_bytes[-1])
    samples = whole_samples(file.label, sample_bytes, step_bytes)
    if not samples:
        raise empty_file_error(file.label)
    if captures[-1].start > samples:
        warn(f"{file.label}: may be cut off; the captures after sample {samples} are left out")
    return Dataset(file, file_map.datatype, file_map.channels, run_starts, run_bytes), samples


def _report_missing_samples(
    document: Fields, fields: Fields, file: StoredFile, end_index: int
) -> None:
    written_bytes = fields.index(DATASET_BYTES_KEY) or 0
    annotations = document.items("annotations")
    last = annotations[-1] if annotations and isinstance(annotations[-1], dict) else {}
    span = [last.get("core:sample_start"), last.get("core:sample_count")]
    if fields.values.get(UNFINISHED_KEY) is True:
        warn(f"{file.label}: is cut off, as its recorder did not finish; reading what was written")
    elif file.size_bytes < written_bytes:
        warn(f"{file.label}: is cut off, with {file.size_bytes} of its {written_bytes} bytes")
    elif sum(number for number in span if isinstance(number, int)) > end_index:
        warn(f"{file.label}: may be cut off; its annotations run past the last sample")


def _segments(
    label: str, captures: list[_Capture], samples: int, first_index: int
) -> tuple[Segment, ...]:
    segments: list[Segment] = []
    if captures[0].global_index is not None:
        first_index = captures[0].global_index
    # By how much the file's global_index, and our stream position, lead the file position.
    declared_lead = stream_lead = first_index
    gap = False
    ends = [capture.start for capture in captures[1:]] + [samples]
    for capture, end in zip(captures, ends, strict=True):
        lost = 0
        if capture.global_index is not None:
            lost = capture.global_index - capture.start - declared_lead
        if lost < 0:
            warn(f"{label}: core:global_index runs backwards; taken as a gap of unknown length")
        declared_lead += lost
        stream_lead += max(lost, 0)
        gap = gap or capture.gap or lost != 0
        count = min(end, samples) - capture.start
        if count <= 0:
            continue
        if segments and not gap and segments[-1].frequency == capture.frequency:
            segments[-1] = segments[-1]._replace(count=segments[-1].count + count)
        else:
            stream_start = capture.start + stream_lead
            segments.append(Segment(capture.start, count, stream_start, capture.frequency, gap))
        gap = False
    return tuple(segments)
