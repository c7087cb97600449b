"""IQ in WAV and RF64 files: left is I, right is Q, and an odd number of channels is real."""

import re
import struct
from array import array
from dataclasses import dataclass, field
from typing import IO

from sdrwsn._errors import InputError
from sdrwsn.iq.datatypes import Datatype
from sdrwsn.iq.file_map import (
    Dataset,
    FileMap,
    Overrides,
    check_channels,
    valid_hertz,
    whole_samples,
)
from sdrwsn.iq.raw import unbroken_file_map
from sdrwsn.iq.storage import StoredFile, reading, warn

PCM_TAG, FLOAT_TAG, _EXTENSIBLE_TAG = 1, 3, 0xFFFE
SIZE_IN_DS64 = 0xFFFFFFFF
AUXI_FREQUENCY_BYTE = 32

_KINDS = {
    (PCM_TAG, 8): "u",
    (PCM_TAG, 16): "i",
    (PCM_TAG, 24): "i",
    (PCM_TAG, 32): "i",
    (FLOAT_TAG, 32): "f",
    (FLOAT_TAG, 64): "f",
}
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
_MAX_HEADER_BYTES = 1 << 16
_MAX_TRAILER_BYTES = 1 << 20  # What may follow the samples; any more is taken as samples.


@dataclass
class _Chunks:
    headers: dict[bytes, bytes] = field(default_factory=dict)
    # KiwiSDR writes a data chunk for every 512 samples, so these can be long.
    data_starts: "array[int]" = field(default_factory=lambda: array("q"))
    data_sizes: "array[int]" = field(default_factory=lambda: array("q"))


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    with reading(file.label), file.open() as stream:
        chunks = _walk_chunks(stream, file)
    stored, tracks, sample_rate = _read_format(file.label, chunks.headers.get(b"fmt ", b""))
    datatype = overrides.datatype or stored
    channels = overrides.channels or check_channels(
        file.label, max(1, tracks // datatype.components)
    )
    step_bytes = datatype.sample_bytes * channels
    run_starts, samples = array("q"), 0
    for size_bytes in chunks.data_sizes:
        run_starts.append(samples)
        samples += whole_samples(file.label, size_bytes, step_bytes)
    return unbroken_file_map(
        "WAV",
        Dataset(file, datatype, channels, run_starts, chunks.data_starts),
        samples,
        overrides,
        sample_rate=float(sample_rate) or None,
        frequency=_auxi_frequency(chunks.headers.get(b"auxi", b"")),
    )


def _walk_chunks(stream: IO[bytes], file: StoredFile) -> _Chunks:
    chunks = _Chunks()
    riff_end_byte = 8 + int.from_bytes(stream.read(8)[4:], "little")
    position = 12
    while header := _chunk_header(stream, position):
        name, size_bytes = header
        position += 8
        if name == b"data":
            if size_bytes == SIZE_IN_DS64 and b"ds64" in chunks.headers:
                size_bytes = int.from_bytes(chunks.headers[b"ds64"][8:16], "little")
            size_bytes = _true_data_size(stream, file, position, size_bytes, riff_end_byte)
            chunks.data_starts.append(position)
            chunks.data_sizes.append(size_bytes)
        elif name in (b"fmt ", b"ds64", b"auxi"):
            chunks.headers[name] = stream.read(min(size_bytes, _MAX_HEADER_BYTES))
        position += size_bytes + size_bytes % 2
    return chunks


def _chunk_header(stream: IO[bytes], position: int) -> tuple[bytes, int] | None:
    stream.seek(position)
    header = stream.read(8)
    if len(header) < 8 or not _CHUNK_NAME.match(header):
        return None
    return header[:4], int.from_bytes(header[4:], "little")


def _true_data_size(
    stream: IO[bytes], file: StoredFile, start_byte: int, declared_bytes: int, riff_end_byte: int
) -> int:
    """Recorders that crash, or pass 4 GiB, leave a wrong size in the header."""
    available_bytes = file.size_bytes - start_byte
    if declared_bytes > available_bytes:
        warn(
            f"{file.label}: is cut off, with {available_bytes} of {declared_bytes} bytes of "
            "data; reading its whole samples"
        )
        return available_bytes
    spare_bytes = available_bytes - declared_bytes
    if declared_bytes and spare_bytes <= 8:
        return declared_bytes
    following = _chunk_header(stream, start_byte + declared_bytes + declared_bytes % 2)
    if following and (following[1] <= spare_bytes or following[0] in (b"kiwi", b"data", b"LIST")):
        return declared_bytes
    if declared_bytes and spare_bytes < 1 << 32 and riff_end_byte <= file.size_bytes:
        # A tag appended to a finished file looks just like samples that the header never counted.
        warn(f"{file.label}: {spare_bytes} bytes after the declared samples are left out")
        return declared_bytes
    # A size that has wrapped round is still right in its low 32 bits.
    wrapped = (
        declared_bytes not in (0, SIZE_IN_DS64) and spare_bytes % (1 << 32) < _MAX_TRAILER_BYTES
    )
    size_bytes = available_bytes - spare_bytes % (1 << 32) if wrapped else available_bytes
    if size_bytes != declared_bytes:
        warn(f"{file.label}: its header gives {declared_bytes} bytes of data; reading {size_bytes}")
    return size_bytes


def _read_format(label: str, chunk: bytes) -> tuple[Datatype, int, int]:
    """The datatype, the number of WAV channels and the sample rate."""
    if len(chunk) < 16:
        raise InputError(f"{label}: its WAV header is cut off or has no format chunk")
    tag, tracks, sample_rate, _, step_bytes, bits = struct.unpack_from("<HHIIHH", chunk)
    if tag == _EXTENSIBLE_TAG:
        tag = int.from_bytes(chunk[24:26], "little")
    bits = -(-bits // 8) * 8  # 12-bit samples fill 16 bits from the top.
    if (tag, bits) not in _KINDS or not tracks or step_bytes != tracks * bits // 8:
        raise InputError(
            f"{label}: WAV format {tag} with {tracks} channels of {bits} bits in {step_bytes} "
            "bytes cannot be read; save it as 8, 16, 24 or 32-bit PCM, or as float"
        )
    return Datatype(tracks % 2 == 0, _KINDS[tag, bits], bits), tracks, sample_rate


def _auxi_frequency(chunk: bytes) -> float | None:
    text = chunk.replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf")
    if text.startswith(b"<"):  # SDR Console stores XML, often as UTF-16.
        match = re.search(rb'RadioCenterFreq="(\d{1,13})"', text)
        frequency = int(match[1]) if match else 0
    else:
        frequency = int.from_bytes(chunk[AUXI_FREQUENCY_BYTE : AUXI_FREQUENCY_BYTE + 4], "little")
    return valid_hertz(frequency)
