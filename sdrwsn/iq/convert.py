"""Writing an excerpt in the format that the output's name asks for."""

import tarfile
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdrwsn._errors import InputError
from sdrwsn.iq import sigmf_fields as keys
from sdrwsn.iq.archives import ARCHIVE_SUFFIXES
from sdrwsn.iq.datatypes import Datatype, parse_datatype, sigmf_datatype
from sdrwsn.iq.excerpt import Excerpt
from sdrwsn.iq.names import read_name
from sdrwsn.iq.plain_writers import MAX_WAV_FIELD, WAV_SAMPLE_TYPES, RawWriter, WavWriter
from sdrwsn.iq.reader import RATE_HINT
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.iq.staging import staged
from sdrwsn.iq.storage import warn

_UNTYPED_RAW_SUFFIXES = (".raw", ".bin", ".iq", ".dat")

_Writer = SigmfWriter | RawWriter


def convert(
    excerpt: Excerpt, target: Path, *, datatype: str | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Write `excerpt` to `target`, warn of whatever is lost, and say what was written."""
    name = target.name.lower()
    if target.is_dir():
        raise InputError(f"{target}: is a folder; name a file in it, such as copy.sigmf-meta")
    stored_as = parse_datatype(datatype) if datatype is not None else None
    paths = [target]
    if name.endswith(ARCHIVE_SUFFIXES):
        write, stored_as = _write_archive, stored_as or _widest_datatype(excerpt)
    elif target.suffix in (keys.META_SUFFIX, keys.DATA_SUFFIX, ""):
        write, stored_as = _write_pair, stored_as or _widest_datatype(excerpt)
        base = keys.base_name(str(target))
        paths = [Path(base + keys.DATA_SUFFIX), Path(base + keys.META_SUFFIX)]
    elif name.endswith(".wav"):
        write, stored_as = _write_wav, _wav_datatype(excerpt, target, stored_as)
    else:
        write, stored_as = _write_raw, _raw_datatype(excerpt, target, stored_as)

    with staged(paths, excerpt.file_map, overwrite=overwrite) as folder:
        writer = write(excerpt, stored_as, folder, target)
        if not writer.samples:
            raise InputError(f"{target}: would hold no samples at that rate; raise --count")
    _report_changed_values(excerpt, stored_as, target, writer.clipped)
    return {
        "path": str(paths[-1]),
        "sample_rate": excerpt.sample_rate,
        "frequency": excerpt.segments[0].frequency,
        "channels": excerpt.channels,
        "samples": writer.samples,
        "datatype": stored_as.name,
        "clipped": writer.clipped,
    }


def _widest_datatype(excerpt: Excerpt) -> Datatype:
    """The input's own datatype, or a float where it has several or none that SigMF knows."""
    if excerpt.is_shifted:  # That makes real samples complex, and turns peaks beyond full scale.
        return Datatype(True, "f", 32)
    datatypes = {dataset.datatype for dataset in excerpt.file_map.datasets}
    if len(datatypes) == 1 and sigmf_datatype(excerpt.file_map.datatype.name):
        return excerpt.file_map.datatype
    return Datatype(any(datatype.is_complex for datatype in datatypes), "f", 32)


def _wav_datatype(excerpt: Excerpt, target: Path, asked: Datatype | None) -> Datatype:
    if asked is None:
        own = _widest_datatype(excerpt)
        kind = "f" if own.kind == "f" else "u" if own.bits == 8 else "i"
        return replace(own, kind=kind, big_endian=False)
    if asked.name[1:] not in WAV_SAMPLE_TYPES:
        raise InputError(
            f"{target}: WAV cannot hold {asked.name}; use --to cu8, cs16, cs32 or cf32"
        )
    return asked


def _raw_datatype(excerpt: Excerpt, target: Path, asked: Datatype | None) -> Datatype:
    named = read_name(target).datatype
    if named and asked and named != asked:
        raise InputError(f"{target}: its name means {named.name}, not {asked.name}; change one")
    if not named and target.suffix.lower() not in _UNTYPED_RAW_SUFFIXES:
        raise InputError(
            f"{target}: its suffix names no output format; use .sigmf-meta, .sigmf, .wav, "
            ".cu8, .cs8, .cs16, .cf32 or .raw"
        )
    return named or asked or _widest_datatype(excerpt)


def _write_pair(excerpt: Excerpt, datatype: Datatype, folder: Path, target: Path) -> _Writer:
    if excerpt.sample_rate is None:
        warn(f"{target}: will have no sample rate, as the input gives none; {RATE_HINT}")
    dropped = {"core:data_doi", "core:meta_doi", *keys.DATASET_KEYS}
    if not excerpt.is_whole:
        dropped |= {keys.RUN_KEY, keys.EXPECTED_KEY}
    described = excerpt.file_map.metadata.get("global", {})
    fields = {k: value for k, value in described.items() if k not in dropped and value is not None}
    extensions = fields.pop("core:extensions", ())
    if isinstance(extensions, list):
        fields["core:extensions"] = [entry for entry in extensions if isinstance(entry, dict)]
    writer = SigmfWriter(
        folder / target.name,
        sample_rate=excerpt.sample_rate,
        frequency=None,
        channels=excerpt.channels,
        datatype=datatype.name,
        global_fields=fields,
    )
    with writer:
        for segment, capture_fields in excerpt.captures():
            writer.retune(segment.frequency, capture_fields)
            for piece in excerpt.pieces(segment):
                writer.write(*piece)
        for annotation in excerpt.annotations():
            writer.annotate(*annotation)
    return writer


def _write_archive(excerpt: Excerpt, datatype: Datatype, folder: Path, target: Path) -> _Writer:
    base_end = target.name.lower().rindex(".sigmf")
    base = target.name[:base_end].strip(".") or "recording"
    base = "".join(c if c.isprintable() else "_" for c in base)  # Zip has only Unicode names.
    writer = _write_pair(excerpt, datatype, folder, target.with_name(base + keys.META_SUFFIX))
    # Metadata first, so that an archive cut off in transit can still be read.
    names = [base + keys.META_SUFFIX, base + keys.DATA_SUFFIX]
    path, suffix = folder / target.name, target.suffix.lower()
    if suffix == ".zip":
        with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as zipped:
            for name in names:
                zipped.write(folder / name, f"{base}/{name}")
        return writer
    # Noise hardly compresses, so the slow settings would gain little.
    modes: dict[str, dict[str, Any]] = {
        ".gz": {"mode": "x:gz", "compresslevel": 3},
        ".xz": {"mode": "x:xz", "preset": 1},
    }
    with tarfile.open(path, **modes.get(suffix, {"mode": "x"})) as archive:
        for name in names:
            archive.add(folder / name, f"{base}/{name}")
    return writer


def _write_wav(excerpt: Excerpt, datatype: Datatype, folder: Path, target: Path) -> _Writer:
    if excerpt.sample_rate is None:
        raise InputError(f"{excerpt.file_map.label}: WAV needs its sample rate; {RATE_HINT}")
    sample_rate, frequency = round(excerpt.sample_rate), excerpt.segments[0].frequency
    if not 1 <= sample_rate <= MAX_WAV_FIELD:
        raise InputError(
            f"{target}: WAV cannot hold a rate of {excerpt.sample_rate:g} Hz; use SigMF"
        )
    stored_frequency = round(frequency) if frequency and 1 <= frequency <= MAX_WAV_FIELD else None
    lost = []
    if sample_rate != excerpt.sample_rate:
        lost.append(f"the exact sample rate (it says {sample_rate} Hz)")
    if frequency and frequency != (stored_frequency or read_name(target).frequency):
        lost.append(f"the exact frequency ({frequency:.15g} Hz)")
    if not datatype.is_complex and excerpt.channels % 2 == 0:
        lost.append("that its channels are real (they will read as I and Q)")
    writer = WavWriter(
        folder / target.name,
        datatype,
        channels=excerpt.channels,
        sample_rate=sample_rate,
        frequency=stored_frequency,
        expected_samples=excerpt.most_samples,
    )
    return _write_unbroken(excerpt, writer, target, lost)


def _write_raw(excerpt: Excerpt, datatype: Datatype, folder: Path, target: Path) -> _Writer:
    hints = read_name(target)
    lost = [] if hints.datatype else [f"the datatype ({datatype.name})"]
    for what, value, named in (
        ("sample rate", excerpt.sample_rate, hints.sample_rate),
        ("frequency", excerpt.segments[0].frequency, hints.frequency),
    ):
        if value and value != named:
            misnamed = f", but its name says {named:.15g} Hz" if named else ""
            lost.append(f"the {what} ({value:.15g} Hz{misnamed})")
    if excerpt.channels > 1:
        lost.append(f"the number of channels ({excerpt.channels}, interleaved)")
    return _write_unbroken(excerpt, RawWriter(folder / target.name, datatype), target, lost)


def _write_unbroken(
    excerpt: Excerpt, writer: RawWriter, target: Path, lost: list[str]
) -> RawWriter:
    with closing(writer):
        for segment in excerpt.segments:
            for samples, _, _ in excerpt.pieces(segment):
                writer.write(samples)
    if len(excerpt.segments) > 1:
        lost.append("gaps and retunes (the samples are joined)")
    if excerpt.file_map.metadata.get("annotations"):
        lost.append("annotations")
    if excerpt.file_map.metadata:
        lost.append("other SigMF fields")
    if lost:
        warn(f"{target}: cannot hold {'; '.join(lost)}")
    return writer


def _report_changed_values(
    excerpt: Excerpt, datatype: Datatype, target: Path, clipped: int
) -> None:
    sources = [dataset.datatype for dataset in excerpt.file_map.datasets]
    if clipped:
        warn(
            f"{target}: {clipped} I or Q values were beyond full scale and are clipped; "
            "write cf32 to keep them"
        )
    if not datatype.is_complex and any(source.is_complex for source in sources):
        warn(f"{target}: {datatype.name} is real, so Q is left out")
    if _beyond_float32(datatype) and any(map(_beyond_float32, sources)):
        warn(f"{target}: samples pass through 32-bit floats, and keep 24 significant bits")


def _beyond_float32(datatype: Datatype) -> bool:
    return datatype.bits > (32 if datatype.kind == "f" else 24)
