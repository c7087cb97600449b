"""The stream format of gr-zeromq: raw complex samples, behind an optional header of tags."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.stream import pmt

SAMPLE_BYTES = 8

_SIGNATURE = struct.pack("<HB", 0x5FF0, 1)  # magic, version
_HEADER = struct.Struct("<3sQQ")  # signature, offset of the first item, tag count
_TAG_OFFSET = struct.Struct("<Q")
_MAX_OFFSET = 2**62


class Tag(NamedTuple):
    """A stream tag on the sample at `time`. `origin` is GNU Radio's `srcid`."""

    time: int
    key: Any
    value: Any
    origin: Any = False


class Message(NamedTuple):
    """`samples` has shape (samples, channels). Without a header, `offset` is None."""

    samples: Array
    offset: int | None = None
    tags: Sequence[Tag] = ()


def encode(message: Message) -> bytes:
    samples, offset, tags = message
    if offset is None:
        return samples.tobytes()
    if not 0 <= offset <= _MAX_OFFSET:
        raise InputError(f"with pass_tags, sample times must be from 0 to 2**62, not {offset}")
    parts = [_HEADER.pack(_SIGNATURE, offset, len(tags))]
    for time, *fields in tags:
        parts += [_TAG_OFFSET.pack(time), *map(pmt.serialise, fields)]
    return b"".join([*parts, samples.tobytes()])


def decode(frame: bytes, channels: int, *, pass_tags: bool) -> Message:
    if pass_tags and frame:
        offset, tags, start = _read_header(frame)
        return Message(_read_samples(frame, start, channels), offset, tags)
    if _has_header(frame):
        raise InputError(
            "GNU Radio sends tags, but pass_tags is False here; set pass_tags alike on both sides"
        )
    return Message(_read_samples(frame, 0, channels))


def _has_header(frame: bytes) -> bool:
    # One message of noise in 2**24 starts with the signature, so that alone is not proof.
    if len(frame) < _HEADER.size or not frame.startswith(_SIGNATURE):
        return False
    if len(frame) % SAMPLE_BYTES:
        return True
    _, offset, num_tags = _HEADER.unpack_from(frame)
    if not 0 < num_tags <= (len(frame) - _HEADER.size) // _TAG_OFFSET.size:
        return False
    (first_tag_offset,) = _TAG_OFFSET.unpack_from(frame, _HEADER.size)
    return offset <= first_tag_offset < offset + len(frame)


def _read_header(frame: bytes) -> tuple[int, list[Tag], int]:
    """The offset, the tags, and the byte at which the samples start."""
    if len(frame) < _HEADER.size or not frame.startswith(_SIGNATURE):
        raise InputError(
            "pass_tags is True here, but GNU Radio sends no tag header of version 1; set "
            "pass_tags alike on both sides"
        )
    _, offset, num_tags = _HEADER.unpack_from(frame)
    reader = pmt.PmtReader(frame, _HEADER.size)
    try:
        if offset > _MAX_OFFSET:
            raise InputError(f"the stream offset {offset} is over 2**62")
        tags = [
            Tag(reader.unpack(_TAG_OFFSET.format)[0], *(reader.value() for _ in range(3)))
            for _ in range(num_tags)
        ]
    except InputError as error:
        raise InputError(
            f"cannot read GNU Radio's tags: {error}; remove that tag with a Tag Gate block, or "
            "turn pass_tags off on both sides"
        ) from None
    return offset, tags, reader.position


def _read_samples(frame: bytes, start: int, channels: int) -> Array:
    num_bytes, item_bytes = len(frame) - start, channels * SAMPLE_BYTES
    if num_bytes % item_bytes:
        raise InputError(
            f"a message ends in a partial item: {num_bytes} bytes are not a multiple of "
            f"{item_bytes}; set GNU Radio's type to complex and its vector length to "
            f"channels ({channels})"
        )
    # Copied, because samples behind a header are not aligned in memory.
    return np.frombuffer(frame, np.complex64, offset=start).reshape(-1, channels).copy()
